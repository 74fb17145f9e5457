"""Samples with the margins of a given pair, and their conditional probability transforms.

A sample is held as `positions`: the place of each row in sorted y, grouped by category. Counts and
ties are those of the pair, so replicates differ only in which places each category takes.
"""

import numpy as np

from jaxcop.engine.cells import Cells, units_of_masses, units_of_scores
from jaxcop.engine.descent import Fits
from jaxcop.engine.objective import Objective
from jaxcop.engine.search import Search
from jaxcop.families.copula import Copula
from jaxcop.fitting.likelihood import SMALL_SAMPLE, tolerance_for
from jaxcop.fitting.pair import Pair, rank_masses
from jaxcop.numerics.ragged import offsets, run_starts
from jaxcop.runtime.devices import blockwise

_GRID = 256


class Resampler:
    def __init__(self, pair: Pair, copula: Copula) -> None:
        self.pair, self.copula, self.bounds = pair, copula, offsets(pair.counts)
        self.category = np.repeat(np.arange(len(pair.levels)), pair.counts)
        self.place = np.sort(pair.distinct[2])
        self.v = units_of_masses(*rank_masses(pair))[:, self.place]
        self.observed = np.argsort(pair.codes[np.argsort(pair.y)], kind="stable")[None]

        reach = np.sqrt(2 * np.log(pair.n)) + 2
        self.edges = np.linspace(-reach, reach, _GRID + 1)
        self.middles = (self.edges[1:] + self.edges[:-1]) / 2
        count = len(pair.levels)
        grid = np.tile(units_of_scores(self.middles), count), np.repeat(pair.counts / _GRID, _GRID)
        self.grid = Objective(
            Cells.from_categories(*grid, np.full(count, _GRID), np.array([count])), np.float64
        )

    def simulate(self, seeds: list[np.random.SeedSequence]) -> np.ndarray:
        """Draw from the copula, then rank both variables. One seed a replicate."""
        p, v = np.stack(
            [np.random.default_rng(seed).random((2, self.pair.n)) for seed in seeds], axis=1
        )
        u = blockwise(self.copula.hinv2, 2048, p.ravel(), np.sort(v).ravel()).reshape(p.shape)
        positions = np.argsort(u)
        for start, stop in zip(self.bounds[:-1], self.bounds[1:], strict=True):
            positions[:, start:stop].sort()
        return positions

    def cells(self, positions: np.ndarray) -> Cells:
        count = len(self.pair.levels)
        group = (self.category + count * np.arange(len(positions))[:, None]).ravel()
        flat = positions.ravel()
        first = run_starts(group, self.place[flat])
        weight = np.diff(first, append=len(flat)).astype(float)
        return Cells.from_categories(
            self.v[:, flat[first]],
            weight,
            np.bincount(group[first]),
            np.full(len(positions), count),
        )

    def refit(self, positions: np.ndarray) -> Fits:
        """The same family and rotation, by the same search as `fit`, as one batch."""
        family, count = self.copula.definition, len(positions)
        search = Search(
            self.cells(positions),
            tolerance_for(np.full(count, self.pair.n)),
            small=self.pair.n < SMALL_SAMPLE,
        )
        return search.run(
            {family: np.tile(np.arange(4) == self.copula.rotation // 90, (count, 1))}
        )[family]

    def conditional_cdfs(self, params: np.ndarray) -> np.ndarray:
        """(samples, categories, edges): P(V <= edge | category), by the midpoint rule."""
        count = params.shape[1]
        lanes = np.zeros(count, int), np.full(count, self.copula.rotation), params
        logs = (
            self.grid.by_cell(self.copula.definition, *lanes)[0].reshape(count, -1, _GRID)
            - self.middles**2 / 2
        )
        running = np.cumsum(np.exp(logs - logs.max(2, keepdims=True)), axis=2)
        return np.pad(running / running[..., -1:], [(0, 0), (0, 0), (1, 0)])

    def transforms(self, positions: np.ndarray, params: np.ndarray) -> np.ndarray:
        """P(V <= v_i | category of i) for each row: increasing within a category."""
        cdfs = self.conditional_cdfs(params)
        share, step = np.modf((self.v[2] - self.edges[0]) / (self.edges[1] - self.edges[0]))
        index = np.arange(len(positions))[:, None], self.category
        left, share = step.astype(int)[positions], share[positions]
        return cdfs[*index, left] * (1 - share) + cdfs[*index, left + 1] * share

    def statistics(self, transforms: np.ndarray) -> np.ndarray:
        """(samples, categories): Anderson-Darling."""
        counts = self.pair.counts
        level = (np.arange(self.pair.n) - self.bounds[self.category] + 0.5) / counts[self.category]
        t = np.clip(transforms, 1e-12, 1 - 1e-12)
        terms = level * np.log(t) + (1 - level) * np.log1p(-t)
        return -counts - 2 * np.add.reduceat(terms, self.bounds[:-1], axis=1)
