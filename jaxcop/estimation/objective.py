"""The one objective: minus the weighted sum of log cells, with its gradient and Fisher information.

Tables of any shape are cut into tiles of 16 cells and kept on the device in pages. A family
therefore compiles one kernel, which serves every model, sample, rotation and batch size.
"""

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
    return (16, 128) if device.platform == "cpu" else (1, 16384)


def cell_scores(family: Family, params: Array, rotation: Array, interval: Array, v: Array) -> Array:
    """log cell and its derivative in each parameter, stacked on a new first axis."""
    cell = Interval(Unit(*interval[:3]), Unit(*interval[3:6]), interval[6] > 0, interval[7] > 0)

    def log_cell(*values: Array) -> Array:
        return rotate(family, values, rotation).log_cell(cell, Unit(*v))

    values = tuple(params)
    if not values:
        return log_cell()[None]
    value, linear = jax.linearize(log_cell, *values)
    directions = np.eye(len(values)).tolist()
    slopes = [linear(*(jnp.full_like(values[0], x) for x in row)) for row in directions]
    return jnp.stack([value, *slopes])


def tile_kernel(family: Family, page: Any, work: Any) -> tuple[Array, Array]:
    """Sums over each tile, and the values of each cell, for the first `used` blocks of `jobs`.

    A job is a column: tile, rotation, then the parameters.
    """
    (v, weight, interval), (jobs, used) = page, work
    blocks, rows, tiles = jobs.shape
    size = rows - 2

    def block(i: Array, results: Any) -> Any:
        tile, rotation = jobs[i, 0].astype(jnp.int32), jobs[i, 1]

        def fetch(table: Array) -> Array:
            return table.at[tile].get(mode="promise_in_bounds").T

        cells = cell_scores(
            family, jobs[i, 2:], rotation, fetch(interval), jnp.stack([fetch(field) for field in v])
        )
        return results[0].at[i].set(cells), results[1].at[i].set(fetch(weight))

    empty = (
        jnp.zeros((blocks, size + 1, TILE, tiles), weight.dtype),
        jnp.zeros((blocks, TILE, tiles), weight.dtype),
    )
    cells, w = lax.fori_loop(0, used[0], block, empty)
    value, scores = cells[:, 0], [cells[:, 1 + i] for i in range(size)]
    # Where 1 - h underflows, `log_difference` holds the log cell just above the least float.
    floor = float(np.log(jnp.finfo(w.dtype).tiny * 4))
    terms = [(jnp.abs(value - floor) < 1e-4).astype(w.dtype), -value, *(-s for s in scores)]
    terms += [scores[min(i, j)] * scores[max(i, j)] for i in range(size) for j in range(size)]
    return jnp.stack(
        [sum(w[:, k] * term[:, k] for k in range(TILE)) for term in terms], axis=1
    ), cells


class Evaluation(NamedTuple):
    """Lanes last."""

    value: np.ndarray
    gradient: np.ndarray
    fisher: np.ndarray
    underflow: np.ndarray  # the weight of cells whose probability is below the range of a float


class Objective:
    """The objective on some tables. A lane is a table with a rotation and parameters."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.dtype, self.devices = (
            cells,
            np.dtype(runtime.settings().precision),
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
        for begin, end in zip(edges, edges[1:]):  # noqa: B905, RUF007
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
