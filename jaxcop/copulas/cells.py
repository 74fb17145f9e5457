"""Cells: what samples show of a copula. Each is a place of U, a place of V and a weight."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxcop.copulas.place import Place, ends_of, joined, log_size, middle_of
from jaxcop.numerics.ragged import offsets, run_numbers, run_starts, run_sums, runs_from, sums_by
from jaxcop.numerics.types import Flags, Floats, Integers


class Estimate(NamedTuple):
    """How the q estimated parameters of a margin bear on the fit. Each array is (values, q)."""

    score_slopes: np.ndarray  # of the normal score of v, in the parameters
    influence: np.ndarray  # of a row, on the parameters


class DeviceRows(NamedTuple):
    """The points of y of some samples, on the device. A sample's are in order of x, and then of y."""

    odds: Float[Array, " rows"]  # (1 - v) / v
    first: Integers  # the position of each sample's first


class Cells(NamedTuple):
    """All that the likelihood of some samples depends on, by sample, then by x, then by y.

    A cell holds the rows that share both their values. Each distinct value has its place only once.
    """

    x_places: Place
    y_places: Place
    x: Integers  # for each cell, a position in `x_places`
    y: Integers
    weight: Floats
    sizes: Integers  # the cells in each sample, perhaps 0 in a selection
    # The sum of the squares of the rows' sampling weights, if there are such.
    square: Floats | None = None
    # Whether an interval of x counts by its probability, as an ordinal value does. If not, that is
    # divided by its width, so that it stands beside the densities of the points.
    ordinal_x: bool = True
    y_estimate: Estimate | None = None  # None for ranks; q is 0 for a margin that is known
    # Whether the places were supplied, and not found from the margins of the rows.
    supplied: bool = False
    # If the rows were ranked on the device, these are they, and only `solve` can use them. The cells
    # then hold just the least and the greatest y of each x, and share out its weight.
    rows: DeviceRows | None = None
    # A model's categories share their point of y, and one evaluation serves three. These are the weights
    # of all of (0, 1) below and above each interval of x. Only `solve` can use them, without errors.
    beside: Float[np.ndarray, "2 cells"] | None = None

    @staticmethod
    def of_places(
        samples: Sequence[tuple[Place, Place]],
        weight: Floats | None = None,
        square: Floats | None = None,
    ) -> "Cells":
        """Those of rows whose places u and v are given. The weights are those of all rows in turn."""
        sizes = np.array([u.shape[0] for u, _ in samples])
        (x_places, x), (y_places, y) = (
            _distinct(side, sizes) for side in zip(*samples, strict=True)
        )
        weight = np.ones(len(x)) if weight is None else weight
        rows = Cells(x_places, y_places, x, y, weight, sizes, square, supplied=True)
        return rows.take(np.argsort(x * y_places.shape[0] + y)).merged()

    @property
    def u(self) -> Place:
        return self.x_places[self.x]

    @property
    def v(self) -> Place:
        return self.y_places[self.y]

    @property
    def n(self) -> Floats:
        """The weight of each sample."""
        weight = self.weight if self.beside is None else self.weight + self.beside.sum(axis=0)
        return run_sums(weight, self.sizes)

    @property
    def cell_count(self) -> int:
        """The cells of all samples, wherever they are."""
        return int(self.weight.sum()) if self.rows else len(self.x)

    def loglik_offsets(self) -> Floats:
        """What each sample's log-likelihood exceeds its weighted sum of `log_prob` by."""
        if self.ordinal_x:
            return np.zeros(len(self.sizes))
        return -run_sums(self.weight * log_size(self.x_places)[self.x], self.sizes)

    def merged(self) -> "Cells":
        """With each run of equal cells made one."""
        starts = self.run_starts(self.x, self.y)
        if len(starts) == len(self.x):
            return self
        cell = runs_from(starts, len(self.x))
        return self.take(starts)._replace(
            weight=sums_by(cell, self.weight),
            square=None if self.square is None else sums_by(cell, self.square),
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
        x, y = self.x[positions], self.y[positions]
        beside = None if self.beside is None else self.beside[:, positions]
        weight = self.weight[positions]
        return self._replace(x=x, y=y, weight=weight, sizes=sizes, square=square, beside=beside)

    def of_samples(self, part: slice) -> "Cells":
        """Those of a run of the samples."""
        start, stop = offsets(self.sizes)[[part.start, part.stop]]
        rows = self.rows and self.rows._replace(first=self.rows.first[part])
        own = self.take(np.arange(start, stop))
        return own._replace(sizes=self.sizes[part], rows=rows)

    def value_counts(self) -> tuple[Integers, Integers]:
        """The distinct values of x and of y in each sample."""
        starts = offsets(self.sizes)[:-1]
        x_count, y_count = (
            np.maximum.reduceat(value, starts) - np.minimum.reduceat(value, starts) + 1
            for value in (self.x, self.y)
        )
        return x_count, y_count

    def discrete(self) -> Flags:
        """Whether each sample has an interval of x, and of y: (samples, 2)."""
        starts = offsets(self.sizes)[:-1]
        wide = ~self.x_places.is_point[self.x], ~self.y_places.is_point[self.y]
        return np.logical_or.reduceat(np.column_stack(wide), starts)

    def degrees_of_freedom(self) -> Floats:
        """The most parameters that each sample can determine. Only a table of counts has a limit."""
        if self.x_places.is_point.all() or self.y_places.is_point.all() or self.supplied:
            return np.full(len(self.sizes), np.inf)
        has_point = self.x_places.is_point[self.x] | self.y_places.is_point[self.y]
        x_count, y_count = self.value_counts()
        limited = run_sums(has_point, self.sizes) == 0
        return np.where(limited, (x_count - 1) * (y_count - 1), np.inf)

    def design_effects(self) -> Floats:
        """Kish's, for each sample: the mean square of its sampling weights."""
        if self.square is None:
            return np.ones(len(self.sizes))
        return run_sums(self.square, self.sizes) / run_sums(self.weight, self.sizes)

    def meets_a_diagonal(self) -> Flags:
        """The samples of given places whose cells all touch one diagonal of the square.

        Perfect dependence may then be the best fit, though only the likelihood there can tell.
        """
        if not self.supplied:
            return np.zeros(len(self.sizes), bool)
        x_least, x_most = ends_of(self.u).logit
        y_least, y_most = ends_of(self.v).logit
        rising = (x_least <= y_most) & (y_least <= x_most)
        falling = (x_least <= -y_least) & (-y_most <= x_most)
        return (run_sums(~rising, self.sizes) == 0) | (run_sums(~falling, self.sizes) == 0)

    def separated(self) -> Flags:
        """The samples that perfect dependence, of one sign or the other, would fit exactly."""
        if self.supplied:
            return np.zeros(len(self.sizes), bool)
        starts = self.run_starts(self.x)
        least = self.y[starts]
        most = self.y[np.append(starts[1:], len(self.y)) - 1]
        # A point can meet only one value of the other variable, and an interval several.
        possible = (least == most) | ~self.x_places.is_point[self.x[starts]]

        def in_order(low: Integers, high: Integers) -> Flags:
            return (low < high) | ((low == high) & ~self.y_places.is_point[low])

        # Each value of x is compared with the next, which for the last of a sample does not count.
        bounds = np.searchsorted(starts, offsets(self.sizes))
        rising = in_order(most, np.roll(least, -1))
        falling = in_order(np.roll(most, -1), least)
        rising[bounds[1:] - 1] = falling[bounds[1:] - 1] = True
        return np.logical_and.reduceat(possible & rising, bounds[:-1]) | np.logical_and.reduceat(
            possible & falling, bounds[:-1]
        )


def _distinct(samples: Sequence[Place], sizes: Integers) -> tuple[Place, Integers]:
    """The distinct places of each sample in turn, increasing, and the position of each row's."""
    places = joined(samples)
    sample = run_numbers(sizes)
    middle = middle_of(places).logit
    runs = itertools.pairwise(offsets(sizes))
    order = np.concatenate([start + np.argsort(middle[start:stop]) for start, stop in runs])
    starts = run_starts(sample[order], middle[order], places.log_width[order])
    position = np.empty(len(order), np.int64)
    position[order] = run_numbers(np.diff(starts, append=len(order)))
    return places[order[starts]], position
