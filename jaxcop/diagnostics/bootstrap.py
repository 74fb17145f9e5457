"""Samples with the margins of a given pair, and their conditional probability transforms.

A sample is held as `positions`: for each row in the order of x, its place in sorted y. The ties of
both variables are those of the pair, so replicates differ only in how the places are matched.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxcop.diagnostics.categories import in_categories
from jaxcop.engine.lanes import one_turn
from jaxcop.engine.search import Search
from jaxcop.engine.sizes import sizes_for
from jaxcop.families.base import Family
from jaxcop.families.copula import Copula
from jaxcop.families.kernels import hinv2
from jaxcop.families.rotation import rotate
from jaxcop.fitting.cells import Axis, Cells, Observed
from jaxcop.fitting.log_cells import log_cells_of
from jaxcop.fitting.observing import observe_pair
from jaxcop.fitting.optima import final_optima
from jaxcop.fitting.pair import Pair
from jaxcop.fitting.scores import normal_cdf, scores_of_odds
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.ragged import offsets, run_numbers, run_positions, run_starts
from jaxcop.numerics.types import Floats, Integers
from jaxcop.runtime.blocks import blockwise
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.haste import unhurried
from jaxcop.runtime.kernels import kernel

# The conditional laws are integrated on this many even steps of the normal score.
GRID = 256
_INVERSIONS_PER_BLOCK = 2064

Positions = Int[np.ndarray, "samples rows"]
Parameters = Float[np.ndarray, "samples p"]


class Refits(NamedTuple):
    params: Parameters
    loglik: Floats


class Resampler:
    """Draws, refits and transforms samples like `pair`, whose rows have the weight 1.

    Each method takes at most as many samples as `sizes.tables`.
    """

    def __init__(self, pair: Pair, copula: Copula) -> None:
        self.pair = pair
        self.copula = copula
        self.sizes = sizes_for(1)
        self.categories = in_categories(pair)
        self.bounds = offsets(self.categories.counts)
        self._category = run_numbers(self.categories.counts)
        self.observed = observe_pair(pair).observed
        categorised = self.observed if pair.levels else observe_pair(self.categories).observed
        self._category_axis = categorised.x

        by_y = np.argsort(pair.y, kind="stable")
        self._x_value = run_numbers(pair.counts)
        self._y_value = np.unique(pair.y[by_y], return_inverse=True)[1]
        self.own_positions: Positions = np.argsort(pair.codes[by_y], kind="stable")[None]

        ends = self.observed.y.end_odds
        self._lower_score, self._upper_score = scores_of_odds(ends.ravel()).reshape(ends.shape)

        reach = np.sqrt(2 * np.log(pair.n)) + 2
        self.edges = np.linspace(-reach, reach, GRID + 1)
        self._middles = (self.edges[1:] + self.edges[:-1]) / 2
        # The grid is symmetric, so its upper tails are its lower ones reversed.
        below = normal_cdf(self._middles)
        self._grid_odds = below[::-1] / below

    def simulate(self, seeds: Sequence[np.random.SeedSequence]) -> Positions:
        """Draw from the copula, then rank both variables. One seed makes one replicate."""
        uniforms = [np.random.default_rng(seed).random((2, self.pair.n)) for seed in seeds]
        p, v = np.stack(uniforms, axis=1)
        copula = self.copula
        invert = partial(_invert, copula.definition, copula.params, np.int32(copula.rotation))
        # Nearly all of a hasty test would go on this one small kernel.
        with unhurried():
            u = blockwise(invert, _INVERSIONS_PER_BLOCK, p.ravel(), np.sort(v).ravel())
        return _sorted_within(self._x_value, np.argsort(np.reshape(u, p.shape)))

    def _tables(self, positions: Positions) -> SampleTables:
        count, rows = positions.shape
        x = np.tile(self._x_value, count)
        cells = Cells(x, self._y_value[positions.ravel()], np.ones(len(x)), np.full(count, rows))
        return SampleTables(self.observed._replace(cells=cells.merged()), self.sizes)

    def observed_loglik(self, params: Parameters) -> float:
        tables = self._tables(self.own_positions)
        logs = log_cells_of(tables, self.copula.definition, self.copula.rotation, params)
        return float(tables.observed.cells.weight @ logs)

    def refit(self, positions: Positions) -> Refits:
        """The same family and rotation, by the same search as `fit`, as one chunk."""
        family = self.copula.definition
        turn = self.copula.rotation // 90
        count = len(positions)
        tables = self._tables(positions)
        wanted = {family: one_turn(count, turn)}
        optima = fetch(final_optima(tables, Search(tables.chunk()), wanted)[family])
        return Refits(
            np.asarray(optima.params[:count, turn, 0]),
            -self.pair.n * np.asarray(optima.value[:count, turn, 0]),
        )

    def conditional_cdfs(self, params: Parameters) -> Float[np.ndarray, "samples categories edges"]:
        """P(V <= edge | category), by the midpoint rule."""
        count = len(params)
        categories = len(self.categories.levels)
        # A table with every step of the grid in every category.
        category, step = np.divmod(np.tile(np.arange(categories * GRID), count), GRID)
        cells = Cells(category, step, np.ones(len(step)), np.full(count, categories * GRID))
        grid = Observed(cells, self._category_axis, Axis.of_points(self._grid_odds))
        tables = SampleTables(grid, self.sizes)
        logs = log_cells_of(tables, self.copula.definition, self.copula.rotation, params)
        logs = logs.reshape(count, categories, GRID) - self._middles**2 / 2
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
        if self.observed.y.all_points:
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


@kernel(static=1, fuse=True)
def _invert(family: Family, params: Array, rotation: Array, p: Array, v: Array) -> Array:
    return hinv2(rotate(family, tuple(params), rotation), p, v)


def _sorted_within(run: Integers, positions: Positions) -> Positions:
    """The positions in increasing order within each run of rows."""
    lift = run * len(run)
    return np.sort(positions + lift, axis=1) - lift
