"""Read new rows as the fitted ones were read, by what each margin remembers."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.data.columns.advice import Remarks, which_rows
from jaxcop.data.columns.numerals import TEXT
from jaxcop.data.columns.ordinal import BY_COLUMN
from jaxcop.data.columns.spelling import Level, comma_list, folded, whole_as_int
from jaxcop.data.columns.values import Column, as_array, label_numbers
from jaxcop.data.files.cells import CellReader
from jaxcop.data.files.declared import Declared
from jaxcop.data.files.frames import TableLike, as_rows
from jaxcop.data.files.missing import CodeFinder, as_number
from jaxcop.data.files.table import Table, holds_text
from jaxcop.numerics.types import Flags, Floats
from jaxcop.pairs.margin import Margin

# If over half of this many values or more lie outside the fitted range, that is no chance.
_MANY_VALUES = 10
_MOST_STRANGERS_NAMED = 3


class NewRows(NamedTuple):
    """Rows on the scales of some margins."""

    values: Float[np.ndarray, "margins rows"]  # NaN at a gap
    usable: Flags  # False in a row that is to get no result


def read_rows(rows: TableLike, margins: Sequence[Margin], unseen_is_gap: bool = False) -> NewRows:
    """A level that has no place among the fitted ones spoils its row, or is a gap, with a warning."""
    table = as_rows(rows, [margin.name for margin in margins])
    values = np.empty((len(margins), len(table.frame)))
    usable = np.ones(len(table.frame), bool)
    for own, margin in zip(values, margins, strict=True):
        column = column_for(table, margin)
        own[:] = margin.read_freely(column)
        if (unseen := np.isinf(own)).any():
            table.remarks.caution(_unseen_caution(margin, column, unseen, unseen_is_gap))
            own[unseen] = np.nan
            usable &= ~unseen | unseen_is_gap
        table.remarks.caution(*_range_cautions(margin, own))
    return NewRows(values, usable)


def read_if_there(table: Table, margin: Margin, rows: Flags) -> Floats:
    """The values in those rows of a column that is not needed. Whatever cannot be read is a gap."""
    values = np.full(len(rows), np.nan)
    if table.columns.has(margin.name):
        try:
            read = margin.read_freely(column_for(table, margin))
        except ValueError as error:
            table.remarks.caution(f"{margin.name} was not used to fill gaps: {error}")
        else:
            values = np.where(rows & np.isfinite(read), read, np.nan)
            table.remarks.caution(*_range_cautions(margin, values))
    return values


def column_for(table: Table, margin: Margin) -> pd.Series:
    """Read the margin's column as numbers, dates or levels, for `Margin.read`."""
    # A fitted name such as "1" is not the number of a column.
    return _column(table, table.columns.find(margin.name, by_number=False), margin)


def has_measures(margin: Margin) -> bool:
    """Whether its values are numbers or dates."""
    return all(map(_is_measured, [*margin.levels, *margin.notation.merged]))


def _unseen_caution(margin: Margin, column: pd.Series, unseen: Flags, is_gap: bool) -> str:
    strangers = list(map(whole_as_int, column[unseen].drop_duplicates().tolist()))
    named = ", ".join(map(repr, strangers[:_MOST_STRANGERS_NAMED]))
    named += ", ..." * (len(strangers) > _MOST_STRANGERS_NAMED)
    outcome = (
        "It was taken as missing."
        if is_gap
        else "Such a row gets no result. To have the vine do without the value, make it a missing one."
    )
    return (
        f"{margin.name} holds {named} in {which_rows(unseen)}, which is not among the fitted levels "
        f"{comma_list(margin.levels)}. {outcome}"
    )


def _range_cautions(margin: Margin, values: Floats) -> list[str]:
    """Some values are as far beyond the fitted range as it is long, or most of them are outside it."""
    least, most = margin.values[0], margin.values[-1]
    outside = (values < least) | (values > most)
    if not outside.any():
        return []
    far = (values <= 2 * least - most) | (values >= 2 * most - least)
    if least > 0 and not margin.levels:
        # Larger units make numbers that are near 0, however long the range.
        far |= (values > 0) & (values < least * min(least / most, 0.5))
    count = np.sum(~np.isnan(values))
    if count >= _MANY_VALUES and outside.sum() > count / 2:
        far = outside
    if not (far & outside).any():
        return []
    ends = margin.levels or pd.Series(margin.written(margin.values[[0, -1]])).tolist()
    first, last = (f"{end:g}" if isinstance(end, float) else end for end in (ends[0], ends[-1]))
    return [
        f"{margin.name} lies far outside its fitted range, {first} to {last}, in {which_rows(far & outside)}. "
        "Are the units the same, and is it no code for a missing value?"
    ]


def new_values(column: Column, margin: Margin) -> pd.Series:
    """Read one column of new values as numbers, dates or levels, for `Margin.read`."""
    labels: dict[Level, str] = {code: str(label) for label, code in label_numbers(column).items()}
    frame = pd.DataFrame({margin.name: as_array(column, margin.name)})
    return _column(Table(frame, Remarks(), [Declared(labels=labels)]), 0, margin)


def _column(table: Table, position: int, margin: Margin) -> pd.Series:
    if has_measures(margin):
        return _measured(table, position, margin)

    levels = [*margin.levels, *margin.notation.merged]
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
