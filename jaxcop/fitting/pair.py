"""One checked sample of a pair."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxcop.fitting.columns.advice import either, warn
from jaxcop.fitting.columns.continuous import continuous_values
from jaxcop.fitting.columns.ordinal import LevelOptions, Levels, Merge, order_note, ordinal_codes
from jaxcop.fitting.columns.spelling import Level
from jaxcop.fitting.columns.values import (
    BadPair,
    Column,
    as_array,
    as_times,
    index_caution,
    name_of,
    numbers,
    place_of_first,
)
from jaxcop.fitting.reading import Kind, Reading
from jaxcop.numerics.types import Flags, Floats, Integers

FEWEST_ROWS = 4
# Ranks are sums of weights, and must stay exact.
LARGEST_WEIGHT = 1e12
MOST_REPEATED_ROWS = 50_000_000
# More levels than this, with under two rows each, suggest a continuous column.
_MANY_LEVELS = 20


@dataclass(frozen=True, kw_only=True)
class Pair:
    """The complete rows, in their given order. Every level has at least one."""

    codes: Integers  # the position of each x among `levels`, or among `x_values`
    y: Floats  # if y is ordinal: its levels if those are increasing numbers, or else 1, 2, ...
    weights: Floats  # whole numbers, which count repeated rows
    sampling_weights: Floats | None
    levels: list[Level]  # none if x is continuous
    x_values: Floats  # the distinct ones, increasing; none if x is ordinal
    y_levels: list[Level]  # none if y is continuous
    dropped: int
    x_name: str
    y_name: str
    reading: Reading
    time_units: tuple[str | None, str | None]  # the dtypes of x and y, where they count time
    notes: list[str]  # how the order of text levels was inferred
    cautions: list[str]  # what may be wrong with the columns

    @property
    def n(self) -> int:
        return int(self.weights.sum())

    @property
    def counts(self) -> Integers:
        """The rows that hold each value of x."""
        return np.bincount(self.codes, self.weights).astype(np.int64)

    @property
    def cutpoints(self) -> Floats:
        """0, the cumulative shares, and 1."""
        return np.concatenate([[0], np.cumsum(self.counts) / self.n])

    def repeated(self) -> "Pair":
        """A row for each unit of frequency weight."""
        if self.n > max(MOST_REPEATED_ROWS, len(self.y)):
            raise ValueError(
                f"the weights add up to {self.n:,}, but the diagnostics need a row for each unit "
                f"and take at most {MOST_REPEATED_ROWS:,}"
            )
        row = np.repeat(np.arange(len(self.y)), self.weights.astype(np.int64))
        return replace(
            self,
            codes=self.codes[row],
            y=self.y[row],
            weights=np.ones(len(row)),
            sampling_weights=None if self.sampling_weights is None else self.sampling_weights[row],
        )


def read_pair(
    x: Column,
    y: Column,
    reading: Reading,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
) -> Pair:
    """`check_pair`, with a warning of anything in the columns that may spoil the result."""
    pair = check_pair(x, y, reading, weights, sampling_weights)
    columns = {"x": x, "y": y, "weights": weights, "sampling_weights": sampling_weights}
    if caution := index_caution(columns):
        pair = replace(pair, cautions=[*pair.cautions, caution])
    for caution in pair.cautions:
        warn(caution)
    return pair


class _Variable(NamedTuple):
    """One column as numbers, which are positions in `order` if it is ordinal."""

    values: Floats
    order: list[Level]
    notes: list[str]
    cautions: list[str]
    time_unit: str | None = None


def _read_variable(
    column: Column, name: str, kind: Kind, levels: Levels, merge: Merge, prefix: str
) -> _Variable:
    if kind == "continuous":
        values, cautions = continuous_values(column, name)
        times = as_times(as_array(column, name))
        unit = None if times is None else str(times.dtype)
        return _Variable(values, [], [], cautions, unit)
    codes, order, basis, cautions = ordinal_codes(column, name, levels, merge, LevelOptions(prefix))
    fractional = any(isinstance(level, float) for level in order)
    if fractional and len(order) > max(_MANY_LEVELS, len(codes) / 2):
        cautions.append(
            f"{name} was taken as ordinal, with {len(order)} levels in {len(codes)} rows. If it is "
            f"continuous, say so with {either(flag='--continuous', python='kinds=')}"
        )
    notes = [order_note(name, basis, order)] if basis else []
    return _Variable(np.where(codes < 0, np.nan, codes), order, notes, cautions)


def check_pair(
    x: Column,
    y: Column,
    reading: Reading,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
) -> Pair:
    """Check the user's columns, and drop the rows that have a missing value. Raises `BadPair`."""
    x_name = name_of(x, "x")
    y_name = name_of(y, "y")
    x_kind, y_kind = reading.kinds
    x_read = _read_variable(x, x_name, x_kind, reading.levels, reading.merge, "")
    y_read = _read_variable(y, y_name, y_kind, reading.y_levels, reading.y_merge, "y_")
    named = [(x_name, x_read.values), (y_name, y_read.values)]
    rows = usable_rows(named, weights, sampling_weights)
    first, second = rows.columns

    levels: list[Level] = []
    y_levels: list[Level] = []
    x_values = np.zeros(0)
    if x_kind == "ordinal":
        codes, levels = _without_empty_levels(first, x_read.order, x_name)
    else:
        _require_varying(first, x_name, "constant_x")
        x_values, codes = np.unique(first, return_inverse=True)
    if y_kind == "ordinal":
        y_codes, y_levels = _without_empty_levels(second, y_read.order, y_name)
        second = level_numbers(y_levels)[y_codes]
    else:
        _require_varying(second, y_name, "constant_y")
    return Pair(
        codes=codes,
        y=second,
        weights=rows.weights,
        sampling_weights=rows.sampling_weights,
        levels=levels,
        x_values=x_values,
        y_levels=y_levels,
        dropped=rows.dropped,
        x_name=x_name,
        y_name=y_name,
        reading=reading,
        time_units=(x_read.time_unit, y_read.time_unit),
        notes=x_read.notes + y_read.notes,
        cautions=x_read.cautions + y_read.cautions,
    )


@dataclass(frozen=True)
class UsableRows:
    """Columns and their weights, without the rows that have a missing value or no weight."""

    columns: list[Floats]
    weights: Floats
    sampling_weights: Floats | None
    dropped: int


def usable_rows(
    named: list[tuple[str, Floats]], weights: Column | None, sampling_weights: Column | None
) -> UsableRows:
    """Check the lengths of the `named` columns and the weights, and that enough rows are left."""
    first_name, first = named[0]
    counts = np.ones(len(first)) if weights is None else numbers(weights, "weights")
    sampling = None if sampling_weights is None else read_sampling_weights(sampling_weights)
    every = [*named, ("weights", counts)]
    if sampling is not None:
        every.append(("sampling_weights", sampling))
    for name, column in every:
        if len(column) != len(first):
            raise BadPair(
                "unequal_lengths",
                f"unequal lengths: {first_name} has {len(first)} values and {name} has {len(column)}",
            )
    if weights is not None:
        _refuse("weights", weights, counts, frequency_faults(counts))

    complete = ~np.any([np.isnan(column) for _, column in every], axis=0)
    if sampling is not None:
        complete &= sampling > 0
    dropped = int((~complete).sum())
    kept = complete & (counts > 0)
    rows = slice(None) if kept.all() else kept
    counts = counts[rows]
    if counts.sum() < FEWEST_ROWS:
        raise BadPair(
            "too_few_rows",
            f"too few rows: {counts.sum():g} are complete ({dropped} dropped), and a fit needs {FEWEST_ROWS}",
        )
    columns = [column[rows] for _, column in named]
    return UsableRows(columns, counts, None if sampling is None else sampling[rows], dropped)


def frequency_faults(counts: Floats) -> dict[str, Flags]:
    """The rules for frequency weights, and where each is broken."""
    whole = "be whole numbers, since they count repeated rows (survey weights are sampling weights)"
    return {
        "not be negative": counts < 0,
        whole: counts > np.floor(counts),
        f"not exceed {LARGEST_WEIGHT:g}": counts > LARGEST_WEIGHT,
    }


def read_sampling_weights(column: Column) -> Floats:
    weights = numbers(column, "sampling_weights")
    _refuse("sampling_weights", column, weights, {"not be negative": weights < 0})
    return weights


def _refuse(name: str, column: Column, weights: Floats, faults: dict[str, Flags]) -> None:
    for rule, wrong in faults.items():
        if wrong.any():
            place = place_of_first(column, wrong)
            raise BadPair(
                "bad_weights", f"{name} must {rule}, but is {weights[wrong][0]:g} at {place}"
            )


def _require_varying(values: Floats, name: str, status: str) -> None:
    if values.min() == values.max():
        raise BadPair(status, f"{name} is constant: every value is {values[0]:g}")


def _without_empty_levels(
    positions: Floats, order: list[Level], name: str
) -> tuple[Integers, list[Level]]:
    """Codes among the levels that have rows, and those levels."""
    codes = positions.astype(np.int64)
    present = np.bincount(codes) > 0
    used = [order[i] for i in np.flatnonzero(present)]
    if len(used) < 2:
        raise BadPair("one_category", f"{name} is constant: it has one category, {used[0]!r}")
    return (np.cumsum(present) - 1)[codes], used


def level_numbers(levels: list[Level]) -> Floats:
    """The levels themselves if they are increasing numbers, or else 1, 2, ..."""
    if all(isinstance(level, Real) for level in levels):
        values = np.array(levels, float)
        if (np.diff(values) > 0).all():
            return values
    return np.arange(1.0, len(levels) + 1)
