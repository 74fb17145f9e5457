"""Samples with the margins of a given pair, and their conditional probability transforms.

A sample is held as `positions`: for each row in the order of x, its place in sorted y. The ties of
both variables are those of the pair, so replicates differ only in how the places are matched.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float, Int

from jaxcop.copulas.cases import Rows
from jaxcop.copulas.cells import Cells
from jaxcop.copulas.conditional import Orientation, given_point
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.kernels import hinv2
from jaxcop.copulas.place import (
    Place,
    ends_of,
    from_logs,
    logs_of,
    points_between,
)
from jaxcop.copulas.registry import Choice
from jaxcop.copulas.rotation import rotate
from jaxcop.copulas.scores import normal_cdf, scores_at
from jaxcop.engine import Fits, solve
from jaxcop.numerics.ragged import offsets, run_numbers, run_positions, run_starts
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.pairs.diagnostics.categories import in_categories
from jaxcop.pairs.diagnostics.prediction import held_finite
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair
from jaxcop.runtime.blocks import by_columns
from jaxcop.runtime.haste import unhurried

# The conditional laws are integrated on this many even steps of the normal score.
GRID = 256
_GRIDS_PER_BLOCK = 3
_INVERSIONS_PER_BLOCK = 1032

Positions = Int[np.ndarray, "samples rows"]
Parameters = Float[np.ndarray, "samples p"]


class Resampler:
    """Draws, refits and transforms samples like `pair`, whose rows have the weight 1 and make the `cells`."""

    def __init__(self, pair: Pair, cells: Cells, copula: Copula) -> None:
        self.pair = pair
        self.copula = copula
        self.categories = in_categories(pair)
        self.bounds = offsets(self.categories.counts)
        self._category = run_numbers(self.categories.counts)
        self.cells = cells
        self._category_places = (
            self.cells if pair.x.levels else observe_pair(self.categories).cells
        ).x_places
        by_y = np.argsort(pair.y.values, kind="stable")
        self._x_value = run_numbers(pair.counts)
        self._y_value = pair.y.codes[by_y]
        self.own_positions: Positions = np.argsort(pair.x.codes[by_y], kind="stable")[None]

        self._lower_score, self._upper_score = scores_at(ends_of(self.cells.y_places))
        reach = np.sqrt(2 * np.log(pair.n)) + 2
        self.edges = np.linspace(-reach, reach, GRID + 1)
        self._middles = (self.edges[1:] + self.edges[:-1]) / 2
        # The grid is symmetric, so its upper tails are its lower ones reversed.
        below = normal_cdf(self._middles)
        self._grid = points_between(below, below[::-1])

    def simulate(self, seeds: Sequence[np.random.SeedSequence]) -> Positions:
        """Draw from the copula, then rank both variables. One seed makes one replicate."""
        uniforms = [np.random.default_rng(seed).random((2, self.pair.n)) for seed in seeds]
        p, v = np.stack(uniforms, axis=1)
        copula = self.copula.definition, self.copula.params, np.int32(self.copula.rotation)
        columns = np.stack([p.ravel(), np.sort(v).ravel()])
        # Nearly all of a hasty test would go on this one small kernel.
        with unhurried():
            u = by_columns(_invert, copula, columns, _INVERSIONS_PER_BLOCK)
        return _sorted_within(self._x_value, np.argsort(np.reshape(u, p.shape)))

    def equals_pair(self, positions: Positions) -> Flags:
        """Which samples have the very ranks of the pair."""
        return (self._y_value[positions] == self._y_value[self.own_positions]).all(axis=1)

    def refit(self, positions: Positions) -> Fits:
        """As one chunk."""
        count, rows = positions.shape
        cells = self.cells._replace(
            x=np.tile(self._x_value, count),
            y=self._y_value[positions.ravel()],
            weight=np.ones(positions.size),
            sizes=np.full(count, rows),
        )
        return refitted_to(cells.merged(), self.copula)

    def conditional_cdfs(self, params: Parameters) -> Float[np.ndarray, "samples categories edges"]:
        """P(V <= edge | category), by the midpoint rule."""
        categories = np.array(logs_of(self._category_places))
        # A column for each sample and category.
        columns = np.vstack(
            [np.tile(categories, len(params)), params.T.repeat(categories.shape[1], 1)]
        )
        orientation = Orientation(self.copula.definition, np.int32(self.copula.rotation), np.False_)
        on_grid = by_columns(
            _log_probs_on_grid, (orientation, self._grid), columns, _GRIDS_PER_BLOCK
        )
        logs = held_finite(on_grid.T.reshape(len(params), -1, GRID)) - self._middles**2 / 2
        running = np.cumsum(np.exp(logs - logs.max(axis=2, keepdims=True)), axis=2)
        return np.pad(running / running[..., -1:], [(0, 0), (0, 0), (1, 0)])

    def transforms(
        self, positions: Positions, params: Parameters
    ) -> Float[np.ndarray, "samples rows"]:
        """P(V <= v_i | category of i) for each row, in increasing order within a category.

        The rows of a category that share an interval of V are spread evenly over its probability.
        """
        cdfs = self.conditional_cdfs(params)
        value = self._y_value[_sorted_within(self._category, positions)]
        lower = self._interpolated(cdfs, self._lower_score[value])
        if self.cells.y_places.is_point.all():
            return lower
        upper = self._interpolated(cdfs, self._upper_score[value])
        starts = run_starts(np.tile(self._category, len(value)), value.ravel())
        tied = np.diff(starts, append=value.size)
        share = (run_positions(tied) + 0.5) / np.repeat(tied, tied)
        return lower + (upper - lower) * share.reshape(value.shape)

    def _interpolated(self, cdfs: Floats, scores: Floats) -> Floats:
        """Each row's conditional CDF at its normal score."""
        place = np.clip((scores - self.edges[0]) / (self.edges[1] - self.edges[0]), 0, GRID)
        left = np.minimum(place.astype(int), GRID - 1)
        share = place - left
        sample = np.arange(len(scores))[:, None]
        return (
            cdfs[sample, self._category, left] * (1 - share)
            + cdfs[sample, self._category, left + 1] * share
        )

    def statistics(self, transforms: Floats) -> Float[np.ndarray, "samples categories"]:
        """The Anderson-Darling statistic of each category."""
        counts = self.categories.counts
        level = (run_positions(counts) + 0.5) / counts[self._category]
        held = np.clip(transforms, 1e-12, 1 - 1e-12)
        terms = level * np.log(held) + (1 - level) * np.log1p(-held)
        return -counts - 2 * np.add.reduceat(terms, self.bounds[:-1], axis=1)


def refitted_to(cells: Cells, copula: Copula) -> Fits:
    """The same family and rotation, by the same search as `fit`."""
    choice = Choice(copula.definition, frozenset({copula.rotation}), by_sign=False)
    (fits,) = solve(cells, [choice]).values()
    return fits


def _log_probs_on_grid(shared: tuple[Orientation, Place], columns: Array) -> Array:
    """`log_prob`, with what depends on a category alone computed once for its whole grid."""
    orientation, grid = shared
    rows = Rows(tuple(columns[3:]), from_logs(*columns[:3]), grid[:, None])
    return given_point(orientation, rows)[1]


def _invert(copula: tuple[Family, Floats, np.int32], columns: Array) -> Array:
    family, params, rotation = copula
    return hinv2(rotate(family, tuple(params), rotation), *columns)[None]


def _sorted_within(run: Integers, positions: Positions) -> Positions:
    """The positions in increasing order within each run of rows."""
    lift = run * len(run)
    return np.sort(positions + lift, axis=1) - lift
