"""Settle the type of every column of a table, and convert those that can be used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import option
from jaxcop.data.columns.order import infer_order, one_spelling_each
from jaxcop.data.columns.ordinal import BY_COLUMN, MOST_LEVELS, Levels, Merge, ask_for_order
from jaxcop.data.columns.typed import TypedColumn, read_column
from jaxcop.data.columns.values import is_ordered_categorical
from jaxcop.data.files.cells import MOST_TEXT_LEVELS, Use
from jaxcop.data.files.dates import AmbiguousDates
from jaxcop.data.files.declared import Measure
from jaxcop.data.files.frames import TableLike, as_table
from jaxcop.data.files.limits import check_paired
from jaxcop.data.files.missing import Missing, missing_codes
from jaxcop.data.files.names import ColumnName
from jaxcop.data.files.table import Table
from jaxcop.numerics.types import Flags
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.sparse import sparse_cautions

# The levels of each column, lowest first.
LevelsByColumn: TypeAlias = Mapping[ColumnName, Levels]
# For each column, the neighbour that each of some levels is to join.
MergesByColumn: TypeAlias = Mapping[ColumnName, Merge]

T = TypeVar("T")
# A column with more distinct numbers than this is taken as continuous.
MOST_NUMERIC_LEVELS = 10
# What pandas infers for values that can be read as floats, and for those that tell the time.
_NUMERIC_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_TIME_TYPES = ("date", "datetime", "time", "timedelta", "period")

Kind: TypeAlias = Literal["ordinal", "continuous", "skipped"]


class Decision(NamedTuple):
    """How a column is to be used, with the reason in words for the user."""

    kind: Kind
    reason: str


DATES = Decision("skipped", "dates or times")


@dataclass(frozen=True)
class TypedColumns:
    """The outcome of typing a table."""

    decisions: pd.DataFrame  # A row for each column of the table: column, type, reason, levels.
    columns: list[TypedColumn]  # Those that can be used.

    @cached_property
    def data(self) -> pd.DataFrame:
        """The usable columns, as ordered categoricals and floats."""
        ordinal = set(self.names("ordinal"))
        return pd.DataFrame(
            {
                own.name: own.as_categorical() if own.name in ordinal else own.values
                for own in self.columns
            }
        )

    def notes(self, rows: Flags | bool = True) -> list[str]:
        """Say how the order of text levels was inferred, and which levels are sparse in some rows."""
        notes = [note for column in self.columns for note in column.notes]
        for column in self.columns:
            known = rows & ~np.isnan(column.values)
            if column.levels and known.any():
                notes += sparse_cautions(Margin.of(column.in_rows(known)), BY_COLUMN)
        return notes

    def names(self, kind: Kind) -> list[str]:
        """Return the names of the columns of one kind."""
        return list(self.decisions["column"][self.decisions["type"] == kind])


class ColumnRequests(NamedTuple):
    """What the user asked for the columns. One that is named in `levels` or `merge` is ordinal."""

    kinds: Mapping[Kind, Sequence[ColumnName]]
    levels: LevelsByColumn
    merge: MergesByColumn

    @staticmethod
    def of(
        ordinal: Sequence[ColumnName],
        continuous: Sequence[ColumnName],
        skip: Sequence[ColumnName],
        levels: LevelsByColumn | None,
        merge: MergesByColumn | None,
    ) -> "ColumnRequests":
        """Take the arguments of these names, where one name may stand for a list of it."""
        kinds: dict[Kind, Sequence[ColumnName]] = {
            "ordinal": ordinal,
            "continuous": continuous,
            "skipped": skip,
        }
        listed = {kind: [own] if isinstance(own, str) else own for kind, own in kinds.items()}
        return ColumnRequests(listed, levels or {}, merge or {})

    def open(self, frame: TableLike, missing: Missing, also: Sequence[ColumnName] = ()) -> Table:
        """Open the table that has the columns named here and in `also`, and mark its missing codes.

        A table with too many columns to pair is refused before any of them is read.
        """
        named = [name for names in self.kinds.values() for name in names]
        table = as_table(frame, [*named, *self.levels, *self.merge, *also])
        skipped = set(map(table.columns.find, self.kinds["skipped"]))
        check_paired(len(table.names) - len(skipped))
        table.mark_missing(missing_codes(missing, table.columns))
        return table

    def apply(self, table: Table, weights_at: int | None = None) -> TypedColumns:
        """Give each column the kind that the user asked for, or else the one that its values suggest.

        The column of sampling weights, at `weights_at`, is skipped. So is one that cannot be read.
        It is an error if fewer than two columns can be used.
        """
        levels_at = _by_position(table, self.levels)
        merges_at = _by_position(table, self.merge)
        kinds_at = _requested_kinds(table, self.kinds, ordinal=[*levels_at, *merges_at])
        rows = []
        columns = []
        for position, name in enumerate(table.columns.distinct):
            levels = levels_at.get(position)
            if position == weights_at:
                decision, cells = Decision("skipped", "the sampling weights"), None
            else:
                decision, cells = _decide(table, position, kinds_at.get(position), levels)
            held = []
            if cells is not None and decision.kind != "skipped":
                column = read_column(cells, name, decision.kind, levels, merges_at.get(position))
                table.remarks.caution(*column.cautions)
                columns.append(column)
                held = column.in_rows(slice(None)).levels
            rows.append((name, *decision, held))
        if len(columns) < 2:
            reasons = "".join(f"\n  {name} is {kind}: {reason}" for name, kind, reason, _ in rows)
            raise ValueError(f"fewer than two columns can be used:{reasons}")
        return TypedColumns(
            pd.DataFrame(rows, columns=["column", "type", "reason", "levels"]), columns
        )


def _decide(
    table: Table, position: int, asked: Kind | None, levels: Levels
) -> tuple[Decision, pd.Series | None]:
    """Return how a column is to be used, and its cells if they were read."""
    if asked == "skipped":
        return Decision("skipped", "as asked"), None
    use: Use = "levels" if levels is not None else asked or "any"
    try:
        column = table.column(position, use, BY_COLUMN)
    except ValueError as error:
        if isinstance(error, AmbiguousDates) and asked is None:
            return DATES, None
        table.remarks.caution(f"{table.columns.distinct[position]} was skipped: {error}")
        return Decision("skipped", str(error)), None

    measure = table.declared[position].measure
    decision = Decision(asked, "as asked") if asked else _kind_of(column, measure)
    if decision.kind != "skipped" and levels is None:
        table.warn_of_lost_order(position)
    return decision, column


def _by_position(table: Table, by_name: Mapping[ColumnName, T]) -> dict[int, T]:
    return {table.columns.find(name): value for name, value in by_name.items()}


def _requested_kinds(
    table: Table, requested: Mapping[Kind, Sequence[ColumnName]], ordinal: list[int]
) -> dict[int, Kind]:
    """Return the kind asked for at each position, given those already known to be `ordinal`."""
    kinds: dict[int, Kind] = dict.fromkeys(ordinal, "ordinal")
    for kind, names in requested.items():
        for name in names:
            position = table.columns.find(name)
            if position in kinds and kinds[position] != kind:
                raise ValueError(f"column {name!r} is given two types")
            kinds[position] = kind
    return kinds


def _kind_of(column: pd.Series, measure: Measure) -> Decision:
    """Decide from the values of a column, and from what its type and its file declare."""
    values = column.dropna()
    if values.dtype == object and not values.map(pd.api.types.is_scalar).all():
        return Decision("skipped", "not single values")
    distinct = values.nunique()
    if distinct == 0:
        return Decision("skipped", "empty")
    if distinct == 1:
        return Decision("skipped", "constant")
    if is_ordered_categorical(column):
        if distinct <= MOST_LEVELS:
            return Decision("ordinal", f"{distinct} levels in a declared order")
    elif measure == "nominal":
        return Decision("skipped", f"declared nominal; {option('ordinal')} overrides that")
    inferred = pd.api.types.infer_dtype(values.astype(object))
    if inferred in _NUMERIC_TYPES:
        return _kind_of_numbers(values, distinct, measure)
    if inferred in _TIME_TYPES:
        return DATES
    return _kind_of_text(values, distinct)


def _kind_of_numbers(values: pd.Series, distinct: int, measure: Measure) -> Decision:
    if measure == "ordinal" and distinct <= MOST_LEVELS:
        return Decision("ordinal", f"declared ordinal, with {distinct} distinct numbers")
    if distinct > MOST_NUMERIC_LEVELS and (np.diff(values.to_numpy(float)) == 1).all():
        return Decision("skipped", "counts the rows, like an identifier")
    if measure == "scale":
        return Decision("continuous", f"declared scale, with {distinct:,} distinct numbers")
    kind: Kind = "ordinal" if distinct <= MOST_NUMERIC_LEVELS else "continuous"
    return Decision(kind, f"{distinct:,} distinct numbers")


def _kind_of_text(values: pd.Series, distinct: int) -> Decision:
    if distinct > MOST_TEXT_LEVELS:
        return Decision("skipped", f"text with {distinct:,} distinct values")
    levels = one_spelling_each(list(values.unique()))
    if len(levels) == 1:
        return Decision("skipped", "constant")
    if order := infer_order(levels):
        return Decision(
            "ordinal", f"{len(levels)} levels ordered {order.basis or 'by their values'}"
        )
    return Decision("skipped", ask_for_order(str(values.name), levels, BY_COLUMN))
