"""What samples show of a copula: cells, each a point or an interval of U by one of V."""

from typing import NamedTuple

import numpy as np

from jaxcop.numerics.ragged import offsets, run_starts, run_sums, runs_from, sums_by
from jaxcop.numerics.types import Flags, Floats, Integers

# In place of the number of an interval, for a value that is a point.
POINT = -1


def odds_of(below: np.ndarray, above: np.ndarray) -> Floats:
    """above / below, kept finite and positive."""
    return np.maximum(above, 1e-290) / np.maximum(below, 1e-290)


def rough_score(odds: Floats) -> Floats:
    """Polya's approximation to the normal score, which is enough to decide where nodes go."""
    return np.sign(1 - odds) * np.sqrt(np.pi / 2 * np.abs(np.log((2 + odds + 1 / odds) / 4)))


class Intervals(NamedTuple):
    """Intervals of (0, 1), as three shares that sum to 1, so that both tails keep their digits."""

    below: Floats
    width: Floats
    above: Floats

    def take(self, index: Integers | Flags) -> "Intervals":
        return Intervals(*(share[index] for share in self))

    def with_neighbours(self) -> tuple["Intervals", "Intervals", "Intervals"]:
        """The intervals from 0 up to these, these, and those from these up to 1."""
        below, width, above = self
        nothing = np.zeros(len(width))
        return (
            Intervals(nothing, below, width + above),
            self,
            Intervals(below + width, above, nothing),
        )

    @property
    def end_odds(self) -> Floats:
        """Those of the lower and the upper end: (intervals, 2)."""
        lower = odds_of(self.below, self.width + self.above)
        upper = odds_of(self.below + self.width, self.above)
        return np.stack([lower, upper], axis=1)

    @property
    def middle_odds(self) -> Floats:
        return odds_of(self.below + self.width / 2, self.above + self.width / 2)

    @property
    def score_width(self) -> Floats:
        """Roughly, in normal score. It is over 20 for an interval that reaches 0 or 1."""
        return np.diff(rough_score(self.end_odds))[:, 0]


class Axis(NamedTuple):
    """Where the distinct values of one variable lie in (0, 1)."""

    odds: Floats  # (1 - p) / p, of each value as a point
    interval: np.ndarray  # for each value, a position in `intervals`, or POINT
    intervals: Intervals

    @staticmethod
    def of(odds: Floats, is_interval: Flags, intervals: Intervals) -> "Axis":
        """`intervals` are those of the marked values, in their order."""
        interval = np.full(len(odds), POINT, np.int32)
        interval[is_interval] = np.arange(len(intervals.width))
        return Axis(odds, interval, intervals)

    @staticmethod
    def of_points(odds: Floats) -> "Axis":
        return Axis(odds, np.full(len(odds), POINT, np.int32), Intervals(*np.zeros((3, 0))))

    @property
    def all_points(self) -> bool:
        return not len(self.intervals.width)

    @property
    def all_intervals(self) -> bool:
        return len(self.intervals.width) == len(self.odds)

    @property
    def end_odds(self) -> Floats:
        """Those of the lower and the upper end of each value, (2, values). A point is both its ends."""
        ends = np.stack([self.odds, self.odds])
        ends[:, self.interval != POINT] = self.intervals.end_odds.T
        return ends

    def only_intervals(self, kept: Flags) -> "Axis":
        """The axis in which the other intervals are points."""
        return Axis.of(self.odds, np.append(kept, False)[self.interval], self.intervals.take(kept))


class Cells(NamedTuple):
    """Rows that share both their values, by sample, then by x, then by y."""

    x: Integers  # a position among the values of an Axis
    y: Integers
    weight: Floats
    sizes: Integers  # the cells in each sample, perhaps 0 in a selection
    # The sum of the squares of the rows' sampling weights, if there are such.
    square: Floats | None = None

    def merged(self) -> "Cells":
        """With each run of equal cells made one."""
        starts = self.run_starts(self.x, self.y)
        if len(starts) == len(self.x):
            return self
        cell = runs_from(starts, len(self.x))
        return Cells(
            self.x[starts],
            self.y[starts],
            sums_by(cell, self.weight),
            np.diff(np.searchsorted(starts, offsets(self.sizes))),
            None if self.square is None else sums_by(cell, self.square),
        )

    def run_starts(self, *keys: np.ndarray) -> Integers:
        """The cells at which a sample starts, or one of the keys changes."""
        return run_starts(*keys, also=offsets(self.sizes)[:-1][self.sizes > 0])

    def sample_of(self, cells: Integers) -> Integers:
        return np.searchsorted(offsets(self.sizes), cells, side="right") - 1

    def take(self, positions: Integers) -> "Cells":
        """The cells at these positions, which keep the samples in order."""
        sizes = np.bincount(self.sample_of(positions), minlength=len(self.sizes))
        square = None if self.square is None else self.square[positions]
        return Cells(self.x[positions], self.y[positions], self.weight[positions], sizes, square)


class Estimate(NamedTuple):
    """How the q estimated parameters of a margin bear on the fit. Each array is (values, q)."""

    score_slopes: np.ndarray  # of the normal score of v, in the parameters
    influence: np.ndarray  # of a row, on the parameters


class Observed(NamedTuple):
    """All that the likelihood of some samples depends on. Every sample has a cell."""

    cells: Cells
    x: Axis
    y: Axis
    # Whether an interval of x counts by its probability, as an ordinal value does. If not, that is
    # divided by its width, so that it stands beside the densities of the points.
    ordinal_x: bool = True
    y_estimate: Estimate | None = None  # None for ranks; q is 0 for a margin that is known
    # Whether the places were given, and not found from the margins of the rows.
    given: bool = False

    def value_counts(self) -> tuple[Integers, Integers]:
        """The distinct values of x and of y in each sample."""
        starts = offsets(self.cells.sizes)[:-1]
        x_count, y_count = (
            np.maximum.reduceat(value, starts) - np.minimum.reduceat(value, starts) + 1
            for value in (self.cells.x, self.cells.y)
        )
        return x_count, y_count

    def discrete(self) -> Flags:
        """Whether each sample has an interval of x, and of y: (samples, 2)."""
        starts = offsets(self.cells.sizes)[:-1]
        sides = (self.x, self.cells.x), (self.y, self.cells.y)
        return np.column_stack(
            [
                np.logical_or.reduceat(axis.interval[values] != POINT, starts)
                for axis, values in sides
            ]
        )

    def degrees_of_freedom(self) -> Floats:
        """The most parameters that each sample can determine. Only a table of counts has a limit."""
        if self.x.all_points or self.y.all_points or self.given:
            return np.full(len(self.cells.sizes), np.inf)
        has_point = (self.x.interval[self.cells.x] == POINT) | (
            self.y.interval[self.cells.y] == POINT
        )
        x_count, y_count = self.value_counts()
        limited = run_sums(has_point, self.cells.sizes) == 0
        return np.where(limited, (x_count - 1) * (y_count - 1), np.inf)

    def design_effects(self) -> Floats:
        """Kish's, for each sample: the mean square of its sampling weights."""
        cells = self.cells
        if cells.square is None:
            return np.ones(len(cells.sizes))
        return run_sums(cells.square, cells.sizes) / run_sums(cells.weight, cells.sizes)

    def meets_a_diagonal(self) -> Flags:
        """The samples of given places whose cells all touch one diagonal of the square.

        Perfect dependence may then be the best fit, though only the likelihood there can tell.
        """
        cells = self.cells
        if not self.given:
            return np.zeros(len(cells.sizes), bool)
        # Odds fall as p rises.
        x_most, x_least = self.x.end_odds[:, cells.x]
        y_most, y_least = self.y.end_odds[:, cells.y]
        rising = (x_least <= y_most) & (y_least <= x_most)
        falling = (x_least <= 1 / y_least) & (1 / y_most <= x_most)
        return (run_sums(~rising, cells.sizes) == 0) | (run_sums(~falling, cells.sizes) == 0)

    def separated(self) -> Flags:
        """The samples that perfect dependence, of one sign or the other, would fit exactly."""
        cells = self.cells
        if self.given:
            return np.zeros(len(cells.sizes), bool)
        starts = cells.run_starts(cells.x)
        least = cells.y[starts]
        most = cells.y[np.append(starts[1:], len(cells.y)) - 1]
        # A point can meet only one value of the other variable, and an interval several.
        possible = (least == most) | (self.x.interval[cells.x[starts]] != POINT)

        def in_order(low: Integers, high: Integers) -> Flags:
            return (low < high) | ((low == high) & (self.y.interval[low] != POINT))

        # Each value of x is compared with the next, which for the last of a sample does not count.
        bounds = np.searchsorted(starts, offsets(cells.sizes))
        rising = in_order(most, np.roll(least, -1))
        falling = in_order(np.roll(most, -1), least)
        rising[bounds[1:] - 1] = falling[bounds[1:] - 1] = True
        return np.logical_and.reduceat(possible & rising, bounds[:-1]) | np.logical_and.reduceat(
            possible & falling, bounds[:-1]
        )
