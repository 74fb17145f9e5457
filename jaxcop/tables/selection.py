"""Settle the type of every column of a table, and convert those that can be used."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import pandas as pd

from jaxcop.fitting.columns import Levels, Merge, numbers, ordinal_codes
from jaxcop.tables.kinds import Decision, Kind, kind_of
from jaxcop.tables.names import ColumnName, find_column
from jaxcop.tables.table import Table

# The levels of each column, lowest first.
LevelsByColumn: TypeAlias = Mapping[ColumnName, Levels]
# For each column, the neighbour that each of some levels is to join.
MergesByColumn: TypeAlias = Mapping[ColumnName, Merge]

T = TypeVar("T")


class TypedColumns(NamedTuple):
    """The outcome of typing a table."""

    decisions: pd.DataFrame  # A row for each column of the table: column, type, reason.
    data: pd.DataFrame  # The usable columns, as ordered categoricals and floats.

    def names(self, kind: Kind) -> list[str]:
        """Return the names of the columns of one kind."""
        return list(self.decisions["column"][self.decisions["type"] == kind])


def type_columns(
    table: Table,
    requested: Mapping[Kind, Sequence[ColumnName]],
    levels: LevelsByColumn,
    merge: MergesByColumn,
    weights_at: int | None,
) -> TypedColumns:
    """Give each column the kind that the user asked for, or else the one that its values suggest.

    `requested` lists the columns that the user wants of each kind. A column that is named in
    `levels` or `merge` is ordinal. The column of sampling weights, at `weights_at`, is skipped.
    It is an error if fewer than two columns can be used.
    """
    levels_at = _by_position(table, levels)
    merges_at = _by_position(table, merge)
    kinds_at = _requested_kinds(table, requested, ordinal=[*levels_at, *merges_at])
    decisions = []
    data = {}
    for position, name in enumerate(_distinct_names(table)):
        asked = kinds_at.get(position)
        if position == weights_at:
            decisions.append((name, "skipped", "the sampling weights"))
            continue
        if asked == "skipped":
            # It is not even read, so that skipping a column gets round any error in it.
            decisions.append((name, "skipped", "as asked"))
            continue
        column = table.column(position, as_text=position in levels_at)
        decision = Decision(asked, "as asked") if asked else kind_of(column)
        if decision.kind == "ordinal":
            codes, order = ordinal_codes(
                column, name, levels_at.get(position), merges_at.get(position)
            )
            data[name] = pd.Categorical.from_codes(codes, order, ordered=True)
        elif decision.kind == "continuous":
            data[name] = numbers(column, name)
        decisions.append((name, decision.kind, decision.reason))
    if len(data) < 2:
        reasons = "; ".join(f"{name} is {kind} ({reason})" for name, kind, reason in decisions)
        raise ValueError(f"fewer than two columns can be used: {reasons}")
    return TypedColumns(
        decisions=pd.DataFrame(decisions, columns=["column", "type", "reason"]),
        data=pd.DataFrame(data),
    )


def _by_position(table: Table, by_name: Mapping[ColumnName, T]) -> dict[int, T]:
    return {find_column(table.names, name): value for name, value in by_name.items()}


def _requested_kinds(
    table: Table, requested: Mapping[Kind, Sequence[ColumnName]], ordinal: list[int]
) -> dict[int, Kind]:
    """Return the kind asked for at each position, given those already known to be `ordinal`."""
    kinds: dict[int, Kind] = dict.fromkeys(ordinal, "ordinal")
    for kind, names in requested.items():
        if isinstance(names, str):
            names = [names]
        for name in names:
            position = find_column(table.names, name)
            if position in kinds and kinds[position] != kind:
                raise ValueError(f"column {name!r} is given two types")
            kinds[position] = kind
    return kinds


def _distinct_names(table: Table) -> list[str]:
    """Return the names as text, adding the column's number to a name that is used twice."""
    names = [str(name) for name in table.names]
    return [
        f"{name} ({number})" if names.count(name) > 1 else name
        for number, name in enumerate(names, start=1)
    ]
