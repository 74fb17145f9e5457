"""Make numbers or dates of a column of text, or leave it as text levels."""

import math
import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.data.columns import numerals
from jaxcop.data.columns.advice import Remarks, list_option, option
from jaxcop.data.columns.bands import read_band
from jaxcop.data.columns.order import infer_order, one_spelling_each
from jaxcop.data.columns.ordinal import MOST_LEVELS, LevelOptions
from jaxcop.data.columns.spelling import folded
from jaxcop.data.columns.suspects import means_no_answer
from jaxcop.data.columns.typed import Kind
from jaxcop.data.columns.values import Notation, quote_cell
from jaxcop.data.files.dates import read_dates
from jaxcop.data.files.marks import DecimalMarks, decimal_option, lists_answers
from jaxcop.data.files.workbook import UNCALCULATED

# What a column is wanted as. "levels" is a nominal column, or one whose levels the user has listed.
Use: TypeAlias = Literal["ordinal", "continuous", "levels", "any"]

# A column with more distinct texts than this is taken as names or free text.
MOST_TEXT_LEVELS = 30
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")


def use_of(kind: Kind, listed: bool) -> Use:
    """That of a column of this kind, whose levels the user may have `listed`."""
    return "levels" if kind == "nominal" or listed else kind


@dataclass
class CellReader:
    """Reads the text columns of one table.

    Attributes:
        day_first: For new rows, how the fitted dates were written.
        span: For new rows, the least and the largest of the fitted numbers.
    """

    marks: DecimalMarks
    remarks: Remarks
    day_first: bool | None = None
    span: tuple[float, float] | None = None

    def read(self, cells: pd.Series, use: Use, options: LevelOptions) -> tuple[pd.Series, Notation]:
        """Convert the cells of a column, of which none is missing, and say how they were written."""
        _refuse_uncalculated(cells)
        _refuse_nul(cells)
        # Levels that the user lists are matched as they are written, even if they are dates.
        if use != "levels" and (found := read_dates(cells, self.day_first)):
            dates, day_first = found
            return dates, Notation(day_first=day_first)
        bare = cells if use in ("ordinal", "levels") else _without_symbol(cells)
        numeric = numerals.is_number(bare)
        if use != "levels" or numeric.all():
            self._refuse_lists(cells)
        if not numeric.all() and _stays_text(cells, numeric.mean(), use):
            return cells, Notation()

        mark = self.marks.settle(bare[numeric])
        values = _to_numbers(bare[numeric], mark or ".").reindex(cells.index)
        open_ends = self._open_ends(cells, values, use, options)
        if open_ends:
            values = values.fillna(cells.map(open_ends))
        return values, Notation(decimal=mark, open_ends=open_ends)

    def _open_ends(
        self, cells: pd.Series, values: pd.Series, use: Use, options: LevelOptions
    ) -> dict[str, float]:
        """Return a number for each word, which must be an open end. `values` is NaN at the words."""
        least, most = self.span or (values.min(), values.max())
        ends = {}
        for word in cells[values.isna()].unique():
            low, high = self._range_of(word)
            # A fitted open end is itself an end of the span.
            if high == math.inf and (low > most or (self.span and low == most)):
                ends[word] = low
            elif low == -math.inf and (high < least or (self.span and high == least)):
                ends[word] = high
            elif self.span and math.isinf(high - low):
                raise ValueError(
                    f"{quote_cell(cells, word)} has no certain rank among the fitted values, "
                    f"which run from {least:g} to {most:g}; write it as a number"
                )
            else:
                raise ValueError(_explain_word(cells, word, values, use, options))
        if ends and not self.span:
            self._tell_of_open_ends(cells, ends, [least, most, *ends.values()])
        return ends

    def _refuse_lists(self, cells: pd.Series) -> None:
        if not cells.str.contains("[,;|]").any():
            return
        mark = self.marks.outside()
        if example := lists_answers(cells, None if mark is None else mark == ","):
            message = f"{quote_cell(cells, example)} lists several answers, which have no order"
            if numerals.is_number(cells).all():
                message += f"; if it is a decimal, give {decimal_option(',')}"
            raise ValueError(message)

    def _range_of(self, word: str) -> tuple[float, float]:
        """Return the least and the largest number that a cell such as "<5" or "90+" allows, or NaN."""
        bands = {read_band(folded(word), mark) for mark in self.marks.given or ".,"} - {None}
        band = bands.pop() if len(bands) == 1 else None
        if band is None or band.meaning:
            return math.nan, math.nan
        # ">90" must rank above a plain 90.
        low = math.nextafter(band.low, math.inf) if band.strict_low else band.low
        high = math.nextafter(band.high, -math.inf) if band.strict_high else band.high
        return low, high

    def _tell_of_open_ends(
        self, cells: pd.Series, ends: dict[str, float], every: list[float]
    ) -> None:
        if not set(ends.values()) <= {min(every), max(every)}:
            raise ValueError(
                f"{quote_cell(cells, list(ends)[-1])} overlaps with another of {list(ends)}; "
                "write one limit for each end"
            )
        for word, value in ends.items():
            self.remarks.guess(
                f"{word!r} in column {cells.name!r} was read as {value:g}, beyond all its numbers."
            )


def _to_numbers(cells: pd.Series, mark: str) -> pd.Series:
    """All the cells are numbers with one decimal mark or the other."""
    strays = cells[~numerals.reads_as(cells, mark)]
    if not strays.empty:
        raise ValueError(
            f"{quote_cell(cells, strays.iloc[0])} is not a number; "
            f"write one decimal mark throughout, or give {option('decimal')}"
        )
    return numerals.to_numbers(cells, mark)


def _stays_text(cells: pd.Series, numeric_share: float, use: Use) -> bool:
    """Whether a column with some words is text. If not, those words are open ends or errors."""
    if use in ("levels", "continuous"):
        return use == "levels"
    if numeric_share <= 0.5:
        return True
    # Mostly numbers may still be levels, such as 1, 2, "3 or more".
    distinct = list(cells.unique())
    most_levels = MOST_LEVELS if use == "ordinal" else MOST_TEXT_LEVELS
    return len(distinct) <= most_levels and infer_order(distinct) is not None


def _refuse_uncalculated(cells: pd.Series) -> None:
    formulas = cells[cells == UNCALCULATED]
    if not formulas.empty:
        raise ValueError(
            f"row {formulas.index[0]}: column {cells.name!r} has a formula with no stored value "
            f"({len(formulas):,} in all); recalculate the workbook in a spreadsheet, and save it"
        )


def _refuse_nul(cells: pd.Series) -> None:
    """A NUL may stand where a digit or a letter was, so the cell cannot be read without it."""
    damaged = cells[cells.str.contains("\0", regex=False)]
    if not damaged.empty:
        raise ValueError(
            f"{quote_cell(cells, damaged.iloc[0])} holds a NUL character; mend the cell"
        )


def _without_symbol(cells: pd.Series) -> pd.Series:
    """Take off a currency or percent symbol, if all numbers but 0 have the same one."""
    symbols = cells.str.extract(f"({numerals.SYMBOL})")[0]
    bare = numerals.without_symbols(cells)
    unmarked = numerals.is_number(cells) & cells.str.contains("[1-9]")
    return bare if symbols.nunique() == 1 and not unmarked.any() else cells


def _explain_word(
    cells: pd.Series, word: str, values: pd.Series, use: Use, options: LevelOptions
) -> str:
    """Say what to do about a word among numbers. A real answer must never be dropped on this advice."""
    name = str(cells.name)
    problem = f"{quote_cell(cells, word)} is not a number"
    drop = list_option("missing", [word], name)
    is_blank = not any(map(str.isalnum, word)) or _SPREADSHEET_ERROR.fullmatch(word)
    if means_no_answer(word) or is_blank:
        return f"{problem}; if it stands for a missing answer, give {drop}"

    numbers = cells[values.notna()].drop_duplicates()
    if use != "continuous" and len(numbers) <= min(MOST_TEXT_LEVELS, len(cells) / 2):
        increasing = numbers.iloc[np.argsort(values[numbers.index])]
        levels = one_spelling_each([*increasing, *cells[values.isna()].unique()])
        given = list_option(f"{options.prefix}levels", levels, name if options.by_column else None)
        return (
            f"{problem}; mend it if it is a slip. If it is a level, its place in the order is not "
            f"known, so rearrange this list from lowest to highest: {given}"
        )
    if numbers.empty or any(map(str.isdigit, word)):
        return f"{problem}; a continuous column must hold numbers"
    return f"{problem}; write it as one. Only if it stands for no answer at all, give {drop}"


def is_open_end(cell: object) -> bool:
    """Whether a cell is a range with one end, such as "<5" or "90+"."""
    bands = [read_band(folded(cell), mark) for mark in ".,"] if isinstance(cell, str) else []
    return any(band is not None and math.isinf(band.high - band.low) for band in bands)
