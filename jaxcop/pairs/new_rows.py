"""Read new rows as the fitted ones were read, by what each margin remembers."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import Remarks
from jaxcop.data.columns.numerals import TEXT
from jaxcop.data.columns.ordinal import BY_COLUMN
from jaxcop.data.columns.spelling import Level, folded
from jaxcop.data.columns.values import Column, as_array, label_numbers
from jaxcop.data.files.cells import CellReader
from jaxcop.data.files.declared import Declared
from jaxcop.data.files.frames import TableLike, as_rows
from jaxcop.data.files.missing import CodeFinder, as_number
from jaxcop.data.files.table import Table, holds_text
from jaxcop.numerics.types import Floats
from jaxcop.pairs.margin import Margin


def read_rows(rows: TableLike, margins: Sequence[Margin], partly: bool = False) -> Floats:
    """New rows on the scales of the margins: (margins, rows). Unless read `partly`, an incomplete row is all NaN."""
    table = as_rows(rows, [margin.name for margin in margins])
    # A fitted name such as "1" is not the number of a column.
    columns = [
        _column(table, table.columns.find(margin.name, by_number=False), margin)
        for margin in margins
    ]
    # A level that only incomplete rows hold is no error, since those get no result.
    kept = np.all([column.notna() | partly for column in columns], axis=0)
    read = [own.read(column.where(kept)) for own, column in zip(margins, columns, strict=True)]
    return np.reshape(read, (len(margins), len(table.frame)))


def new_values(column: Column, margin: Margin) -> pd.Series:
    """Read one column of new values as numbers, dates or levels, for `Margin.read`."""
    labels: dict[Level, str] = {code: str(label) for label, code in label_numbers(column).items()}
    frame = pd.DataFrame({margin.name: as_array(column, margin.name)})
    return _column(Table(frame, Remarks(), [Declared(labels=labels)]), 0, margin)


def _column(table: Table, position: int, margin: Margin) -> pd.Series:
    levels = [*margin.levels, *margin.notation.merged]
    if all(map(_is_measured, levels)):
        return _measured(table, position, margin)

    given = table.frame.iloc[:, position]
    has_labels = bool(table.declared[position].labels)
    column = table.column(position, "levels") if has_labels else table.unread_column(position)
    column = _without_codes(column, margin.notation.missing, margin.notation.decimal)
    # A level such as "NA" was fitted as an answer, so it is one here too.
    answers = column.isna() & given.isin(levels)
    return column.astype(object).mask(answers, given.astype(object)) if answers.any() else column


def _is_measured(level: Level) -> bool:
    """Whether a level is a number or a date, which can be written in several ways."""
    if isinstance(level, pd.Timestamp):
        return level.tz is None
    return isinstance(level, Real) and not isinstance(level, bool)


def _measured(table: Table, position: int, margin: Margin) -> pd.Series:
    """Read the column of a variable whose values are numbers or dates."""
    notation = margin.notation
    column = table.unread_column(position)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    fitted = np.array(margin.levels) if margin.levels else margin.values
    # A code that was fitted as a value is none: the column was changed after it was read.
    codes = [code for code in notation.missing if not (fitted == as_number(code)).any()]
    if not holds_text(column):
        return _without_codes(column, codes, None)

    marks = table.marks.after(notation.decimal, column.dropna().astype(TEXT))
    column = _without_codes(column, codes, marks.given).dropna()
    # Labels, and numbers that stand among texts, are not subject to the decimal mark.
    labels = [*notation.labels.items(), *table.declared[position].label_codes().items()]
    of_label = {folded(label): code for label, code in labels if isinstance(code, Real)}
    given = table.frame.iloc[:, position]
    plain = pd.Series(np.nan, column.index)
    if of_label or given.dtype == object:
        plain = given[column.index].map(
            lambda cell: cell if isinstance(cell, Real) else of_label.get(folded(cell), np.nan)
        )
    span = margin.values[0], margin.values[-1]
    reader = CellReader(marks, table.remarks, notation.day_first, span)
    read, _ = reader.read(column[plain.isna()].astype(TEXT), "continuous", BY_COLUMN)
    if plain.notna().any():
        read = plain.astype(float).fillna(read)
    return read.reindex(given.index)


def _without_codes(column: pd.Series, codes: Sequence[Level], decimal: str | None) -> pd.Series:
    if not codes:
        return column
    finder = CodeFinder(column, {}, decimal)
    return column.mask(np.any([finder.rows_with(code) for code in codes], axis=0))
