"""Standard errors that allow for estimated margins and for a family that is wrong.

The estimate solves mean(score) = 0. A row moves that mean in three ways: by its own score, by
shifting the cutpoints, and by shifting the margin of Y. The variance of the sum, between inverse
Hessians, is the sandwich. Slopes of the score are differences, so no new kernel is compiled.
"""

from collections.abc import Sequence

import numpy as np

from jaxcop.engine.cells import Cells, units_of_scores
from jaxcop.engine.descent import Fits, from_search, search_box, search_slopes, to_search
from jaxcop.engine.objective import Objective
from jaxcop.families.base import Family
from jaxcop.fitting.margins import Margin
from jaxcop.numerics.ragged import offsets, ranges, run_starts


def _density(score: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * score**2) / np.sqrt(2 * np.pi)


def _later_sums(values: np.ndarray, lane: np.ndarray) -> np.ndarray:
    """The sum of each entry and those after it in its lane. Lanes are scaled first, so that a
    large one cannot drown its neighbours in the running sum."""
    starts = run_starts(lane)
    sizes = np.diff(starts, append=len(lane))
    scale = np.repeat(np.maximum.reduceat(np.abs(values), starts, axis=1) + 1e-300, sizes, axis=1)
    scaled = np.nan_to_num(values / scale)
    running = np.cumsum(scaled, axis=1)
    return (np.repeat(running[:, starts + sizes - 1], sizes, axis=1) - running + scaled) * scale


class Sandwich:
    """`margins` is None for ranks; otherwise its arrays run over the cells of each table."""

    def __init__(self, cells: Cells, n: np.ndarray, margins: Sequence[Margin] | None) -> None:
        self.cells, self.n, self.margins = cells, n, margins
        self.step = 1e-6

        def moved(end: int) -> Cells:
            interval = cells.interval.copy()
            interval[end : end + 3] = units_of_scores(interval[end + 2] + self.step)
            return cells._replace(interval=interval)

        shifted_v = cells._replace(v=units_of_scores(cells.v[2] + self.step))
        self.objective = Objective(Cells.join([cells, shifted_v, moved(0), moved(3)]), np.float64)
        table = np.repeat(np.arange(len(n)), cells.cell_counts)
        self.by_score = np.lexsort((cells.v[2], table))

    def standard_errors(self, family: Family, fits: Fits) -> np.ndarray:
        """(p, lanes), for interior optima. NaN where the Hessian is not positive definite."""
        cells, size, tables = self.cells, len(fits.params), len(self.n)
        counts, groups = cells.cell_counts[fits.table], cells.table_sizes[fits.table]
        cell = ranges(offsets(cells.cell_counts)[fits.table], counts)
        group = ranges(offsets(cells.table_sizes)[fits.table], groups)
        lane, weight, starts = (
            np.repeat(np.arange(len(counts)), counts),
            cells.weight[cell],
            offsets(counts)[:-1],
        )

        variants = (fits.table + tables * np.arange(4)[:, None]).ravel()
        found = self.objective.by_cell(
            family, variants, np.tile(fits.rotation, 4), np.tile(fits.params, 4)
        )
        scores, *shifted = np.split(found[1:], 4, axis=1)
        by_v, by_lower, by_upper = ((other - scores) * (weight / self.step) for other in shifted)

        # A row in category j raises the cutpoints from j on.
        group_starts = offsets(cells.group_sizes[group])[:-1]
        lower, upper = (
            np.add.reduceat(x, group_starts, axis=1) / _density(cells.interval[row, group])
            for x, row in ((by_lower, 2), (by_upper, 5))
        )
        by_cut = _later_sums(lower + upper, lane[group_starts]) - lower
        influence = (
            scores
            + np.repeat(by_cut, cells.group_sizes[group], axis=1)
            + self._margin_term(by_v, cell, lane, fits.table)
        )
        influence -= np.add.reduceat(influence * weight, starts, axis=1)[:, lane]
        variance = np.add.reduceat(influence * influence[:, None] * weight, starts, axis=2).T

        hessian = self._hessian(family, fits, -np.add.reduceat(scores * weight, starts, axis=1))
        slopes = search_slopes(family, fits.params).T
        outer = slopes[:, None] * slopes[:, :, None]
        hessian = np.nan_to_num(hessian * outer)
        definite = np.linalg.eigvalsh(hessian)[:, 0] > 1e-12
        inverse = np.linalg.inv(np.where(definite[:, None, None], hessian, np.eye(size)))
        spread = (
            np.einsum("lij,ljk,lik->li", inverse, variance * outer, inverse)
            / self.n[fits.table, None]
        )
        return np.where(definite[:, None], np.sqrt(np.abs(spread)) * slopes, np.nan).T

    def _margin_term(
        self, by_v: np.ndarray, cell: np.ndarray, lane: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        if self.margins is not None:
            parts = np.split(by_v, run_starts(lane)[1:], axis=1)
            chosen = [self.margins[i] for i in table]
            return np.hstack(
                [
                    (part @ np.transpose(m.score_slopes)) @ m.influence
                    for part, m in zip(parts, chosen, strict=True)
                ]
            )
        # A row raises the rank of every larger y by 1, and of an equal one by 1/2.
        order = self.by_score[cell] - cell + np.arange(len(cell))
        score = self.cells.v[2, cell[order]]
        ties = run_starts(lane, score)
        pull = np.add.reduceat(by_v[:, order] / _density(score), ties, axis=1)
        term = np.empty_like(by_v)
        term[:, order] = np.repeat(
            _later_sums(pull, lane[ties]) - pull / 2, np.diff(ties, append=len(cell)), axis=1
        )
        return term

    def _hessian(self, family: Family, fits: Fits, gradient: np.ndarray) -> np.ndarray:
        """(lanes, p, p), stepping toward the middle of the box."""
        point, columns = to_search(family, fits.params), []
        steps = np.where(point < search_box(family).mean(0)[:, None], self.step, -self.step)
        for i, unit in enumerate(np.eye(len(point))):
            params = np.where(unit[:, None] > 0, from_search(family, point + steps), fits.params)
            change = self.objective(family, fits.table, fits.rotation, params).gradient - gradient
            with np.errstate(divide="ignore", invalid="ignore"):
                columns.append(change / (params[i] - fits.params[i]))
        hessian = np.array(columns).T
        return (hessian + hessian.transpose(0, 2, 1)) / 2
