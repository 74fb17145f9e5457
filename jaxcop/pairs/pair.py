"""One checked sample of a pair, and how its two columns are to be read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from jaxcop.data.columns.advice import either, warn
from jaxcop.data.columns.ordinal import LevelOptions, Levels, Merge
from jaxcop.data.columns.typed import Kind, TypedColumn, read_column
from jaxcop.data.columns.values import (
    BadPair,
    Column,
    index_caution,
    name_of,
    numbers,
    place_of_first,
)
from jaxcop.numerics.ragged import GRAIN, offsets, run_numbers, run_sums
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.pairs.design import Design, read_design
from jaxcop.pairs.nominal import in_telling_order

Kinds: TypeAlias = tuple[Kind, Kind]
Ties: TypeAlias = Literal["auto", "midrank", "interval"]

MIXED: Kinds = ("ordinal", "continuous")
FEWEST_ROWS = 4
# Ranks are sums of weights, and must stay exact.
LARGEST_WEIGHT = 1e12
MOST_REPEATED_ROWS = 50_000_000
# More levels than this, with under two rows each, suggest a continuous column.
_MANY_LEVELS = 20


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments of `fit` that have these names, checked."""

    kinds: Kinds = MIXED
    ties: Ties = "auto"
    levels: Levels = None
    merge: Merge = None
    y_levels: Levels = None
    y_merge: Merge = None

    def __post_init__(self) -> None:
        is_pair = isinstance(self.kinds, tuple | list) and len(self.kinds) == 2
        if not is_pair or any(kind not in get_args(Kind) for kind in self.kinds):
            raise ValueError(
                f"kinds must give 'ordinal', 'nominal' or 'continuous' for x and for y, as in {MIXED}, "
                f"not {self.kinds!r}"
            )
        if self.ties not in get_args(Ties):
            raise ValueError(f"ties must be 'auto', 'midrank' or 'interval', not {self.ties!r}")
        x_kind, y_kind = self.kinds
        if x_kind == "continuous" and (self.levels is not None or self.merge):
            raise ValueError("levels and merge are for an ordinal x, but x is continuous")
        if y_kind == "continuous" and (self.y_levels is not None or self.y_merge):
            raise ValueError("y_levels and y_merge are for an ordinal y, but y is continuous")
        for kind, levels in zip(self.kinds, (self.levels, self.y_levels), strict=True):
            if kind == "nominal" and levels is not None:
                raise ValueError("a nominal column has no order, so it takes no list of levels")


@dataclass(frozen=True, kw_only=True)
class Pair:
    """Two columns in their complete rows, in the given order. Every level has at least one."""

    x: TypedColumn
    y: TypedColumn
    weights: Floats  # whole numbers, which count repeated rows
    sampling_weights: Floats | None
    kept: Flags  # which of the rows that were given these are
    dropped: int
    ties: Ties
    cautions: list[str]  # what may be wrong with the columns
    design: Design | None = None  # if it has strata or clusters

    @property
    def is_survey(self) -> bool:
        """Whether its rows are anything but a simple random sample."""
        return self.sampling_weights is not None or self.design is not None

    @property
    def kinds(self) -> Kinds:
        return self.x.kind, self.y.kind

    @property
    def notes(self) -> list[str]:
        """How the levels were put in order."""
        found = [
            f"{own.name} is nominal, so its levels were ordered by their link with {other.name}. "
            "The AIC and BIC allow for that. The standard errors and tests take the order as given."
            for own, other in ((self.x, self.y), (self.y, self.x))
            if own.nominal and len(own.levels) > 2
        ]
        return self.x.notes + self.y.notes + found

    @property
    def n(self) -> int:
        return int(self.weights.sum())

    @cached_property
    def counts(self) -> Integers:
        """The rows that hold each value of x."""
        return np.bincount(self.x.codes, self.weights).astype(np.int64)

    @property
    def row_weights(self) -> Floats:
        """The repeats of each row times its sampling weight. They sum to n."""
        return scaled_weights(self.weights, self.sampling_weights, np.array([len(self.weights)]))

    @property
    def order(self) -> Integers:
        """The rows by x, y and weight. Random draws follow it, so a file's order does not matter."""
        return np.lexsort((self.row_weights, self.y.values, self.x.values))

    def take(self, rows: Integers | Flags) -> "Pair":
        return replace(
            self,
            x=replace(self.x, values=self.x.values[rows]),
            y=replace(self.y, values=self.y.values[rows]),
            weights=self.weights[rows],
            sampling_weights=None if self.sampling_weights is None else self.sampling_weights[rows],
            design=self.design and self.design.take(rows),
        )

    def in_order(self) -> "Pair":
        """The pair with its rows in `order`. Rows that are clusters of their own are numbered so too."""
        ordered = self.take(self.order)
        return replace(ordered, design=self.design and self.design.repeated(self.order))

    def repeated(self) -> "Pair":
        """A row for each unit of frequency weight."""
        if self.n > max(MOST_REPEATED_ROWS, len(self.weights)):
            raise ValueError(
                f"the weights add up to {self.n:,}, but the diagnostics need a row for each unit "
                f"and take at most {MOST_REPEATED_ROWS:,}"
            )
        rows = run_numbers(self.weights.astype(np.int64))
        design = self.design and self.design.repeated(rows)
        return replace(self.take(rows), weights=np.ones(len(rows)), design=design)


def read_pair(
    x: Column,
    y: Column,
    reading: Reading,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    strata: Column | None = None,
    clusters: Column | None = None,
) -> Pair:
    """`check_pair`, with a warning of anything in the columns that may spoil the result."""
    pair = check_pair(x, y, reading, weights, sampling_weights, strata, clusters)
    columns = {"x": x, "y": y, "weights": weights, "sampling_weights": sampling_weights}
    if caution := index_caution(columns | {"strata": strata, "clusters": clusters}):
        pair = replace(pair, cautions=[*pair.cautions, caution])
    for caution in pair.cautions:
        warn(caution)
    return pair


def check_pair(
    x: Column,
    y: Column,
    reading: Reading,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    strata: Column | None = None,
    clusters: Column | None = None,
) -> Pair:
    """Check the user's columns, and drop the rows that have a missing value. Raises `BadPair`."""
    x_kind, y_kind = reading.kinds
    first = read_column(x, name_of(x, "x"), x_kind, reading.levels, reading.merge, LevelOptions())
    second = read_column(
        y, name_of(y, "y"), y_kind, reading.y_levels, reading.y_merge, LevelOptions("y_")
    )
    named = [(own.name, own.values) for own in (first, second)]
    kept, repeats, sampling, dropped, design = usable_rows(
        named, weights, sampling_weights, strata, clusters
    )
    columns = [
        _varying(first.in_rows(kept), "constant_x"),
        _varying(second.in_rows(kept), "constant_y"),
    ]
    if "nominal" in reading.kinds:
        weight = scaled_weights(repeats, sampling, np.array([len(repeats)]))
        columns = in_telling_order(columns, weight)
    doubts = (
        [] if design is None else design.remarks(repeats * (1 if sampling is None else sampling))[1]
    )
    return Pair(
        x=columns[0],
        y=columns[1],
        weights=repeats,
        sampling_weights=sampling,
        kept=kept,
        dropped=dropped,
        ties=reading.ties,
        cautions=_cautions(first) + _cautions(second) + doubts,
        design=design,
    )


def _cautions(column: TypedColumn) -> list[str]:
    """Those of the column, and one if it was taken as ordinal but looks continuous."""
    levels, rows = len(column.levels), len(column.values)
    fractional = any(isinstance(level, float) for level in column.levels)
    if not fractional or levels <= max(_MANY_LEVELS, rows / 2):
        return column.cautions
    return [
        *column.cautions,
        f"{column.name} was taken as ordinal, with {levels} levels in {rows} rows. If it is "
        f"continuous, say so with {either(flag='--continuous', python='kinds=')}",
    ]


def _varying(column: TypedColumn, status: str) -> TypedColumn:
    """The column, unless it is constant."""
    if len(column.levels) == 1:
        only = column.levels[0]
        raise BadPair("one_category", f"{column.name} is constant: it has one category, {only!r}")
    if column.values.min() == column.values.max():
        raise BadPair(status, f"{column.name} is constant: every value is {column.values[0]:g}")
    return column


class UsableRows(NamedTuple):
    """The rows that have some weight and no missing value, and their weights."""

    kept: Flags
    weights: Floats
    sampling_weights: Floats | None
    dropped: int
    design: Design | None


def usable_rows(
    named: list[tuple[str, Floats]],
    weights: Column | None,
    sampling_weights: Column | None,
    strata: Column | None = None,
    clusters: Column | None = None,
) -> UsableRows:
    """Check the lengths of the `named` columns and the weights, and that enough rows are left."""
    first_name, first = named[0]
    counts = np.ones(len(first)) if weights is None else read_frequencies(weights)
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

    complete = ~np.any([np.isnan(column) for _, column in every], axis=0)
    if sampling is not None:
        complete &= sampling > 0
    design, placed = read_design(strata, clusters, counts)
    complete &= placed | (counts == 0)
    dropped = int((~complete).sum())
    kept = complete & (counts > 0)
    counts = counts[kept]
    if counts.sum() < FEWEST_ROWS:
        raise BadPair(
            "too_few_rows",
            f"too few rows: {counts.sum():g} are complete ({dropped} dropped), and a fit needs {FEWEST_ROWS}",
        )
    sampling = None if sampling is None else sampling[kept]
    return UsableRows(kept, counts, sampling, dropped, design and design.take(kept))


def frequency_faults(counts: Floats) -> dict[str, Flags]:
    """The rules for frequency weights, and where each is broken."""
    whole = "be whole numbers, since they count repeated rows (survey weights are sampling weights)"
    return {
        "not be negative": counts < 0,
        whole: counts > np.floor(counts),
        f"not exceed {LARGEST_WEIGHT:g}": counts > LARGEST_WEIGHT,
    }


def read_frequencies(column: Column) -> Floats:
    counts = numbers(column, "weights")
    _refuse("weights", column, counts, frequency_faults(counts))
    return counts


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


def scaled_weights(repeats: Floats, sampling_weights: Floats | None, sizes: Integers) -> Floats:
    """Each row's repeats times its sampling weight, scaled to sum in each sample as the repeats do."""
    if sampling_weights is None:
        return repeats
    largest = np.maximum.reduceat(sampling_weights, offsets(sizes)[:-1])
    relative = sampling_weights / np.repeat(largest, sizes)
    scale = run_sums(repeats, sizes) / run_sums(repeats * relative, sizes)
    # Whole grains add up exactly, so equal weights are 1 and the last interval ends at 1.
    grains = np.round(relative * np.repeat(scale / GRAIN, sizes))
    return repeats * (GRAIN * np.maximum(grains, 1))
