"""From rows of cells to named columns: titles, the header, and rows of the wrong length."""

from collections import Counter

import pandas as pd

from jaxcop.tables.numerals import MISSING, is_number
from jaxcop.tables.text import Row

MOST_COLUMNS = 20_000


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise ValueError(
            f"the table has {width:,} columns, more than the limit of {MOST_COLUMNS:,}"
        )


def _has_header(rows: list[Row]) -> bool:
    (number, top), below = (
        rows[0],
        pd.DataFrame([cells for _, cells in rows[1:50]], dtype="str").fillna(""),
    )
    numeric = [
        i
        for i in below.columns[: len(top)]
        if is_number(below[i]).sum() > (~below[i].isin(MISSING)).sum() / 2
    ]
    over_numbers = is_number([top[i] for i in numeric if top[i] not in MISSING])
    if over_numbers.any() and not over_numbers.all():
        raise ValueError(
            f"line {number} has both words and numbers over numeric columns; give --header or --no-header"
        )
    return not over_numbers.any() and (len(over_numbers) > 0 or not numeric)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def to_frame(rows: list[Row], header: bool | None, notes: list[str]) -> pd.DataFrame:
    """Text cells, indexed by line. Columns without a name are called by their number, from 1."""
    if len(rows) < 2:
        raise ValueError("the file holds no table")
    width = Counter(len(cells) for _, cells in rows[1:201]).most_common(1)[0][0]
    check_width(width)
    if width < 2:
        raise ValueError("only one column was found; give --delimiter")
    # Some programs end each row, or only the header, with a delimiter.
    rows = [
        (number, cells[:width] if len(cells) > width and not any(cells[width:]) else cells)
        for number, cells in rows
    ]
    while len(rows) > 2:
        (number, top), following = rows[0], rows[1][1]
        words_follow = not is_number(following).any() and _filled(following) > 1
        if len(top) == width - 1 > 1 and not words_follow and not is_number(top).any():
            # R writes no name over its row names.
            rows[0] = number, [*top, ""] if not following[-1] else ["", *top]
        elif (
            len(top) != width
            or _filled(top) < 2
            or (_filled(top) < _filled(following) and words_follow)
        ) and (words_follow or not is_number(top).any() or top[0].startswith("#")):
            notes.append(f"Line {number} was taken as a title.")
            del rows[0]
            continue
        break
    for number, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"line {number} has {len(cells)} cells, but the other rows have {width}; mend it, or give --delimiter"
            )
    names = rows.pop(0)[1] if (_has_header(rows) if header is None else header) else [""] * width
    frame = pd.DataFrame([cells for _, cells in rows], [number for number, _ in rows], dtype="str")
    frame.columns = pd.Index([name or str(i + 1) for i, name in enumerate(names)])
    return frame.loc[
        :, [bool(name) or (frame.iloc[:, i] != "").any() for i, name in enumerate(names)]
    ]
