"""The margin of one variable, which carries a column's values to (0, 1) and back."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.place import Place, from_logits, from_logs, points_between, where, with_gaps
from jaxcop.data.columns.ordinal import distinct_levels, positions_in, unknown_level
from jaxcop.data.columns.spelling import Level, folded
from jaxcop.data.columns.typed import TypedColumn
from jaxcop.data.columns.values import Column, Notation, as_array, as_times, numbers
from jaxcop.laws.base import Law
from jaxcop.numerics.ragged import sums_by
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.numerics.unit import Unit
from jaxcop.pairs.margin_laws import Cdf, log_tails_of, rank_points
from jaxcop.pairs.observing import are_intervals, places_of
from jaxcop.pairs.pair import Pair, Ties
from jaxcop.pairs.samples import Values
from jaxcop.runtime.blocks import by_columns

# Enough to double from any bracket to the largest float, or to halve one down to rounding.
_MOST_DOUBLINGS = 1100
_HALVINGS = 80
# A few units in the last place of a float64.
_ROUNDING = 1e-15
# The logits of the float next below 1, and of about the least tail that a place holds.
_FLOAT_REACH = 36.0
_LAW_REACH = 600.0
_LARGEST_EXACT = 2**53
_SECONDS_IN_A_YEAR = 366 * 86_400


@dataclass(frozen=True, kw_only=True)
class Margin:
    """The distinct values of a variable, increasing, with how much of the sample each holds.

    Attributes:
        name: That of its column.
        values: For an ordinal variable, the numbers of `level_numbers`.
        rows: The rows that hold each value.
        weight: The same, with sampling weights.
        is_interval: Whether each value stands for an interval of (0, 1).
        levels: One for each value, if the variable is ordinal.
        notation: How the values are written.
        law: The law or CDF that was used in place of the ranks, if any.
        nominal: Whether the order of the levels is one of convenience.
    """

    name: str
    values: Floats
    rows: Floats
    weight: Floats
    is_interval: Flags
    levels: list[Level]
    notation: Notation
    law: Law | Cdf | None = None
    nominal: bool = False

    @staticmethod
    def of(
        column: TypedColumn,
        ties: Ties = "auto",
        repeats: Floats | None = None,
        weight: Floats | None = None,
        law: Law | Cdf | None = None,
    ) -> "Margin":
        """That of a column with no missing value. `weight` is `repeats` with sampling weights."""
        if column.levels:
            # Hashing is quicker than sorting where the values are few.
            of_row, values = pd.factorize(column.values, sort=True)
        else:
            values, of_row = np.unique(column.values, return_inverse=True)
        rows = sums_by(of_row, np.ones(len(of_row)) if repeats is None else repeats)
        weight = rows if weight is None else sums_by(of_row, weight)
        tally = Values(values, rows, weight, np.array([len(values)]), of_row)
        is_interval = are_intervals(tally, column.kind, ties)
        return Margin(
            name=column.name,
            values=values,
            rows=rows,
            weight=weight,
            is_interval=is_interval & (law is None),
            levels=column.levels,
            notation=_held(column.notation, column.levels or values),
            law=law,
            nominal=column.nominal,
        )

    @staticmethod
    def of_pair(pair: Pair, y_law: Law | Cdf | None = None) -> tuple["Margin", "Margin"]:
        """Those of x and of y, in the rows that the pair now has."""
        rows = pair.ties, pair.weights, pair.row_weights
        return Margin.of(pair.x, *rows), Margin.of(pair.y, *rows, y_law)

    @property
    def tally(self) -> Values:
        count = len(self.values)
        return Values(self.values, self.rows, self.weight, np.array([count]), np.arange(count))

    @cached_property
    def places(self) -> Place:
        """Where the values lie in (0, 1), by their ranks."""
        return places_of(self.tally, self.is_interval, rank_points(self.tally))

    @cached_property
    def cutpoints(self) -> Floats:
        """0, the cumulative shares of the values, and 1."""
        up_to = np.cumsum(self.weight)
        return np.append(0, up_to / up_to[-1])

    def read(self, column: Column) -> Floats:
        """Take new numbers, dates or levels to the scale of `values`, with NaN where one is missing."""
        if self.levels:
            distinct, positions = self._find_levels(column)
            if -1 in positions:
                raise unknown_level(column, self.name, distinct, positions.index(-1), self.levels)
            return np.append(self.values[positions], np.nan)[distinct[0]]
        given = as_array(column, self.name)
        if pd.isna(given).all():
            return np.full(len(given), np.nan)
        times = as_times(given)
        fitted = np.dtype(self.notation.time_unit or float)
        if fitted.kind != ("f" if times is None else times.dtype.kind):
            kinds = {"f": "numbers", "M": "dates", "m": "durations"}
            raise ValueError(
                f"{self.name} was fitted as {kinds[fitted.kind]}, so new values must be that too"
            )
        if times is not None:
            return _counts_of(times, fitted)
        return _as_fitted(numbers(column, self.name), self.values)

    def read_freely(self, column: Column) -> Floats:
        """`read`, but a number may lie between or beyond the levels, and any other stranger is infinite."""
        if not self.levels:
            return self.read(column)
        (index_in_found, found), positions = self._find_levels(column)
        strangers = self._among_levels([own if _is_number(own) else np.nan for own in found])
        values = np.where(np.less(positions, 0), strangers, self.values[positions])
        return np.append(values, np.nan)[index_in_found]

    def require_places(self, column: Column) -> None:
        """Refuse what `read_freely` has no place for, with the error of `read`."""
        if (strange := np.isinf(self.read_freely(column))).any():
            self.read(pd.Series(column).where(strange))

    def _among_levels(self, given: list[Level]) -> Floats:
        """Where numbers lie among levels that are numbers in rising or falling order, or else infinity."""
        joined = {level: level for level in self.levels} | dict(self.notation.merged)
        if self.nominal or not all(map(_is_number, joined)):
            return np.full(len(given), np.inf)
        known = sorted(joined, key=float)  # type: ignore[arg-type]
        values = self.values[[self.levels.index(joined[level]) for level in known]]
        sign = np.sign(values[-1] - values[0])
        numbers, knots = np.array(given, float), np.array(known, float)
        beyond = numbers - np.clip(numbers, knots[0], knots[-1])
        found = np.interp(numbers, knots, values) + sign * beyond
        in_order = (sign * np.diff(values) >= 0).all() and sign != 0
        return np.where(np.isnan(found) | (not in_order), np.inf, found)

    def read_limits(self, column: Column) -> Floats:
        """`read` for the limits of a CDF, which may be infinite, or lie between levels that are increasing numbers."""
        given = as_array(column, self.name)
        if given.dtype.kind not in "iuf":
            return self.read(column)
        if not self.levels:
            infinite = np.isinf(given)
            return np.where(infinite, given, self.read(np.where(infinite, np.nan, given)))
        levels = np.array(self.levels)
        # A level that was merged away still counts as the one that it joined.
        if levels.dtype.kind not in "iuf" or (np.diff(levels) <= 0).any() or self.notation.merged:
            return self.read(column)
        reached = np.append(-np.inf, self.values)[np.searchsorted(levels, given, side="right")]
        return np.where(np.isnan(given), np.nan, reached)

    def _find_levels(self, column: Column) -> tuple[tuple[Integers, list[Level]], list[int]]:
        """The column's `distinct_levels`, and the position of each among the fitted ones, or -1.

        A level stands also for one that was merged into it, for its code, and for a rounding of it.
        """
        merged = self.notation.merged
        known = [*self.levels, *merged]
        given = as_array(column, self.name)
        if given.dtype.kind == "f" and all(isinstance(level, Real) for level in known):
            given = _as_fitted(given.astype(float), np.sort(np.array(known, float)))
        spellings = set(map(folded, known))
        labels = {folded(code): label for label, code in self.notation.labels.items()}
        # Where a label is itself the code of another, a code could be mistaken for it.
        if any(code in spellings and code != folded(label) for code, label in labels.items()):
            labels = {}
        joined = {folded(level): neighbour for level, neighbour in merged.items()}

        def level_of(value: Level) -> Level:
            if value in self.levels:
                return value
            level = labels.get(folded(value), value)
            return joined.get(folded(level), level)

        distinct = _, found = distinct_levels(given, self.name, most=np.inf)
        return distinct, positions_in(list(map(level_of, found)), self.levels)

    def written(self, values: Floats) -> np.ndarray:
        """Undo `read` for a continuous variable."""
        unit = self.notation.time_unit
        if unit is None:
            return values
        known = ~np.isnan(values)
        times = np.round(np.where(known, values, 0)).astype(np.int64).astype(unit)
        return np.where(known, times, np.array("NaT", unit))

    def place(self, values: Floats) -> Place:
        """Where values lie in (0, 1), or NaN. By ranks, one beyond the data is as the nearest."""
        if (absent := np.isnan(values)).all():
            return from_logs(values, values, values)
        if absent.any():
            return with_gaps(self.place(np.where(absent, self.values[0], values)), absent)
        if isinstance(self.law, Law):
            return points_between(*np.exp(log_tails_of(self.law, values)))
        if self.law is not None:
            below = np.asarray(self.law(values), float)
            return points_between(below, 1 - below)

        values = np.clip(values, self.values[0], self.values[-1])
        right = np.searchsorted(self.values, values)
        left = np.maximum(right - 1, 0)
        seen = self.values[right] == values
        lower_ends, upper_ends = self.places.lower, self.places.upper
        gaps = np.where(seen, 1, self.values[right] - self.values[left])
        fraction = (values - self.values[left]) / gaps
        between = upper_ends[left] + fraction * (lower_ends[right] - upper_ends[left])
        return where(seen, self.places[right], points_between(between, 1 - between))

    def quantile(self, p: Floats, keep_mean: bool = False) -> Floats:
        """The value at each p, which undoes `place`. A value that is an interval takes all of it.

        That gives each extreme value one and a half shares of (0, 1). With `keep_mean` it is the
        quantile of a law with the sample's mean, which differs only between neighbouring values.
        """
        if isinstance(self.law, Law):
            return by_columns(_law_quantile, self.law, p[None])[0]
        if self.law is not None:
            return _invert(self.law, p, self.values[0], self.values[-1])

        found = np.interp(p, *(self._mean_knots if keep_mean else self._rank_knots))
        if not self.has_intervals:
            return found
        holder = self.holders(p)
        return np.where(self.is_interval[holder] & ~np.isnan(p), self.values[holder], found)

    def quantile_at(self, logit: Floats) -> Floats:
        """`quantile` with `keep_mean`, at the logits of p. A law keeps its digits in both tails."""
        if isinstance(self.law, Law):
            found = by_columns(_law_quantile_at, self.law, logit.reshape(1, -1))
        else:
            found = self.quantile(from_logits(logit.ravel()).lower, keep_mean=True)
        return found.reshape(logit.shape)

    @property
    def reach(self) -> float:
        """The largest logit that `quantile_at` can tell from its neighbours."""
        return _LAW_REACH if isinstance(self.law, Law) else _FLOAT_REACH

    @property
    def has_wild_tails(self) -> bool:
        """Whether it is a law with tails as heavy as a t with 1.5 degrees of freedom, or heavier."""
        if self.law is None:
            return False
        least, low, high, most = self.quantile_at(np.array([-20.0, -10, 10, 20]))
        return bool(most - least > np.exp(10 / 1.5) * (high - low))

    @cached_property
    def has_intervals(self) -> bool:
        return bool(self.is_interval.any())

    def holding(self, points: Place) -> Place:
        """The places of the values at some points of (0, 1): the points, or intervals that hold them."""
        if not self.has_intervals:
            return points
        holder = self.holders(points.lower)
        wide = self.is_interval[holder] & ~np.isnan(points.log_below)
        return where(wide, self.places[holder], points)

    def holders(self, p: Floats) -> Integers:
        """The position of the value whose share of (0, 1) holds each p."""
        return np.clip(np.searchsorted(self.cutpoints, p) - 1, 0, len(self.values) - 1)

    @cached_property
    def _rank_knots(self) -> tuple[Floats, Floats]:
        """The p at which the quantile by ranks reaches and leaves each value, and the values there."""
        # Tied rows have the ranks from a first to a last, and between values the rank is linear.
        up_to = np.cumsum(self.weight)
        # A row of weight w has its rank (w - 1) / 2 inside each end of its weight.
        spare = (self.weight / self.rows - 1) / 2
        ranks = np.column_stack([up_to - self.weight + 1 + spare, up_to - spare])
        ends = ranks / (up_to[-1] + 1)
        cuts = self.cutpoints
        ends[self.is_interval] = np.column_stack([cuts[:-1], cuts[1:]])[self.is_interval]
        return np.maximum.accumulate(ends.ravel()), np.repeat(self.values, 2)

    @cached_property
    def _mean_knots(self) -> tuple[Floats, Floats]:
        """The corners (p, value) of the quantile that keeps the sample's mean, from p = 0 to p = 1.

        It takes each value at that value's ranks. Between two values it bends at their cutpoint, so as
        to enclose the same area as a step there would.
        """
        ends, _ = self._rank_knots
        cuts = self.cutpoints
        reached, left = np.clip(ends.reshape(-1, 2).T, cuts[:-1], cuts[1:])

        before_cut = cuts[1:-1] - left[:-1]
        after_cut = reached[1:] - cuts[1:-1]
        rise = after_cut / np.maximum(before_cut + after_cut, np.finfo(float).tiny)
        bends = np.minimum(self.values[:-1] + rise * np.diff(self.values), self.values[1:])
        at_cuts = np.append(bends, self.values[-1])
        p = np.column_stack([reached, left, cuts[1:]])
        heights = np.column_stack([self.values, self.values, at_cuts])
        return np.append(0, p), np.append(self.values[0], heights)

    def cdf(self, values: Floats) -> Floats:
        """The largest p whose quantile, with `keep_mean`, is at most each value."""
        knots, heights = self._mean_knots
        knot = np.clip(np.searchsorted(heights, values, "right") - 1, 0, len(knots) - 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            fraction = (values - heights[knot]) / np.diff(heights)[knot]
            between = knots[knot] + fraction * np.diff(knots)[knot]
        return np.select([values < heights[0], values >= heights[-1]], [0, 1], between)

    def cdf_logit(self, values: Floats) -> Floats:
        """The logit of `cdf`, or of the law's CDF. The values may be infinite."""
        if self.law is not None:
            inside = self.place(np.where(np.isinf(values), self.values[0], values))
            return np.where(np.isinf(values), values, inside.log_below - inside.log_above)
        p = self.cdf(values)
        with np.errstate(divide="ignore"):
            return np.log(p) - np.log1p(-p)

    def mean_between(self, lower: Floats, upper: Floats) -> Floats:
        """The mean of the quantile, with `keep_mean`, over each range of p."""
        knots, values = self._mean_knots
        # Measured from the median, the integrals cancel less.
        centre = np.median(values)
        heights = values - centre
        areas = np.append(0, np.cumsum(np.diff(knots) * (heights[1:] + heights[:-1]) / 2))

        def height_and_area(p: Floats) -> tuple[Floats, Floats]:
            knot = np.searchsorted(knots, p, "right") - 1
            height = np.interp(p, knots, heights)
            return height, areas[knot] + (p - knots[knot]) * (heights[knot] + height) / 2

        least, before = height_and_area(lower)
        most, after = height_and_area(upper)
        return centre + np.clip((after - before) / np.maximum(upper - lower, 1e-300), least, most)

    def values_at(self, p: Floats, keep_mean: bool = False) -> np.ndarray | pd.Categorical:
        """`quantile`, as the user's own values. Levels whose order would be lost come as a Categorical."""
        return self.as_given(self.quantile(p, keep_mean))

    def as_given(self, values: Floats) -> np.ndarray | pd.Categorical:
        """Undo `read`."""
        if not self.levels:
            return self.written(values)
        codes = np.searchsorted(self.values, values)
        if self.levels == self.values.tolist():
            return np.array(self.levels)[codes]
        return pd.Categorical.from_codes(codes, self.levels, ordered=not self.nominal)

    def with_gaps_as_given(self, values: Floats) -> pd.Series:
        """`as_given` for values of which some may be NaN."""
        known = np.flatnonzero(~np.isnan(values))
        return pd.Series(self.as_given(values[known]), known).reindex(range(len(values)))

    def draws(self, p: Floats) -> np.ndarray | pd.Categorical:
        """Turn uniform draws into values like the data."""
        return self.like_the_data(self.quantile(p, keep_mean=True))

    def like_the_data(self, values: Floats) -> np.ndarray | pd.Categorical:
        """`as_given`, but whole numbers and plain dates stay so."""
        step = self._step
        if self.levels or step is None:
            return self.as_given(values)
        whole = np.round(values / step) * step
        for stand_in in self.notation.open_ends.values():
            # "<2" stands just below 2, and the nearest whole number in its range is 1.
            outward = np.floor if stand_in <= self.values[0] else np.ceil
            whole[values == stand_in] = outward(stand_in)
        if self.notation.time_unit is None and (np.abs(whole) < _LARGEST_EXACT).all():
            return whole.astype(np.int64)
        return self.written(whole)

    def could_draw(self, values: Floats) -> Flags:
        """Whether `like_the_data` leaves each value as it is."""
        if self.levels:
            return np.isin(values, self.values)
        return np.ones(len(values), bool) if self._step is None else values % self._step == 0

    @property
    def day(self) -> float:
        """The length of a day on the scale of the values, or 1 if they are no times."""
        if (unit := self.notation.time_unit) is None:
            return 1.0
        return float(np.timedelta64(1, "D") / np.ones((), np.dtype(unit).str.replace("M8", "m8")))

    @cached_property
    def _step(self) -> float | None:
        """1 if the values are whole numbers, or the length of a day if they are whole days."""
        step = max(self.day, 1.0)
        written = self.values[~np.isin(self.values, list(self.notation.open_ends.values()))]
        return None if (written % step).any() else step


def row_places(pair: Pair) -> tuple[Place, Place]:
    """The places of x and of y in each row, by their ranks."""
    x, y = Margin.of_pair(pair)
    return x.places[pair.x.codes], y.places[pair.y.codes]


def _is_number(level: Level) -> bool:
    return isinstance(level, Real) and not isinstance(level, bool)


def _held(notation: Notation, fitted: list[Level] | Floats) -> Notation:
    """Forget the merges and labels of values that were not fitted, so that new rows cannot use them."""
    if not (notation.merged or notation.labels):
        return notation
    known = set(fitted)
    merged = {level: joined for level, joined in notation.merged.items() if joined in known}
    known.update(merged)
    labels = {
        label: code for label, code in notation.labels.items() if label in known or code in known
    }
    return replace(notation, merged=merged, labels=labels)


def _as_fitted(values: Floats, fitted: Floats) -> Floats:
    """A value that differs from a fitted one only by rounding, or as a float32 does, is that one.

    Predictions jump at a tied value, so 0.1 + 0.2 must count as 0.3.
    """
    position = np.clip(np.searchsorted(fitted, values), 1, len(fitted) - 1)
    below, above = fitted[position - 1], fitted[position]
    nearest = np.where(values - below < above - values, below, above)
    with np.errstate(over="ignore"):
        rounded = (nearest.astype(np.float32) == values) | (values.astype(np.float32) == nearest)
    rounded |= np.isclose(values, nearest, rtol=_ROUNDING, atol=0)
    return np.where(rounded, nearest, values)


def _counts_of(times: np.ndarray, dtype: np.dtype) -> Floats:
    """Count times in the unit of another dtype, also where a cast to that would overflow."""
    counts = numbers(times.astype(dtype), "a time")
    # Seconds hold any date, and tell where the cast went round.
    seconds = numbers(times.astype(f"{dtype.kind}8[s]"), "a time")
    after = numbers(times.astype(dtype).astype(f"{dtype.kind}8[s]"), "a time")
    return np.where(
        np.abs(after - seconds) > _SECONDS_IN_A_YEAR, np.sign(seconds) * 2.0**63, counts
    )


def _law_quantile(law: Law, p: Array) -> Array:
    inside = law.standard_quantile(Unit.from_probability(p)) * law.scale + law.loc
    return jnp.select([p == 0, p == 1], [-jnp.inf, jnp.inf], inside)


def _law_quantile_at(law: Law, logit: Array) -> Array:
    inside = law.standard_quantile(Unit.from_logit(logit)) * law.scale + law.loc
    return jnp.where(jnp.isinf(logit), logit, inside)


def _invert(cdf: Cdf, p: Floats, least: float, most: float) -> Floats:
    """Bisect the user's CDF, from a bracket that grows out of the data's range."""
    low = np.full(len(p), least)
    high = np.full(len(p), most)
    for _ in range(_MOST_DOUBLINGS):
        too_high = np.asarray(cdf(low)) > p
        too_low = np.asarray(cdf(high)) < p
        if not (too_high.any() or too_low.any()):
            break
        width = high - low
        low -= np.where(too_high, width, 0)
        high += np.where(too_low, width, 0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = np.asarray(cdf(middle)) < p
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return high
