"""Rows among the data that are no observations: more header above them, or totals below."""

import re

import numpy as np
import pandas as pd

from jaxcop.fitting.columns.bands import read_band
from jaxcop.fitting.columns.numerals import is_number
from jaxcop.fitting.columns.spelling import folded
from jaxcop.fitting.columns.suspects import means_no_answer
from jaxcop.numerics.types import Flags
from jaxcop.tables.missing import MISSING
from jaxcop.tables.remarks import Remarks

_MOST_EXTRA_ROWS = 3
_ROWS_SAMPLED = 200
# How the last of the three header rows of Qualtrics begins, and what SurveyMonkey has in its second.
_IMPORT_ID = re.compile(r"\{\W*ImportId")
_SUBHEADINGS = ("Response", "Open-Ended Response")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?")


def numeric_columns(cells: pd.DataFrame) -> Flags:
    """Mark the columns in which most cells that are not missing are numbers."""
    numeric = is_number(pd.Series(cells.to_numpy().ravel())).reshape(cells.shape)
    return numeric.sum(axis=0) > (~cells.isin(MISSING)).sum().to_numpy() / 2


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


def without_totals(frame: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """Drop the last rows if they begin with a word such as "Total", and have only numbers after it."""
    for _ in range(min(_MOST_EXTRA_ROWS, len(frame) - 1)):
        cells = frame.iloc[-1]
        filled = np.flatnonzero(cells != "")
        word = cells.iloc[filled[0]]
        above = frame.iloc[:-1, filled[0]]
        if not _SUMMARY.fullmatch(folded(word)) or not is_number(cells.iloc[filled[1:]]).all():
            break
        # "Average" may be a rating that only the last row has.
        is_rating = folded(word) == "average" and not is_number(above).any()
        if (above == word).any() or (is_rating and above.nunique() < len(above) / 2):
            break
        remarks.guess(
            f"{frame.index.name.title()} {frame.index[-1]}, {word!r}, was left out as a summary."
        )
        frame = frame.iloc[:-1]
    return frame
