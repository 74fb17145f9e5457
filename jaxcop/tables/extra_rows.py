"""Rows among the data that are no observations: more header above them, or totals below."""

import itertools
import math
import re
from typing import Literal

import numpy as np
import pandas as pd

from jaxcop.fitting.columns.advice import Remarks
from jaxcop.fitting.columns.bands import read_band
from jaxcop.fitting.columns.numerals import is_number, reads_as, to_numbers
from jaxcop.fitting.columns.spelling import folded
from jaxcop.fitting.columns.suspects import means_no_answer
from jaxcop.numerics.types import Flags
from jaxcop.tables.missing import MISSING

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


def numeric_columns(cells: pd.DataFrame) -> Flags:
    """Mark the columns in which most cells that are not missing are numbers."""
    # As one series, since pandas has a cost for each column that a wide table would pay many times.
    flat = pd.Series(cells.to_numpy().ravel())
    numeric = is_number(flat).reshape(cells.shape)
    filled = ~flat.isin(MISSING).to_numpy().reshape(cells.shape)
    return numeric.sum(axis=0) > filled.sum(axis=0) / 2


def count_extra_headers(body: pd.DataFrame) -> int:
    """Count the rows at the top of the data that hold question texts, units or identifiers."""
    top = body.iloc[: min(_MOST_EXTRA_ROWS, len(body) - 1)]
    for count in range(len(top), 0, -1):
        if any(map(_IMPORT_ID.match, top.iloc[count - 1])):
            return count
    numeric = numeric_columns(body.iloc[len(top) :].head(_ROWS_SAMPLED))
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


def without_summaries(frame: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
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
