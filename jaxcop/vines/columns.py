"""The variables of a vine: taken from a table's complete rows, and found again in new rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.fitting.columns.advice import option
from jaxcop.fitting.columns.ordinal import BY_COLUMN
from jaxcop.fitting.columns.spelling import Level, folded
from jaxcop.fitting.columns.values import as_times
from jaxcop.fitting.marginal import Marginal
from jaxcop.fitting.observing import are_intervals
from jaxcop.fitting.pair import level_numbers
from jaxcop.fitting.reading import Ties
from jaxcop.fitting.samples import Values
from jaxcop.numerics.types import Floats
from jaxcop.tables.cells import Use
from jaxcop.tables.missing import MissingCode
from jaxcop.tables.table import Table

FEWEST_ROWS = 10
_COLUMNS_BLAMED = 5


class Variable(NamedTuple):
    """One column of a vine."""

    marginal: Marginal
    missing: list[Level]  # the codes that stood for a missing value, and do so in new rows too

    def column_in(self, table: Table) -> pd.Series:
        """Its column in another table, with NaN in place of the missing codes."""
        position = table.columns.find(self.marginal.name)
        table.mark_missing([MissingCode(code, position) for code in self.missing], expected=False)
        use: Use = "levels" if self.marginal.levels else "continuous"
        return table.column(position, use, BY_COLUMN)


def complete_rows(data: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The rows with no missing value, and a sentence on the others if there are any."""
    kept = data.dropna()
    if len(kept) == len(data) and len(kept) >= FEWEST_ROWS:
        return kept, []
    gaps = data.isna().sum().sort_values(ascending=False, kind="stable")
    blamed = ", ".join(
        f"{name} ({count:,})" for name, count in gaps[gaps > 0][:_COLUMNS_BLAMED].items()
    )
    most = f"The columns with the most missing values: {blamed}." if blamed else ""
    if len(kept) < FEWEST_ROWS:
        advice = f" {most} Leave some out with {option('skip')}" if blamed else ""
        raise ValueError(
            f"too few rows: {len(kept):,} of {len(data):,} are complete, and a vine needs {FEWEST_ROWS}.{advice}"
        )
    return kept, [
        f"{len(data) - len(kept):,} of {len(data):,} rows were dropped as incomplete. {most}"
    ]


def variable_of(table: Table, column: pd.Series, ties: Ties) -> tuple[Variable, Floats]:
    """A typed column's variable, and its values on the scale of the marginal.

    The column's index holds the positions of its rows in the table.
    """
    name = str(column.name)
    position = table.columns.distinct.index(name)
    levels: list[Level] = []
    merged = []
    times = None
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        levels = column.cat.categories.tolist()
        values = level_numbers(levels)[column.cat.codes]
        merged = _merged(table.column(position, "levels", BY_COLUMN).iloc[column.index], column)
    else:
        values = column.to_numpy(float)
        times = as_times(table.column(position, "continuous", BY_COLUMN).to_numpy())

    distinct, of_row, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        raise ValueError(
            f"{name} is constant in the {len(values):,} complete rows; leave it out with {option('skip')}"
        )
    rows = counts.astype(float)
    tally = Values(distinct, rows, rows, np.array([len(distinct)]), of_row)
    marginal = Marginal(
        name=name,
        values=distinct,
        rows=rows,
        weight=rows,
        is_interval=are_intervals(tally, "ordinal" if levels else "continuous", ties),
        levels=levels,
        merged=merged,
        time_unit=None if times is None else str(times.dtype),
    )
    return Variable(marginal, table.codes_for(position)), values


def _merged(as_written: pd.Series, as_levels: pd.Series) -> list[tuple[Level, Level]]:
    """Each value of the table that was merged away, and the level that it joined."""
    first = ~as_written.duplicated().to_numpy()
    both = zip(as_written[first].tolist(), as_levels[first].tolist(), strict=True)
    return [(written, level) for written, level in both if folded(written) != folded(level)]


def read_rows(variables: Sequence[Variable], table: Table) -> Floats:
    """New rows on the scales of the marginals: (variables, rows). An incomplete row is all NaN."""
    columns = [variable.column_in(table) for variable in variables]
    # A level that only incomplete rows hold is no error: the fit did not see it either.
    complete = np.all([column.notna() for column in columns], axis=0)
    return np.array(
        [
            variable.marginal.read(column.where(complete))
            for variable, column in zip(variables, columns, strict=True)
        ]
    )
