"""A table that has been opened. A column is read only when it is used.

A slip in a column that nobody asks for therefore stops nothing.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import Remarks, option
from jaxcop.data.columns.numerals import TEXT
from jaxcop.data.columns.ordinal import PLAIN_OPTIONS, LevelOptions
from jaxcop.data.columns.spelling import Level, level_text
from jaxcop.data.columns.values import LABEL_CODES, NOTATIONS, Notation, place_of_first
from jaxcop.data.files.cells import CellReader, Use
from jaxcop.data.files.declared import Declared
from jaxcop.data.files.marks import DecimalMarks
from jaxcop.data.files.missing import MISSING, CodeFinder, MissingCode, spellings_of
from jaxcop.data.files.names import ColumnIndex, ColumnName

# A note on a missing code names this many of the columns that hold it.
_MOST_COLUMNS_NAMED = 20


def number_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Index the rows from 1, as messages to the user count them."""
    numbered = frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
    # pandas would copy them for every column that is taken.
    numbered.attrs = {}
    return numbered


class Table:
    """The cells of a table, and what is known about how to read them.

    Attributes:
        frame: The cells. Its index is named "line" or "row", and numbers them as an error should.
        columns: Finds a column by what the user calls it.
        declared: What the file says about each column.
        marks: What is known of the decimal marks.
        remarks: What the user has been told about the reading.
        empty_rows: The lines of a text file that held only delimiters, and were left out.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        remarks: Remarks,
        declared: list[Declared] | None = None,
        decimal: str | None = ".",
        delimiter: str | None = None,
    ) -> None:
        self.frame = frame
        self.columns = ColumnIndex(frame.columns)
        self.remarks = remarks
        self.declared = declared or [Declared()] * frame.shape[1]
        self.marks = DecimalMarks(frame, decimal, delimiter, remarks)
        self.empty_rows = 0
        self._codes: list[MissingCode] = []
        self._finders: dict[int, CodeFinder] = {}
        # For each code, the rows that it has taken from each column that was read.
        self._taken: dict[str, dict[ColumnName, int]] = defaultdict(dict)

    @property
    def names(self) -> list[ColumnName]:
        return self.columns.names

    def rename(self, names: Sequence[str]) -> None:
        """Name all the columns anew, before any is read."""
        if isinstance(names, str) or len(names) != len(self.names):
            raise ValueError(
                f"{option('names')} must list a name for each of the table's {len(self.names)} "
                f"columns, not {names!r}"
            )
        self.frame.columns = pd.Index(names)
        self.columns = ColumnIndex(self.frame.columns)

    def mark_missing(self, codes: Iterable[MissingCode]) -> None:
        """Take these codes as missing values. Warn of any that matches nothing."""
        for code in codes:
            self._codes.append(code)
            if not self.holds(code):
                where = "the table" if code.position is None else self.names[code.position]
                self.remarks.caution(
                    f"The code {code.value!r} of {option('missing')} matches nothing in {where}."
                )

    def codes_for(self, position: int) -> list[Level]:
        """Return the codes that stand for a missing value in one column."""
        return [code.value for code in self._codes if code.position in (None, position)]

    def holds(self, code: MissingCode) -> bool:
        """Whether any cell that the code is meant for matches it."""
        positions = range(len(self.names)) if code.position is None else [code.position]
        return any(self._finder(at).rows_with(code.value).any() for at in positions)

    def missing_notes(self) -> Iterator[str]:
        """Say what each code took from the columns read so far, since it may be real in some."""
        for code, rows in self._taken.items():
            counts = [f"{name} ({count:,})" for name, count in rows.items()]
            if len(counts) > _MOST_COLUMNS_NAMED:
                counts[_MOST_COLUMNS_NAMED:] = [f"{len(counts) - _MOST_COLUMNS_NAMED} more"]
            yield f"Cells with {code} were taken as missing in: {', '.join(counts)}."

    def unread_column(self, position: int) -> pd.Series:
        """Return the column at `position`, from 0, as it stands but for NaN in missing cells."""
        column = self._stripped(position)
        for code in self.codes_for(position):
            rows = self._finder(position).rows_with(code)
            if rows.any():
                self._taken[level_text(code)][column.name] = int(rows.sum())
                column = column.mask(rows)
        if isinstance(column.dtype, pd.CategoricalDtype) and self._codes:
            column = column.cat.remove_unused_categories()
        return column

    def column(
        self, position: int, use: Use = "any", options: LevelOptions = PLAIN_OPTIONS
    ) -> pd.Series:
        """Return a column as numbers, dates, categories or text. A bad cell is a ValueError."""
        column = self.unread_column(position)
        notation = Notation()
        if holds_text(column):
            read, notation = CellReader(self.marks, self.remarks).read(
                column.dropna(), use, options
            )
            column = read.reindex(column.index)
        elif pd.api.types.infer_dtype(column) in ("date", "datetime"):
            column = pd.to_datetime(column, utc=True).dt.tz_localize(None)
        if column.dtype.kind == "f":
            _refuse_infinite(column)

        declared = self.declared[position]
        if (
            declared.labels
            and column.dtype.kind in "iuf"
            and _wants_categories(column, declared, use)
        ):
            column = declared.as_categories(column)
        column.attrs = {
            LABEL_CODES: {column.name: declared.label_codes()},
            NOTATIONS: {column.name: self._settled(position, notation)},
        }
        if use == "ordinal":
            self.warn_of_lost_order(position)
            self._warn_if_nominal(column, declared)
        return column

    def _settled(self, position: int, notation: Notation) -> dict[str, object]:
        """What this and any earlier reading settled, as plain values, which pandas can save."""
        declared = self.declared[position]
        missing = list(cast("list[Level]", declared.settled.get("missing", [])))
        for code in self.codes_for(position):
            missing += spellings_of(code, declared.labels)
        found: dict[str, object] = {
            "decimal": notation.decimal,
            "day_first": notation.day_first,
            "open_ends": notation.open_ends or None,
            "missing": missing or None,
        }
        return {**declared.settled, **{key: own for key, own in found.items() if own is not None}}

    def warn_of_lost_order(self, position: int) -> None:
        if self.declared[position].order_lost:
            self.remarks.caution(
                f"{self.names[position]} was saved with a declared order, which this Parquet file does "
                "not hold. Numbers are taken as increasing, and text as in any other file; "
                f"to restore the order, give {option('levels')}"
            )

    def _warn_if_nominal(self, column: pd.Series, declared: Declared) -> None:
        if declared.measure == "nominal" and column.nunique() > 2 and not holds_text(column):
            self.remarks.caution(
                f"The file declares {column.name} nominal, so the order of its numbers may mean nothing."
            )

    def _stripped(self, position: int) -> pd.Series:
        column = self.frame.iloc[:, position]
        if self.frame.columns.has_duplicates:
            column = column.rename(self.columns.distinct[position])
        if not holds_text(column):
            return column
        column = column.astype(TEXT).str.strip()
        return column.mask(column.isin(MISSING))

    def _finder(self, position: int) -> CodeFinder:
        if position not in self._finders:
            column = self._stripped(position)
            mark = self.marks.likely(column.dropna()) if holds_text(column) else None
            self._finders[position] = CodeFinder(column, self.declared[position].labels, mark)
        return self._finders[position]


def _wants_categories(column: pd.Series, declared: Declared, use: Use) -> bool:
    if use == "any":
        return declared.holds_categories(sorted(column.dropna().unique()))
    return use != "continuous"


def _refuse_infinite(column: pd.Series) -> None:
    infinite = np.isinf(column.to_numpy(float, na_value=np.nan))
    if infinite.any():
        raise ValueError(
            f"{place_of_first(column, infinite)}: column {column.name!r} is infinite; "
            "write a finite number there, or leave the cell empty"
        )


def holds_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if pd.api.types.infer_dtype(column) not in ("string", "mixed", "mixed-integer"):
        return False
    return column.dtype != object or bool(column.map(pd.api.types.is_scalar).all())
