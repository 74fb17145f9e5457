"""Choose the decimal mark of a column of text."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from jaxcop.fitting.columns import numerals
from jaxcop.fitting.columns.advice import either, option
from jaxcop.fitting.columns.text import TEXT
from jaxcop.fitting.columns.values import quote_cell
from jaxcop.tables.multiple import may_list_options
from jaxcop.tables.remarks import Remarks

_ROWS_SAMPLED = 1000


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
