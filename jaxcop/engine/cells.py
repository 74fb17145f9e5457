"""Tables of weighted cells: what a model gives by quadrature and a sample by its rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcop.numerics.ragged import gauss_rules, offsets, ranges, run_starts
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.cache import BlockKernel
from jaxcop.runtime.devices import blockwise, even_chunks, parallel_map

GAUSS_NODES = 16


@BlockKernel
def _from_logs(log_p: Any, log_q: Any) -> Any:
    return jax.numpy.stack(Unit.from_logs(log_p, log_q))


@BlockKernel
def _from_scores(score: Any) -> Any:
    return jax.numpy.stack(Unit.from_score(score))


def units_of_masses(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The fields of Unit, (3, n), for p = below / (below + above)."""
    odds = np.maximum(above, 1e-290) / np.maximum(below, 1e-290)
    return blockwise(_from_logs, 4096, -np.log1p(odds), -np.log1p(1 / odds))


def units_of_scores(score: np.ndarray) -> np.ndarray:
    return blockwise(_from_scores, 4096, score)


def _centred_rules(
    score: np.ndarray, weight: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss rules in asinh of each run's standardised score, which spend few nodes on thin tails."""
    starts = offsets(sizes)[:-1]
    mass = np.add.reduceat(weight, starts)
    centre = np.add.reduceat(weight * score, starts) / mass
    offset = score - np.repeat(centre, sizes)
    width = 1.5 * np.sqrt(np.add.reduceat(weight * offset**2, starts) / mass) + 1e-9
    nodes, masses = gauss_rules(
        np.arcsinh(offset / np.repeat(width, sizes)), weight, sizes, GAUSS_NODES
    )
    return centre[:, None] + width[:, None] * np.sinh(nodes), masses


def _rules_in_parts(score: np.ndarray, weight: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`_centred_rules` on every core, a few runs at a time so that they stay in the cache."""
    bounds, at_once = offsets(sizes), max(1, len(sizes) * 2**15 // len(score))

    def rules(runs: slice) -> tuple[np.ndarray, np.ndarray]:
        own = slice(bounds[runs.start], bounds[runs.stop])
        return _centred_rules(score[own], weight[own], sizes[runs])

    return np.concatenate(parallel_map(rules, even_chunks(len(sizes), at_once, len(sizes))), axis=1)


class Cells(NamedTuple):
    """Many tables, end to end. A table is a run of groups; a group is a run of cells that share
    an interval of u. The weights of a table sum to 1."""

    v: np.ndarray  # (3, cells): the fields of Unit, increasing within a group
    weight: np.ndarray  # (cells,)
    interval: np.ndarray  # (8, groups): the fields of Interval
    group_sizes: np.ndarray  # (groups,): cells in each
    table_sizes: np.ndarray  # (tables,): groups in each

    @staticmethod
    def from_categories(
        v: np.ndarray, weight: np.ndarray, group_sizes: np.ndarray, table_sizes: np.ndarray
    ) -> "Cells":
        """Each group is a category, in order; the cutpoints are the cumulative weights."""
        mass = np.zeros((len(table_sizes), table_sizes.max() + 2))
        table = np.repeat(np.arange(len(table_sizes)), table_sizes)
        place = ranges(np.ones_like(table_sizes), table_sizes)
        mass[table, place] = np.add.reduceat(weight, offsets(group_sizes)[:-1])
        below, above = mass.cumsum(1), mass[:, ::-1].cumsum(1)[:, ::-1]
        first, last = place == 1, place == table_sizes[table]
        # An end at 0 or 1 borrows the other end as its stand-in.
        ends = [
            units_of_masses(below[table, j], above[table, j + 1])
            for j in (place - ~first, place - last)
        ]
        total = np.repeat(below[table, -1], group_sizes)
        return Cells(v, weight / total, np.vstack([*ends, first, last]), group_sizes, table_sizes)

    @staticmethod
    def join(parts: Sequence["Cells"]) -> "Cells":
        return Cells(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))

    @property
    def cell_counts(self) -> np.ndarray:
        """The number of cells in each table."""
        return np.add.reduceat(self.group_sizes, offsets(self.table_sizes)[:-1])

    def take(self, tables: np.ndarray) -> "Cells":
        groups = ranges(offsets(self.table_sizes)[tables], self.table_sizes[tables])
        cells = ranges(offsets(self.group_sizes)[groups], self.group_sizes[groups])
        return Cells(
            self.v[:, cells],
            self.weight[cells],
            self.interval[:, groups],
            self.group_sizes[groups],
            self.table_sizes[tables],
        )

    def compressed(self, panels: np.ndarray) -> "Cells":
        """Each group cut into its table's number of panels, equal in normal score, and each
        panel replaced by the Gauss rule of its own weights. Short panels stay as they are."""
        score, starts = self.v[2], offsets(self.group_sizes)[:-1]
        group = np.repeat(np.arange(len(starts)), self.group_sizes)
        low = np.minimum.reduceat(score, starts)
        width = np.maximum.reduceat(score, starts) - low + 1e-9
        panel = (
            (score - low[group]) * (np.repeat(panels, self.table_sizes) / width)[group]
        ).astype(int)
        first = run_starts(group, panel)
        sizes = np.diff(first, append=len(score))
        long, kept = sizes > GAUSS_NODES, np.minimum(sizes, GAUSS_NODES)
        index = ranges(first, kept)
        v, weight = self.v[:, index], self.weight[index]
        if long.any():
            rows, replaced = np.repeat(long, sizes), np.repeat(long, kept)
            nodes, masses = _rules_in_parts(score[rows], self.weight[rows] + 1e-300, sizes[long])
            v[:, replaced], weight[replaced] = units_of_scores(nodes.ravel()), masses.ravel()
        group_sizes = np.bincount(group[first], kept).astype(np.int64)
        return Cells(v, weight, self.interval, group_sizes, self.table_sizes)
