"""A table that has been read. Its text becomes numbers only when a column is used.

A slip in a column that nobody asks for therefore stops nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import pandas as pd

from jaxcop.fitting.columns import level_text
from jaxcop.tables import numerals
from jaxcop.tables.names import ColumnName


def number_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Index the rows from 1, as messages to the user count them."""
    return frame.set_axis(range(1, len(frame) + 1))


@dataclass
class Table:
    """The cells of a table, and what is known about how to read them.

    Attributes:
        frame: The cells, indexed by the number that an error should give for their row.
        unit: Whether those numbers count the lines of a file or the rows of a table.
        decimal: The decimal mark, or None to detect it for each column.
        delimiter: What separated the cells in the file, which is a hint to the decimal mark.
        missing: Cells that mark a missing value, besides the usual ones such as NA.
        notes: Sentences for the user on what was guessed in reading the file.
    """

    frame: pd.DataFrame
    unit: Literal["row", "line"] = "row"
    decimal: str | None = "."
    delimiter: str | None = None
    missing: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[ColumnName]:
        return list(self.frame.columns)

    def column(self, position: int, as_text: bool = False) -> pd.Series:
        """Return the column at `position`, from 0, with NaN where a value is missing.

        Text becomes numbers if most of its cells are numbers, and a word among them is then an
        error. With `as_text`, such a mixed column stays text, as the levels 1, 2, "3 or more" must.
        """
        column = self.frame.iloc[:, position]
        if not _holds_text(column):
            return self._mask_missing(column)
        column = column.astype("str").str.strip()
        absent = column.isna() | column.isin([*numerals.MISSING, *self.missing])
        cells = column[~absent]
        numeric = numerals.is_number(cells)
        convert = numeric.sum() > len(cells) / 2
        if as_text and not numeric.all():
            convert = False
        values = self._to_numbers(cells) if convert else cells
        return values.reindex(column.index)

    def _mask_missing(self, column: pd.Series) -> pd.Series:
        """Apply the user's marks of a missing value, such as -99, to a column that is not text."""
        if not self.missing:
            return column
        return column.mask(column.map(level_text).isin(self.missing))

    def _to_numbers(self, cells: pd.Series) -> pd.Series:
        mark = self.decimal or numerals.evident_mark(cells) or self._mark_from_context(cells)
        strays = cells[~numerals.reads_as(cells, mark)]
        if strays.empty:
            return numerals.to_numbers(cells, mark)
        if numerals.is_number(cells).all():
            advice = "write one decimal mark throughout, or give --decimal"
        else:
            advice = "mend it, or list it in --missing"
        raise ValueError(f"{self._locate_first(strays)} is not a number; {advice}")

    def _mark_from_context(self, cells: pd.Series) -> str:
        """Choose the decimal mark of a column whose own cells read both ways, as 1,234 does."""
        marked = cells[cells.str.contains("[.,]") & numerals.is_number(cells)]
        if marked.empty:
            return "."  # These are whole numbers, so either mark will do.
        if self._mark_of_file:
            return self._mark_of_file
        if self.delimiter == ",":
            return "."
        # A point in every cell is most likely a measurement to three places. Semicolons cast doubt
        # on that, since they are the delimiter where the comma is the decimal mark.
        point_throughout = len(marked) == len(cells) and "." in marked.iloc[0]
        if point_throughout and self.delimiter != ";":
            return "."
        raise ValueError(
            f"{self._locate_first(marked)} may hold a decimal mark or a thousands separator; "
            "give --decimal . or --decimal ,"
        )

    @cached_property
    def _mark_of_file(self) -> str | None:
        """The decimal mark that the first rows of all columns point to, if any."""
        cells = self.frame.head(1000).to_numpy().ravel()
        return numerals.evident_mark(pd.Series(cells, dtype="str"))

    def _locate_first(self, cells: pd.Series) -> str:
        """Quote the first of these cells and say where it is, to begin an error message."""
        return f"{self.unit} {cells.index[0]}: {cells.iloc[0]!r} in column {cells.name!r}"


def _holds_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer")
