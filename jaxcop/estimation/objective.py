"""The one objective: minus the weighted sum of log cells, with its gradient and Fisher information.

Tables of any shape are cut into tiles of 16 cells and kept on the device in pages. A family
therefore compiles one kernel, which serves every model, sample, rotation and batch size.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.families.base import Family
from jaxcop.families.rotation import rotate
from jaxcop.numerics import runtime
from jaxcop.numerics.cells import GAUSS_NODES, Cells
from jaxcop.numerics.ragged import offsets, ranges, run_starts
from jaxcop.numerics.unit import Interval, Unit

TILE = GAUSS_NODES
PAGE_TILES = 8192


def call_shape(device: Any) -> tuple[int, int]:
    """Blocks in a call, and tiles in a block: of cache size on CPU, one large block elsewhere."""
    return (32, 64) if device.platform == "cpu" else (1, 16384)


def cell_scores(family: Family, params: Any, rotation: Array, interval: Any, v: Any) -> list[Array]:
    """log cell, then its derivative in each parameter."""
    cell = Interval(Unit(*interval[:3]), Unit(*interval[3:6]), interval[6] > 0, interval[7] > 0)

    def log_cell(*values: Array) -> Array:
        return rotate(family, values, rotation).log_cell(cell, Unit(*v))

    values = tuple(params)
    if not values:
        return [log_cell()]
    value, linear = jax.linearize(log_cell, *values)
    directions = np.eye(len(values)).tolist()
    scores = (linear(*(jnp.full_like(values[0], x) for x in row)) for row in directions)
    # On a bound that all but empties a cell, the true score is near 1 / cell, and its square overflows.
    most = float(jnp.finfo(value.dtype).max) ** 0.4
    return [value, *(jnp.clip(score, -most, most) for score in scores)]


def _fenced(always: Array, function: Any, *operands: Any) -> Any:
    """function(*operands), compiled apart from what surrounds it.

    Fused with a gather or an update of a slice, the arithmetic would not vectorise on CPU and
    would be ten times slower. XLA drops an optimization barrier before it fuses; a branch stays.
    """
    traced = jax.jit(function)
    shapes = traced.eval_shape(*operands)
    return lax.cond(
        always,
        traced,
        lambda *_: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
        *operands,
    )


def tile_kernel(family: Family, page: Any, work: Any) -> tuple[Array, Array]:
    """Sums over each tile, and the values of each cell, for the first `used` blocks of `jobs`.

    A job is a column: tile, rotation, then the parameters.
    """
    (v, weight, interval), (jobs, used) = page, work
    blocks, rows, tiles = jobs.shape
    size = rows - 2
    # Where 1 - h underflows, `log_difference` holds the log cell just above the least float.
    floor = float(np.log(jnp.finfo(weight.dtype).tiny * 4))

    def sums(w: Array, value: Array, *scores: Array) -> list[Array]:
        terms = [(jnp.abs(value - floor) < 1e-4).astype(w.dtype), -value, *(-s for s in scores)]
        terms += [scores[min(i, j)] * scores[max(i, j)] for i in range(size) for j in range(size)]
        return [jnp.ones(TILE, w.dtype) @ (w * term) for term in terms]

    def block(i: Array, results: Any) -> Any:
        tile, rotation, *params = jobs[i]

        def fetch(table: Array) -> Array:
            return table.at[tile.astype(jnp.int32)].get(mode="promise_in_bounds").T

        operands = params, rotation, list(fetch(interval)), [fetch(field) for field in v]
        cells = _fenced(used[0] > 0, partial(cell_scores, family), *operands)
        return results[0].at[i].set(jnp.stack(sums(fetch(weight), *cells))), results[1].at[i].set(
            jnp.stack(cells)
        )

    shapes = (blocks, 2 + size + size * size, tiles), (blocks, size + 1, TILE, tiles)
    return lax.fori_loop(
        0, used[0], block, tuple(jnp.zeros(shape, weight.dtype) for shape in shapes)
    )


class Evaluation(NamedTuple):
    """Lanes last."""

    value: np.ndarray
    gradient: np.ndarray
    fisher: np.ndarray
    underflow: np.ndarray  # the weight of cells whose probability is below the range of a float


class Objective:
    """The objective on some tables. A lane is a table with a rotation and parameters."""

    def __init__(self, cells: Cells, dtype: Any = None) -> None:
        self.cells, self.dtype, self.devices = (
            cells,
            np.dtype(dtype or runtime.settings().precision),
            runtime.devices(),
        )
        group_tiles = -(-cells.group_sizes // TILE)
        group = np.repeat(np.arange(len(group_tiles)), group_tiles)
        bounds = offsets(cells.group_sizes)
        first = bounds[group] + TILE * ranges(np.zeros_like(group_tiles), group_tiles)
        slot, last = first[:, None] + np.arange(TILE), bounds[group + 1, None] - 1
        # Spare slots repeat the group's last cell, with no weight.
        self._real, slot = slot <= last, np.minimum(slot, last)
        self._tile_bounds = offsets(group_tiles)[offsets(cells.table_sizes)]
        fields = (
            tuple(field[slot] for field in cells.v),
            cells.weight[slot] * self._real,
            cells.interval.T[group],
        )

        def page(start: int, field: np.ndarray) -> np.ndarray:
            part = field[start : start + PAGE_TILES]
            padded = np.zeros((PAGE_TILES, field.shape[1]), self.dtype)
            padded[: len(part)] = part
            return padded

        self._pages = [
            runtime.replicate(jax.tree.map(lambda field, s=start: page(s, field), fields))
            for start in range(0, len(group), PAGE_TILES)
        ]

    def _run(
        self,
        family: Family,
        table: np.ndarray,
        rotation: np.ndarray,
        params: np.ndarray,
        output: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One output of `tile_kernel` for every tile of every lane, the tiles, and their count in each lane."""
        counts = np.diff(self._tile_bounds)[table]
        tiles = ranges(self._tile_bounds[table], counts)
        page, place = np.divmod(tiles, PAGE_TILES)
        jobs = np.vstack([place, np.repeat(np.vstack([rotation, params]), counts, axis=1)])
        order = np.argsort(page, kind="stable") if (page[1:] < page[:-1]).any() else None
        if order is not None:
            page, jobs = page[order], jobs[:, order]
        kernel, spread = runtime.sharded(tile_kernel, (family,), self.devices), len(self.devices)
        blocks, width = call_shape(self.devices[0])
        parts, edges = [], [*run_starts(page).tolist(), len(page)]
        for begin, end in itertools.pairwise(edges):
            for start in range(begin, end, spread * blocks * width):
                count = min(end - start, spread * blocks * width)
                used = -(-count // (spread * width))
                batch = np.empty((len(jobs), spread * used * width), self.dtype)
                batch[:, :count], batch[:, count:] = (
                    jobs[:, start : start + count],
                    jobs[:, start, None],
                )
                work = np.zeros((spread, blocks, len(jobs), width), self.dtype)
                work[:, :used] = batch.reshape(len(jobs), spread, used, width).transpose(1, 2, 0, 3)
                result = kernel(
                    self._pages[page[start]],
                    (work.reshape(-1, len(jobs), width), np.full(spread, used, np.int32)),
                )
                result = np.asarray(result[output])
                result = result.reshape(spread, blocks, -1, width)[:, :used].transpose(2, 0, 1, 3)
                parts.append(result.reshape(len(result), -1)[:, :count])
        joined = np.concatenate(parts, axis=1, dtype=np.float64)
        if order is not None:
            joined[:, order] = joined.copy()
        return joined, tiles, counts

    def __call__(
        self, family: Family, table: np.ndarray, rotation: np.ndarray, params: np.ndarray
    ) -> Evaluation:
        """`params` has shape (p, lanes)."""
        sums, _, counts = self._run(family, table, rotation, params, 0)
        sums, size = np.add.reduceat(sums, offsets(counts)[:-1], axis=1), len(params)
        return Evaluation(
            sums[1], sums[2 : 2 + size], sums[2 + size :].reshape(size, size, len(table)), sums[0]
        )

    def by_cell(
        self, family: Family, table: np.ndarray, rotation: np.ndarray, params: np.ndarray
    ) -> np.ndarray:
        """`cell_scores` for the cells of each lane in turn: (1 + p, cells)."""
        values, tiles, _ = self._run(family, table, rotation, params, 1)
        return values.reshape(len(params) + 1, TILE, -1).transpose(0, 2, 1)[:, self._real[tiles]]
