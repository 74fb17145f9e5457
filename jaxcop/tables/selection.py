"""Settle the type of every column of a table, and convert those that can be used."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import pandas as pd

from jaxcop.fitting.columns.ordinal import BY_COLUMN, Levels, Merge
from jaxcop.fitting.columns.spelling import Level
from jaxcop.fitting.sparse import sparse_caution
from jaxcop.numerics.types import Floats
from jaxcop.tables.cells import Use
from jaxcop.tables.dates import AmbiguousDates
from jaxcop.tables.frames import TableLike, as_table
from jaxcop.tables.kinds import DATES, Decision, Kind, kind_of
from jaxcop.tables.limits import check_paired
from jaxcop.tables.missing import Missing, missing_codes
from jaxcop.tables.names import ColumnName
from jaxcop.tables.table import Table
from jaxcop.tables.usable import as_continuous, as_ordinal

# The levels of each column, lowest first.
LevelsByColumn: TypeAlias = Mapping[ColumnName, Levels]
# For each column, the neighbour that each of some levels is to join.
MergesByColumn: TypeAlias = Mapping[ColumnName, Merge]

T = TypeVar("T")


class TypedColumns(NamedTuple):
    """The outcome of typing a table."""

    decisions: pd.DataFrame  # A row for each column of the table: column, type, reason, levels.
    data: pd.DataFrame  # The usable columns, as ordered categoricals and floats.
    notes: list[str]  # How the order of text levels was inferred.
    merges: dict[str, Merge]  # What the user asked for, for each ordinal column.

    def sparse_notes(self, rows: pd.DataFrame) -> list[str]:
        """Return a sentence for each column that has sparse levels in these rows of `data`."""
        cautions = []
        for name, merge in self.merges.items():
            counts = rows[name].cat.remove_unused_categories().value_counts(sort=False)
            if len(counts):
                levels = counts.index.tolist()
                cautions.append(sparse_caution(name, levels, counts.to_numpy(), merge, BY_COLUMN))
        return [caution for caution in cautions if caution]

    def names(self, kind: Kind) -> list[str]:
        """Return the names of the columns of one kind."""
        return list(self.decisions["column"][self.decisions["type"] == kind])


class _Request(NamedTuple):
    """What the user asked for one column."""

    kind: Kind | None
    levels: Levels
    merge: Merge


class _Outcome(NamedTuple):
    decision: Decision
    values: pd.Categorical | Floats | None = None
    levels: Sequence[Level] = ()  # those that have rows, lowest first
    notes: Sequence[str] = ()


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
        outcomes = {}
        for position, name in enumerate(table.columns.distinct):
            request = _Request(
                kinds_at.get(position), levels_at.get(position), merges_at.get(position)
            )
            if position == weights_at:
                outcomes[name] = _Outcome(Decision("skipped", "the sampling weights"))
            else:
                outcomes[name] = _type_column(table, position, name, request)

        rows = [(name, *own.decision, list(own.levels)) for name, own in outcomes.items()]
        data = {name: own.values for name, own in outcomes.items() if own.values is not None}
        if len(data) < 2:
            reasons = "".join(f"\n  {name} is {kind}: {reason}" for name, kind, reason, _ in rows)
            raise ValueError(f"fewer than two columns can be used:{reasons}")
        return TypedColumns(
            decisions=pd.DataFrame(rows, columns=["column", "type", "reason", "levels"]),
            data=pd.DataFrame(data),
            notes=[note for own in outcomes.values() for note in own.notes],
            merges={
                name: merges_at.get(position)
                for position, (name, own) in enumerate(outcomes.items())
                if own.decision.kind == "ordinal"
            },
        )


def _type_column(table: Table, position: int, name: str, request: _Request) -> _Outcome:
    if request.kind == "skipped":
        return _Outcome(Decision("skipped", "as asked"))
    use: Use = "levels" if request.levels is not None else request.kind or "any"
    try:
        column = table.column(position, use, BY_COLUMN)
    except ValueError as error:
        if isinstance(error, AmbiguousDates) and request.kind is None:
            return _Outcome(DATES)
        table.remarks.caution(f"{name} was skipped: {error}")
        return _Outcome(Decision("skipped", str(error)))

    measure = table.declared[position].measure
    decision = Decision(request.kind, "as asked") if request.kind else kind_of(column, measure)
    if decision.kind == "skipped":
        return _Outcome(decision)
    if request.levels is None:
        table.warn_of_lost_order(position)
    if decision.kind == "continuous":
        return _Outcome(decision, as_continuous(column, table.remarks))
    return _Outcome(decision, *as_ordinal(column, table.remarks, request.levels, request.merge))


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
