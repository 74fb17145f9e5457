"""Settle the type of every column of a table, and convert those that can be used."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import list_option, option
from jaxcop.data.columns.identifiers import is_identifier
from jaxcop.data.columns.order import infer_order, one_spelling_each
from jaxcop.data.columns.ordinal import BY_COLUMN, MOST_LEVELS, Levels, Merge
from jaxcop.data.columns.typed import TypedColumn, read_column
from jaxcop.data.columns.values import is_ordered_categorical
from jaxcop.data.files.cells import MOST_TEXT_LEVELS, Use, use_of
from jaxcop.data.files.dates import AmbiguousDates
from jaxcop.data.files.declared import Measure
from jaxcop.data.files.frames import TableLike, as_table
from jaxcop.data.files.limits import check_paired
from jaxcop.data.files.missing import Missing, missing_codes
from jaxcop.data.files.names import ColumnName
from jaxcop.data.files.table import Table
from jaxcop.numerics.types import Flags, Floats
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.sparse import sparse_cautions

# The levels of each column, lowest first.
LevelsByColumn: TypeAlias = Mapping[ColumnName, Levels]
# For each column, the neighbour that each of some levels is to join.
MergesByColumn: TypeAlias = Mapping[ColumnName, Merge]

T = TypeVar("T")
# A column with more distinct numbers than this is taken as continuous.
MOST_NUMERIC_LEVELS = 10
# Texts with fewer rows each than this are names, and not the levels of a nominal column.
_ROWS_OF_A_LEVEL = 2
# What pandas infers for values that can be read as floats, and for those that tell the time.
_NUMERIC_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_TIME_TYPES = ("date", "datetime", "time", "timedelta", "period")

Kind: TypeAlias = Literal["ordinal", "nominal", "continuous", "skipped"]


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
        """The usable columns, as categoricals and floats."""
        return pd.DataFrame(
            {own.name: own.as_categorical() if own.levels else own.values for own in self.columns}
        )

    def notes(self, rows: Flags | bool = True, repeats: Floats | None = None) -> list[str]:
        """Say how the order of text levels was inferred, and which levels are sparse in some rows."""
        notes = [note for column in self.columns for note in column.notes]
        for column in self.columns:
            known = rows & ~np.isnan(column.values)
            if column.levels and known.any():
                counts = None if repeats is None else repeats[known]
                notes += sparse_cautions(
                    Margin.of(column.in_rows(known), repeats=counts), BY_COLUMN
                )
        return notes

    def with_order(self, rows: Flags) -> list[TypedColumn]:
        """The ordinal and the continuous columns in some rows, if they have a value there."""
        held = [
            own for own in self.columns if not (own.nominal or np.isnan(own.values[rows]).all())
        ]
        return [column.in_rows(rows) for column in held]

    def names(self, kind: Kind) -> list[str]:
        """Return the names of the columns of one kind."""
        return list(self.decisions["column"][self.decisions["type"] == kind])


class ColumnRequests(NamedTuple):
    """What the user asked for the columns. One that is named in `levels` is ordinal, and one in `merge` has levels."""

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
        nominal: Sequence[ColumnName] = (),
    ) -> "ColumnRequests":
        """Take the arguments of these names, where one name may stand for a list of it."""
        kinds: dict[Kind, Sequence[ColumnName]] = {
            "ordinal": ordinal,
            "nominal": nominal,
            "continuous": continuous,
            "skipped": skip,
        }
        listed = {kind: [own] if isinstance(own, str) else own for kind, own in kinds.items()}
        return ColumnRequests(listed, levels or {}, merge or {})

    def with_continuous(self, names: Sequence[ColumnName]) -> "ColumnRequests":
        return self._replace(
            kinds={**self.kinds, "continuous": [*self.kinds["continuous"], *names]}
        )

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

    def apply(
        self,
        table: Table,
        weights_at: Mapping[int, str] | None = None,
        needed: Collection[int] = (),
        repeats: Floats | None = None,
    ) -> TypedColumns:
        """Give each column the kind that the user asked for, or else the one that its values suggest.

        The columns of weights are skipped. So, with a warning, is any that cannot be used, and an
        identifier that is not among the `needed` ones. It is an error if fewer than two are left.
        Each row counts as often as `repeats` says.
        """
        levels_at = _by_position(table, self.levels)
        merges_at = _by_position(table, self.merge)
        kinds_at = _requested_kinds(table, self.kinds, ordinal=list(levels_at))
        rows = []
        columns = []
        for position, name in enumerate(table.columns.distinct):
            levels = levels_at.get(position)
            if weights_at and position in weights_at:
                decision, cells = Decision("skipped", weights_at[position]), None
            else:
                request = _Request(
                    kinds_at.get(position), levels, position in merges_at, position in needed
                )
                decision, cells = _decide(table, position, request, repeats)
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


class _Request(NamedTuple):
    """What the user asked for one column."""

    kind: Kind | None
    levels: Levels
    merged: bool
    needed: bool


def _decide(
    table: Table, position: int, request: _Request, repeats: Floats | None
) -> tuple[Decision, pd.Series | None]:
    """Return how a column is to be used, and its cells if they were read."""
    asked = request.kind
    name = table.columns.distinct[position]
    if request.merged and asked in ("continuous", "skipped"):
        raise ValueError(f"column {name!r} is given two types")
    if asked == "skipped":
        return Decision("skipped", "as asked"), None
    use: Use = "ordinal" if request.merged else "any"
    if asked is not None:
        use = use_of(asked, request.levels is not None)
    try:
        column = table.column(position, use, BY_COLUMN)
    except ValueError as error:
        if isinstance(error, AmbiguousDates) and use == "any":
            table.remarks.guess(f"{name} was left out: {DATES.reason}")
            return DATES, None
        table.remarks.caution(f"{name} was skipped: {error}")
        return Decision("skipped", str(error)), None

    measure = table.declared[position].measure
    decision = (
        Decision(asked, "as asked") if asked else _kind_of(column, measure, request.needed, repeats)
    )
    if request.merged and decision.kind != "nominal":
        decision = Decision("ordinal", "as asked")
    if decision.kind == "skipped":
        table.remarks.guess(f"{name} was left out: {decision.reason}")
    elif request.levels is None:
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


def _kind_of(column: pd.Series, measure: Measure, needed: bool, repeats: Floats | None) -> Decision:
    """Decide from the values of a column, and from what its type and its file declare."""
    counts = column.notna().to_numpy() * (1 if repeats is None else np.nan_to_num(repeats))
    values, rows = column[counts > 0], counts.sum()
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
    elif measure == "nominal" and _are_few(distinct, rows):
        return Decision(
            "nominal" if distinct > 2 else "ordinal", f"declared nominal, with {distinct} levels"
        )
    elif measure == "nominal":
        return _too_many("declared nominal,", distinct, rows)
    inferred = pd.api.types.infer_dtype(values.astype(object))
    if inferred in _NUMERIC_TYPES:
        if (
            distinct > MOST_NUMERIC_LEVELS
            and not needed
            and is_identifier(values, rows > len(values))
        ):
            return Decision(
                "skipped",
                f"it looks like an identifier; if it is not, name it in {option('continuous')}",
            )
        return _kind_of_numbers(distinct, measure)
    if inferred in _TIME_TYPES:
        return DATES
    return _kind_of_text(values, distinct, rows)


def _are_few(levels: int, rows: float) -> bool:
    return levels <= min(MOST_TEXT_LEVELS, rows / _ROWS_OF_A_LEVEL)


def _kind_of_numbers(distinct: int, measure: Measure) -> Decision:
    if measure == "ordinal" and distinct <= MOST_LEVELS:
        return Decision("ordinal", f"declared ordinal, with {distinct} distinct numbers")
    if measure == "scale":
        return Decision("continuous", f"declared scale, with {distinct:,} distinct numbers")
    kind: Kind = "ordinal" if distinct <= MOST_NUMERIC_LEVELS else "continuous"
    return Decision(kind, f"{distinct:,} distinct numbers")


def _too_many(what: str, distinct: int, rows: float) -> Decision:
    may_be_levels = distinct <= MOST_LEVELS and distinct < rows
    advice = f"; if they are levels, name it in {option('nominal')}" if may_be_levels else ""
    return Decision("skipped", f"{what} with {distinct:,} distinct values{advice}")


def _kind_of_text(values: pd.Series, distinct: int, rows: float) -> Decision:
    if distinct > MOST_TEXT_LEVELS:
        return _too_many("text", distinct, rows)
    levels = one_spelling_each(list(values.unique()))
    if len(levels) == 1:
        return Decision("skipped", "constant")
    if order := infer_order(levels):
        return Decision(
            "ordinal", f"{len(levels)} levels ordered {order.basis or 'by their values'}"
        )
    if len(levels) == 2:
        return Decision("ordinal", "2 levels, which need no order")
    if not _are_few(len(levels), rows):
        return _too_many("text", distinct, rows)
    given = list_option("levels", levels, str(values.name))
    return Decision(
        "nominal",
        f"{len(levels)} levels with no certain order. If they have one, "
        f"rearrange this list from lowest to highest: {given}",
    )
