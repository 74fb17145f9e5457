"""From rows of cells to named columns: titles, the header, and rows of the wrong length."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.fitting.columns.advice import Remarks, either, option
from jaxcop.fitting.columns.numerals import TEXT, is_number
from jaxcop.tables.extra_rows import count_extra_headers, numeric_columns, without_summaries
from jaxcop.tables.limits import check_width
from jaxcop.tables.missing import MISSING


class Row(NamedTuple):
    """A row of a table, as text."""

    line: int  # Where it begins in the file, from 1.
    cells: list[str]


def to_frame(
    rows: list[Row], header: bool | None, unit: Literal["line", "row"], remarks: Remarks
) -> pd.DataFrame:
    """Return the cells as a frame of text, indexed by the number of their `unit` in the file.

    `header` says whether the first row after any titles holds names; None leaves that to be
    detected. The user is told of each row that is left out.
    """
    if len(rows) < 2:
        raise ValueError("the file holds no table")
    width = _usual_width(rows)
    rows = [_without_trailing_blanks(row, width) for row in rows]
    rows = _without_titles(rows, width, unit, remarks)
    _check_lengths(rows, width)
    if header is None:
        header = _has_header(rows, unit)
        if not header:
            remarks.guess(
                f"{unit.title()} {rows[0].line} has numbers, and was taken as data. "
                f"If it names the columns, give {either(flag='--header', python='header=True')}"
            )
    lines = pd.Index([row.line for row in rows], name=unit)
    frame = pd.DataFrame([row.cells for row in rows], index=lines, dtype=TEXT)
    names = [""] * width
    if header:
        header_rows = 1 + count_extra_headers(frame.iloc[1:])
        for line in lines[1:header_rows]:
            remarks.guess(f"{unit.title()} {line} was left out as a further row of the header.")
        # A column with no name in the first row may have one in the next.
        names = [next(filter(None, frame[i].iloc[:header_rows]), "") for i in range(width)]
        frame = frame.iloc[header_rows:]
    return _named(without_summaries(frame, remarks), names)


def _usual_width(rows: list[Row]) -> int:
    """Return the commonest length among the early rows, but for the first, which may be a title."""
    lengths = Counter(len(row.cells) for row in rows[1:201])
    width, _ = lengths.most_common(1)[0]
    check_width(width)
    if width < 2:
        raise ValueError(f"only one column was found; give {option('delimiter')}")
    return width


def _without_trailing_blanks(row: Row, width: int) -> Row:
    """Drop empty cells past the width: some programs end a row, or the header, with a delimiter."""
    if len(row.cells) > width and not any(row.cells[width:]):
        return Row(row.line, row.cells[:width])
    return row


def _without_titles(rows: list[Row], width: int, unit: str, remarks: Remarks) -> list[Row]:
    """Drop the titles above the table, and complete a header that is one name short."""
    start = 0
    while len(rows) - start > 2:
        top = rows[start]
        following = rows[start + 1].cells
        if _is_short_header(top.cells, following, width):
            return [_completed_header(top, following), *rows[start + 1 :]]
        if not _is_title(top.cells, following, width):
            break
        remarks.guess(f"{unit.title()} {top.line} was taken as a title.")
        start += 1
    return rows[start:]


def _is_short_header(cells: list[str], following: list[str], width: int) -> bool:
    """Whether a row names all columns but one, and has data under it."""
    one_short = len(cells) == width - 1 and len(cells) > 1
    return one_short and not _has_number(cells) and not _looks_like_header(following)


def _completed_header(header: Row, following: list[str]) -> Row:
    if following[-1]:
        # R writes no name over its row names, which come first.
        return Row(header.line, ["", *header.cells])
    # Only the rows of data end with a delimiter.
    return Row(header.line, [*header.cells, ""])


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    """Whether a row is a title or a comment, judging by it and by the row that follows it."""
    header_follows = _looks_like_header(following)
    sparser_than_header = header_follows and _count_filled(cells) < _count_filled(following)
    out_of_shape = len(cells) != width or _count_filled(cells) < 2 or sparser_than_header
    # A row of numbers with no header under it is data, which must not be dropped for its shape.
    may_be_data = _has_number(cells) and not header_follows and not cells[0].startswith("#")
    return out_of_shape and not may_be_data


def _looks_like_header(cells: list[str]) -> bool:
    return not _has_number(cells) and _count_filled(cells) > 1


def _has_number(cells: list[str]) -> bool:
    return bool(is_number(cells).any())


def _count_filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell)


def _check_lengths(rows: list[Row], width: int) -> None:
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but the other rows have {width}; "
                f"mend it, or give {option('delimiter')} or {option('skip_rows')}"
            )


def _has_header(rows: list[Row], unit: str) -> bool:
    """Whether the first row holds names, which shows as words over the columns of numbers."""
    top = rows[0]
    below = pd.DataFrame([row.cells for row in rows[1:50]], dtype=TEXT)
    positions = np.flatnonzero(numeric_columns(below))
    if not len(positions):
        # Nothing tells names from data, and most tables have names.
        return True
    over_numbers = [top.cells[i] for i in positions if top.cells[i] not in MISSING]
    numeric = is_number(over_numbers)
    if numeric.all():
        return False
    if numeric.any():
        raise ValueError(
            f"{unit} {top.line} has both words and numbers over numeric columns; "
            f"give {either(flag='--header or --no-header', python='header=')}"
        )
    return True


def _named(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A column with no name is called by its number from 1, or dropped if it is empty."""
    frame.columns = pd.Index([name or str(number) for number, name in enumerate(names, start=1)])
    kept = [name != "" or (frame.iloc[:, i] != "").any() for i, name in enumerate(names)]
    return frame.loc[:, kept]
