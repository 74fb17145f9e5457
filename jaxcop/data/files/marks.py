"""Decide what the commas and points in a column mean: decimals, thousands, or lists of answers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import pandas as pd

from jaxcop.data.columns import numerals
from jaxcop.data.columns.advice import Remarks, either, option
from jaxcop.data.columns.numerals import TEXT
from jaxcop.data.columns.values import quote_cell

_ROWS_SAMPLED = 1000
_SEPARATOR = re.compile(r" ?[,;|] ?")
_OPTION_NUMBER = re.compile(r"[1-9]\d?")
# Free text and measurements have more distinct cells than are worth splitting.
_MOST_DISTINCT = 2000


@dataclass
class DecimalMarks:
    """What is known of the decimal marks of one table.

    Attributes:
        frame: All cells of the table.
        given: The mark that the user gave, if any.
        delimiter: What separated the cells in the file, which is a hint.
        remarks: Where to tell the user of a guess.
    """

    frame: pd.DataFrame
    given: str | None
    delimiter: str | None
    remarks: Remarks

    def likely(self, cells: pd.Series) -> str | None:
        """Return the mark that was given, or that this column or the others show."""
        return self.given or numerals.evident_mark(cells) or self._of_table

    def outside(self) -> str | None:
        """Return the mark that was given, or that the columns which are surely numbers show."""
        return self.given or self._of_table

    def after(self, fitted: str | None, cells: pd.Series) -> "DecimalMarks":
        """For new cells of a column that was fitted with this mark. They or their file may show another."""
        if fitted is None:
            return self
        own = numerals.evident_mark(numerals.without_symbols(cells))
        return replace(self, given=own or (self.delimiter and self._of_table) or fitted)

    def settle(self, cells: pd.Series) -> str | None:
        """Return the mark of these numbers, or raise an error that asks for it. They may need none."""
        if own := self.given or numerals.evident_mark(cells):
            return own
        # Every cell reads both ways, as 1,234 does.
        marked = cells[cells.str.contains("[.,]")]
        if marked.empty:
            return "." if self.delimiter == "," else self._of_table
        example = quote_cell(cells, marked.iloc[0])
        if self._of_table == ",":
            self.remarks.guess(f"At {example}, the decimal mark is a comma, as in other columns.")
            return ","
        # A point in every cell is most likely a measurement to three places. Semicolons cast doubt
        # on that, since they are the delimiter where the comma is the decimal mark.
        point_throughout = len(marked) == len(cells) and "." in marked.iloc[0]
        if self._of_table or self.delimiter == "," or (point_throughout and self.delimiter != ";"):
            return "."
        raise ValueError(
            f"{example} may hold a decimal mark or a thousands separator; "
            f"give {decimal_option('.')} or {decimal_option(',')}"
        )

    @cached_property
    def _of_table(self) -> str | None:
        """The mark that the first rows point to. A column such as "1,3", "2" may be no numbers."""
        columns = [
            column.dropna().astype(TEXT) for _, column in self.frame.head(_ROWS_SAMPLED).items()
        ]
        sure = [column for column in columns if not may_list_options(column.unique())]
        return numerals.evident_mark(pd.concat(sure)) if sure else None


def decimal_option(mark: str) -> str:
    return option("decimal") + either(flag=f" {mark}", python=repr(mark))


def may_list_options(distinct: Iterable[str]) -> bool:
    """Whether every cell with a comma between digits could be an increasing list, as "1,3" is."""
    lists = [cell.split(",") for cell in distinct if re.fullmatch(r"[\d,]*,\d+", cell)]
    return bool(lists) and all(
        all(map(_OPTION_NUMBER.fullmatch, parts))
        and all(int(a) < int(b) for a, b in pairwise(parts))
        for parts in lists
    )


def lists_answers(cells: pd.Series, comma_is_decimal: bool | None) -> str | None:
    """Return a cell that shows the column to hold lists of answers, or else None.

    `comma_is_decimal` is what the user or the other columns say, if they say anything.
    """
    distinct = cells.unique()
    if len(distinct) > _MOST_DISTINCT:
        return None
    split = {cell: _SEPARATOR.split(cell) for cell in distinct}
    lists = {cell: parts for cell, parts in split.items() if len(parts) > 1}
    alone = set(split) - set(lists)
    if not lists or any(len(set(parts)) < len(parts) for parts in lists.values()):
        return None
    if not all(_OPTION_NUMBER.fullmatch(part) for parts in split.values() for part in parts):
        words = (cell for cell in lists if not numerals.is_number([cell])[0])
        return next((cell for cell in words if alone.issuperset(lists[cell])), None)

    numeric = numerals.is_number(list(lists))
    if not numeric.all():
        return list(lists)[numeric.argmin()]
    # "1,2" may be a decimal. Lists are increasing, and their last answer is also given alone.
    if comma_is_decimal or not may_list_options(lists):
        return None
    lasts = {last for _, last in lists.values()}
    is_list = comma_is_decimal is False or (lasts <= alone and lasts != {"5"})
    return next(iter(lists)) if is_list else None
