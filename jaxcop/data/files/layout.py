"""From rows of cells to named columns: titles, the header, and rows of the wrong length."""

import itertools
import math
import re
from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import Remarks, either, option
from jaxcop.data.columns.bands import read_band
from jaxcop.data.columns.numerals import TEXT, is_number, reads_as, to_numbers
from jaxcop.data.columns.spelling import folded
from jaxcop.data.columns.suspects import means_no_answer
from jaxcop.data.files.limits import check_width
from jaxcop.data.files.missing import MISSING
from jaxcop.numerics.types import Flags

_MOST_EXTRA_ROWS = 3
_ROWS_SAMPLED = 200
# How the last of the three header rows of Qualtrics begins, and what SurveyMonkey has in its second.
_IMPORT_ID = re.compile(r"\{\W*ImportId")
_SUBHEADINGS = ("Response", "Open-Ended Response")
_MOST_SUMMARY_ROWS = 10
_AFTER_A_WORD = r"(?: ?\(.*\))?:?"
_TOTAL = re.compile(rf"(?:(?:grand |sub)?totals?|sum|mean|average|median){_AFTER_A_WORD}")
# These could be answers, so they count only beside one of the words above.
_STATISTIC = re.compile(
    rf"(?:n|count|min|max|minimum|maximum|s\.?d|std|st(?:d\.? ?)?dev|se){_AFTER_A_WORD}"
)
# The sum of fewer rows could equal the next by chance.
_FEWEST_SUMMED = 10


def _numeric_columns(cells: pd.DataFrame) -> Flags:
    """Mark the columns in which most cells that are not missing are numbers."""
    # As one series, since pandas has a cost for each column that a wide table would pay many times.
    flat = pd.Series(cells.to_numpy().ravel())
    numeric = is_number(flat).reshape(cells.shape)
    filled = ~flat.isin(MISSING).to_numpy().reshape(cells.shape)
    return numeric.sum(axis=0) > filled.sum(axis=0) / 2


def _count_extra_headers(body: pd.DataFrame) -> int:
    """Count the rows at the top of the data that hold question texts, units or identifiers."""
    top = body.iloc[: min(_MOST_EXTRA_ROWS, len(body) - 1)]
    for count in range(len(top), 0, -1):
        if any(map(_IMPORT_ID.match, top.iloc[count - 1])):
            return count
    numeric = _numeric_columns(body.iloc[len(top) :].head(_ROWS_SAMPLED))
    count = 0
    while count < len(top) and _is_header(top.iloc[count], body.iloc[count + 1 :], numeric):
        count += 1
    return count


def _is_header(row: pd.Series, below: pd.DataFrame, numeric: Flags) -> bool:
    """A header has words over the numbers, and nothing that could be an answer."""
    filled = ~row.isin(MISSING).to_numpy()
    if not ((filled & numeric).any() or row.isin(_SUBHEADINGS).any()):
        return False
    return not any(_may_be_answer(row.iloc[i], below.iloc[:, i]) for i in np.flatnonzero(filled))


def _may_be_answer(cell: str, below: pd.Series) -> bool:
    is_amount = any(read_band(folded(cell), mark) for mark in ".,")
    return is_amount or means_no_answer(cell) or bool((below == cell).any())


def _without_summaries(frame: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """Drop totals and the like from the end of the data, with any footnotes, and from its top."""
    tail = frame.iloc[1:].tail(_MOST_SUMMARY_ROWS)
    kinds = [_kind_of_row(row, frame) for _, row in tail.iloc[::-1].iterrows()]
    ending = list(itertools.takewhile(bool, kinds))
    # What stands above the first statistic is data, however sparse.
    while ending and ending[-1] == "footnote":
        ending.pop()
    lines = list(tail.index[::-1][: len(ending)]) if "total" in ending else []
    if not lines and _ends_with_sums(frame):
        lines = [frame.index[-1]]
    if len(frame) > 2 and _kind_of_row(frame.iloc[0], frame) == "total":
        lines.append(frame.index[0])
    for line in sorted(set(lines)):
        first = next(filter(None, frame.loc[line]))
        remarks.guess(f"{frame.index.name.title()} {line}, {first!r}, was left out as a summary.")
    return frame.drop(lines) if lines else frame


def _kind_of_row(
    row: pd.Series, frame: pd.DataFrame
) -> Literal["total", "statistic", "footnote", ""]:
    """Judge a row by its first word, which no other row may have. The empty text means data."""
    filled = np.flatnonzero(row != "")
    word = row.iloc[filled[0]]
    text = folded(word)
    is_footnote = len(filled) == 1 and any(map(str.isalpha, word))
    if not (_TOTAL.fullmatch(text) or _STATISTIC.fullmatch(text) or is_footnote):
        return ""
    column = frame.iloc[:, filled[0]]
    # "Average" may be a rating that only one row has.
    is_rating = (
        text == "average" and not is_number(column).any() and column.nunique() < len(column) / 2
    )
    if is_rating or (column == word).sum() > 1:
        return ""
    if _TOTAL.fullmatch(text):
        return "total"
    return "statistic" if _STATISTIC.fullmatch(text) else "footnote"


def _ends_with_sums(frame: pd.DataFrame) -> bool:
    """Whether the last row holds nothing but the sums of the numbers above it."""
    last = frame.iloc[-1]
    filled = np.flatnonzero(last != "")
    if len(frame) <= _FEWEST_SUMMED or not is_number(last.iloc[filled]).all():
        return False
    return all(_is_sum(frame.iloc[:, i]) for i in filled)


def _is_sum(column: pd.Series) -> bool:
    for mark in ".,":
        readable = reads_as(column, mark)
        values = to_numbers(column[readable], mark).to_numpy()
        enough = readable[-1] and np.count_nonzero(values) > _FEWEST_SUMMED
        if enough and values[-1] and math.isclose(values[:-1].sum(), values[-1], rel_tol=1e-6):
            return True
    return False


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
        header_rows = 1 + _count_extra_headers(frame.iloc[1:])
        for line in lines[1:header_rows]:
            remarks.guess(f"{unit.title()} {line} was left out as a further row of the header.")
        # A column with no name in the first row may have one in the next.
        names = [next(filter(None, frame[i].iloc[:header_rows]), "") for i in range(width)]
        frame = frame.iloc[header_rows:]
    return _named(_without_summaries(frame, remarks), names)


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
    positions = np.flatnonzero(_numeric_columns(below))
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
