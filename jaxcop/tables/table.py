"""A table that has been read, whose columns are found by name and typed when they are used."""

import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from jaxcop.fitting.columns import level_text
from jaxcop.tables import numerals


def find_column(names: Sequence[Any], wanted: Any) -> int:
    """By its exact name, then whatever its case and padding, then by its number from 1."""

    def folded(name: Any) -> str:
        return " ".join(unicodedata.normalize("NFC", str(name)).strip(" '\"").casefold().split())

    exact = [i for i, name in enumerate(names) if name == wanted]
    matches = exact or [i for i, name in enumerate(names) if folded(name) == folded(wanted)]
    if len(matches) > 1:
        raise ValueError(
            f"{wanted!r} names the columns {[i + 1 for i in matches]}; give one by its number"
        )
    if matches:
        return matches[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if all(str(name).isdecimal() for name in names):
        raise ValueError(
            f"there is no column {wanted!r}: the file has no header. Give a number from 1 to {len(names)}, or --names"
        )
    by_fold = {folded(name): repr(name) for name in names}
    nearest = difflib.get_close_matches(folded(wanted), by_fold, 5, 0)
    raise ValueError(
        f"there is no column {wanted!r}. The nearest are {', '.join(by_fold[name] for name in nearest)}"
    )


@dataclass
class Table:
    """`frame` is indexed by line, or by row from 1, as `unit` says."""

    frame: pd.DataFrame
    unit: str = "row"
    decimal: str | None = "."
    delimiter: str | None = None
    missing: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[Any]:
        return list(self.frame.columns)

    def column(self, position: int, as_text: bool = False) -> pd.Series:
        """Numbers if most cells are; a word among them is then an error. `as_text` allows it."""
        column = self.frame.iloc[:, position]
        if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(
            column
        ) not in ("string", "mixed", "mixed-integer"):
            return (
                column.mask(column.map(level_text).isin(self.missing)) if self.missing else column
            )
        column = column.astype("str").str.strip()
        cells = column[column.notna() & ~column.isin([*numerals.MISSING, *self.missing])]
        numeric = numerals.is_number(cells)
        if numeric.sum() <= len(cells) / 2 or (as_text and not numeric.all()):
            return cells.reindex(column.index)
        mark = self.decimal or numerals.evident_mark(cells) or self._mark_from_elsewhere(cells)
        if len(stray := cells[~numerals.reads_as(cells, mark)]):
            mend = (
                "write one decimal mark throughout, or give --decimal"
                if numeric.all()
                else "mend it, or list it in --missing"
            )
            raise ValueError(
                f"{self.unit} {stray.index[0]}: {stray.iloc[0]!r} in column {column.name!r} is not a number; {mend}"
            )
        return numerals.to_numbers(cells, mark).reindex(column.index)

    @cached_property
    def _file_mark(self) -> str | None:
        return numerals.evident_mark(
            pd.Series(self.frame.head(1000).to_numpy().ravel(), dtype="str")
        )

    def _mark_from_elsewhere(self, cells: pd.Series) -> str:
        """For a column whose every cell reads both ways, as 1,234 does."""
        marked = cells[cells.str.contains("[.,]") & numerals.is_number(cells)]
        if marked.empty:
            return "."
        if self._file_mark:
            return self._file_mark
        three_places = len(marked) == len(cells) and self.delimiter != ";" and "." in marked.iloc[0]
        if self.delimiter == "," or three_places:
            return "."
        raise ValueError(
            f"{self.unit} {marked.index[0]}: {marked.iloc[0]!r} in column {cells.name!r} may hold "
            "a decimal mark or a thousands separator; give --decimal . or --decimal ,"
        )
