"""From a file to a data frame, and from a data frame to a `Table`.

What a file declares about its columns, and what reading them settled, travels in the frame's `attrs`,
so that `fit`, `screen` and `fit_vine` treat the frame as they would the file.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Protocol, TypeAlias

import pandas as pd
import pyarrow as pa

from jaxcop.data.columns.advice import Remarks
from jaxcop.data.columns.numerals import TEXT
from jaxcop.data.columns.order import infer_order
from jaxcop.data.columns.ordinal import BY_COLUMN, MOST_LEVELS
from jaxcop.data.columns.typed import read_column
from jaxcop.data.columns.values import (
    LABEL_CODES,
    NOTATIONS,
    Column,
    from_arrow,
    is_arrow_dictionary,
    is_ordered,
    is_ordered_categorical,
    label_codes,
    label_numbers,
    numbers,
)
from jaxcop.data.files.cells import MOST_TEXT_LEVELS
from jaxcop.data.files.declared import Declared
from jaxcop.data.files.missing import Missing, missing_codes
from jaxcop.data.files.names import ColumnName
from jaxcop.data.files.reading import FileOptions, open_table
from jaxcop.data.files.table import Table, number_rows
from jaxcop.data.files.workbook import UNCALCULATED

_NOTES = "notes"
_MEASURES = "measures"


class ConvertsToPandas(Protocol):
    """A table of another library, such as polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame: ...


class _Shared(dict[str, object]):
    """An entry for each column. pandas copies `attrs` at every step, which a wide frame could not afford."""

    def __deepcopy__(self, memo: object) -> _Shared:
        return self

    def __reduce__(self) -> tuple[type, tuple[dict[str, object]]]:
        """A pickled frame opens without jaxcop."""
        return dict, (dict(self),)


TableLike: TypeAlias = (
    pd.DataFrame | ConvertsToPandas | Mapping[str, Column] | str | os.PathLike[str] | Table
)


def read_table(
    path: str | os.PathLike[str],
    *,
    missing: Missing = None,
    columns: Sequence[ColumnName] | None = None,
    labels: bool = True,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    names: Sequence[str] | None = None,
    sheet: str | None = None,
    skip_rows: int | Collection[int] = 0,
) -> pd.DataFrame:
    """Read delimited text, xlsx, Parquet, SPSS, Stata or SAS, by the rules of the command line.

    What is left as None is detected. Where the file is ambiguous, a ValueError names the option
    that settles it. Each guess and each doubt is a warning, and is kept in `attrs["notes"]`.

    Args:
        path: The file, which may be gzipped.
        missing: Codes for a missing value, besides the usual marks such as NA: a list for all
            columns, a dict of lists by column, or a list that also holds such a dict.
        columns: The only columns to read. Of a workbook, the one sheet that has them is taken.
        labels: Whether value labels replace the numbers or codes that they name.
        delimiter: What separates the cells of a text file: one character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of the file's text.
        header: Whether the first row of a text file or a sheet holds the names of the columns.
        names: Names for all columns, in place of those in the file.
        sheet: The name of the sheet of a workbook.
        skip_rows: How many lines to skip at the top, or a list of the lines to skip, from 1.

    Returns:
        A data frame. Levels whose order is declared or certain are ordered categoricals. A column
        with a cell that cannot be read stays as it is in the file, with a warning that gives the line.

    Examples:
        >>> with open("moods.csv", "w") as file:
        ...     for line in ["mood;pay", "Agree;12,5", "Disagree;-99", "Neutral;9"]:
        ...         print(line, file=file)
        >>> table = jc.read_table("moods.csv", missing={"pay": [-99]})
        >>> table["mood"].cat.categories.tolist(), table["pay"].tolist()
        (['Disagree', 'Neutral', 'Agree'], [12.5, nan, 9.0])
    """
    options = FileOptions(
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        names=names,
        sheet=sheet,
        skip_rows=skip_rows,
    )
    wanted = [columns] if isinstance(columns, str) else list(columns or ())
    table = open_table(path, options, wanted)
    table.mark_missing(missing_codes(missing, table.columns))
    positions = [table.columns.find(name) for name in wanted] or range(len(table.names))
    all_names = table.columns.distinct
    read = {all_names[at]: _read_column(table, at, all_names[at], labels) for at in positions}
    settled = _Shared()
    for name, column in read.items():
        if own := column.attrs.get(NOTATIONS, {}).get(column.name):
            settled[name] = own
    declared = {all_names[at]: table.declared[at] for at in positions}

    frame = pd.DataFrame(read).reset_index(drop=True)
    frame.attrs = {_NOTES: [*table.remarks.sentences, *table.missing_notes()]}
    measures = {name: own.measure for name, own in declared.items() if own.measure != "unknown"}
    numbered = {name: own.label_codes() for name, own in declared.items() if own.labels and labels}
    if measures or numbered:
        frame.attrs |= {_MEASURES: measures, LABEL_CODES: numbered}
    if settled:
        frame.attrs[NOTATIONS] = settled
    return frame


def _read_column(table: Table, position: int, name: str, labels: bool) -> pd.Series:
    try:
        column = table.column(position, options=BY_COLUMN)
    except ValueError as error:
        table.remarks.caution(f"{name} was left as it is in the file: {error}")
        return table.unread_column(position).replace(UNCALCULATED, "(a formula)")
    table.warn_of_lost_order(position)
    if not labels and not label_numbers(column) and (codes := label_codes(column)):
        return column.astype(TEXT).replace(codes)

    values = column
    if column.dtype.kind in "iuf":
        table.remarks.caution(*read_column(column, name, "continuous").cautions)
    elif _has_order(column):
        ordinal = read_column(column, name, "ordinal")
        table.remarks.caution(*ordinal.cautions)
        for note in ordinal.notes:
            table.remarks.guess(note)
        if not is_ordered_categorical(column):
            values = ordinal.as_categorical()
    if not labels and label_numbers(column):
        values = numbers(column, name)
    read = pd.Series(values, column.index, name=column.name)
    read.attrs = column.attrs
    return read


def _has_order(column: pd.Series) -> bool:
    if is_ordered_categorical(column):
        return column.nunique() <= MOST_LEVELS
    has_labelled_text = bool(label_codes(column)) and not label_numbers(column)
    if not (isinstance(column.dtype, pd.StringDtype) or has_labelled_text):
        return False
    found = list(column.dropna().unique())
    return 1 < len(found) <= MOST_TEXT_LEVELS and infer_order(found) is not None


def table_of_frame(frame: pd.DataFrame) -> Table:
    """Take up what `read_table` left in the frame's `attrs`, if it came from there."""
    measures = frame.attrs.get(_MEASURES, {})
    numbered = frame.attrs.get(LABEL_CODES, {})
    settled = frame.attrs.get(NOTATIONS, {})
    declared = [
        Declared(
            measures.get(name, "unknown"),
            {number: label for label, number in numbered.get(name, {}).items()},
            settled=settled.get(name, {}),
        )
        for name in frame.columns
    ]
    cells = number_rows(frame)
    for position, dtype in enumerate(cells.dtypes):
        if is_arrow_dictionary(dtype):
            cells.isetitem(position, _for_pandas(cells.iloc[:, position].array))
    return Table(cells, Remarks(), declared)


def as_rows(rows: TableLike, wanted: list[ColumnName]) -> Table:
    """Open new rows as `as_table` does. A series, or a dict of single values, is one row."""
    is_one_row = isinstance(rows, pd.Series) or (
        isinstance(rows, Mapping) and all(map(pd.api.types.is_scalar, rows.values()))
    )
    table = as_table(pd.DataFrame([rows]).infer_objects() if is_one_row else rows, wanted)
    if table.empty_rows:
        table.remarks.caution(
            f"Rows of the file that hold no value were left out ({table.empty_rows:,}), so the results do not "
            "line up with its lines. To keep such a row, write NA in it."
        )
    return table


def as_table(frame: TableLike, wanted: list[ColumnName]) -> Table:
    """Open whatever the user gave as a table. Of a workbook, the sheet with the `wanted` columns is taken."""
    if isinstance(frame, Table):
        return frame
    if isinstance(frame, str | os.PathLike):
        return open_table(frame, FileOptions(), wanted)
    if isinstance(frame, pa.Table):
        frame = _frame_of_arrow(frame)
    elif hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame | Mapping):
        raise ValueError(
            "frame must be a pandas or polars data frame, a dict of columns or a path, "
            f"not {type(frame).__name__}"
        )
    if isinstance(frame, pd.DataFrame):
        return table_of_frame(frame)
    table = table_of_frame(pd.DataFrame({name: _for_pandas(own) for name, own in frame.items()}))
    indexes = [column.index for column in frame.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        table.remarks.caution(
            "The columns have different indexes, and were matched by index, as in a data frame."
        )
    return table


def _for_pandas(column: Column) -> Column:
    """Convert a column of polars or Arrow. It gets no index, so that its rows are matched by position."""
    series = None if isinstance(column, pd.Series) else from_arrow(column)
    return column if series is None else series.array


def _frame_of_arrow(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas()
    indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        own
        for name, own in zip(table.column_names, table.columns, strict=True)
        if name not in indexes
    ]
    for position, column in enumerate(columns):
        if is_ordered(column.type):
            frame.isetitem(position, _for_pandas(column))
    return frame
