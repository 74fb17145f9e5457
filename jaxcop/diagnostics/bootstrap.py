"""Samples with the margins of a given pair, and their conditional probability transforms.

A sample is held as `positions`: the place of each row in sorted y, grouped by category. Counts and
ties are those of the pair, so replicates differ only in which places each category takes.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcop.engine.lanes import one_turn
from jaxcop.engine.search import Search
from jaxcop.engine.sizes import sizes_for
from jaxcop.families.copula import Copula
from jaxcop.fitting.likelihood import log_cells_of
from jaxcop.fitting.margins import rank_odds
from jaxcop.fitting.pair import Pair
from jaxcop.fitting.samples import Cells, Samples
from jaxcop.fitting.scores import normal_cdf, normal_scores
from jaxcop.fitting.tabulation import SampleTables
from jaxcop.numerics.ragged import offsets, run_numbers
from jaxcop.numerics.types import Floats
from jaxcop.runtime.blocks import blockwise
from jaxcop.runtime.devices import fetch

# The conditional laws are integrated on this many even steps of the normal score.
GRID = 256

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
        self.bounds = offsets(pair.counts)
        self._category = run_numbers(pair.counts)

        sample = Samples.of_pairs([pair])
        values = sample.values()
        self._value = values.of_row
        self._odds = rank_odds(values)
        self._score = normal_scores(np.ones(len(self._odds)), self._odds)[self._value]
        self.observed: Positions = np.argsort(sample.codes, kind="stable")[None]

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
        u = blockwise(self.copula.hinv2, 2048, p.ravel(), np.sort(v).ravel())
        positions = np.argsort(np.reshape(u, p.shape))
        for start, stop in itertools.pairwise(self.bounds):
            positions[:, start:stop].sort()
        return positions

    def _tables(self, positions: Positions) -> SampleTables:
        count, rows = positions.shape
        group = self._category + len(self.pair.levels) * np.arange(count)[:, None]
        value = self._value[positions.ravel()]
        cells = Cells.merging(value, np.ones(len(value)), group.ravel(), np.full(count, rows))
        return SampleTables(cells, self._odds, self.sizes)

    def observed_loglik(self, params: Parameters) -> float:
        tables = self._tables(self.observed)
        logs = log_cells_of(tables, self.copula.definition, self.copula.rotation, params)
        return float(tables.cells.weight @ logs)

    def refit(self, positions: Positions) -> Refits:
        """The same family and rotation, by the same search as `fit`, as one chunk."""
        family = self.copula.definition
        turn = self.copula.rotation // 90
        count = len(positions)
        search = Search(self._tables(positions).chunk())
        search.run({family: one_turn(count, turn)})
        optima = fetch(search.optima[family])
        return Refits(
            np.asarray(optima.params[:count, turn, 0]),
            -self.pair.n * np.asarray(optima.value[:count, turn, 0]),
        )

    def conditional_cdfs(self, params: Parameters) -> Float[np.ndarray, "samples categories edges"]:
        """P(V <= edge | category), by the midpoint rule."""
        count = len(params)
        categories = len(self.pair.levels)
        # A table with every step of the grid in every category, whose weights give the cutpoints.
        grid = Cells(
            value=np.tile(np.arange(GRID), count * categories),
            weight=np.tile(np.repeat(self.pair.counts.astype(float), GRID), count),
            group_sizes=np.full(count * categories, GRID),
            categories=np.full(count, categories),
        )
        tables = SampleTables(grid, self._grid_odds, self.sizes)
        logs = log_cells_of(tables, self.copula.definition, self.copula.rotation, params)
        logs = logs.reshape(count, categories, GRID) - self._middles**2 / 2
        running = np.cumsum(np.exp(logs - logs.max(axis=2, keepdims=True)), axis=2)
        return np.pad(running / running[..., -1:], [(0, 0), (0, 0), (1, 0)])

    def transforms(
        self, positions: Positions, params: Parameters
    ) -> Float[np.ndarray, "samples rows"]:
        """P(V <= v_i | category of i) for each row, which increases within a category."""
        cdfs = self.conditional_cdfs(params)
        share, step = np.modf((self._score - self.edges[0]) / (self.edges[1] - self.edges[0]))
        sample = np.arange(len(positions))[:, None]
        left = step.astype(int)[positions]
        share = share[positions]
        return (
            cdfs[sample, self._category, left] * (1 - share)
            + cdfs[sample, self._category, left + 1] * share
        )

    def statistics(self, transforms: Floats) -> Float[np.ndarray, "samples categories"]:
        """The Anderson-Darling statistic of each category."""
        counts = self.pair.counts
        level = (np.arange(self.pair.n) - self.bounds[self._category] + 0.5) / counts[
            self._category
        ]
        held = np.clip(transforms, 1e-12, 1 - 1e-12)
        terms = level * np.log(held) + (1 - level) * np.log1p(-held)
        return -counts - 2 * np.add.reduceat(terms, self.bounds[:-1], axis=1)
