"""The one objective: minus the weighted sum of log cells, with its gradient and Fisher information.

Tables of any shape are cut into tiles of 16 cells and kept on the device in pages. A family
therefore compiles one kernel, which serves every model, sample, rotation and batch size.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.families.base import Family
from jaxcop.families.rotation import rotate
from jaxcop.numerics import runtime
from jaxcop.numerics.cells import GAUSS_NODES, Cells
from jaxcop.numerics.logspace import tiny
from jaxcop.numerics.ragged import offsets, ranges, run_starts
from jaxcop.numerics.unit import Interval, Unit

TILE = GAUSS_NODES
PAGE_TILES = 8192
_CELL_BLOCKS = 8


def call_shape(device: Any) -> tuple[int, int]:
    """Blocks in a call, and tiles in a block: of cache size on CPU, one large block elsewhere.

    A width that is a power of two would map the arrays of a block to the same lines of the cache.
    """
    return (64, 72) if device.platform == "cpu" else (1, 16384)


def cell_scores(family: Family, params: Any, rotation: Array, interval: Any, v: Any) -> list[Array]:
    """log cell, then its derivative in each parameter."""
    cell = Interval(Unit(*interval[:3]), Unit(*interval[3:6]), interval[6] > 0, interval[7] > 0)

    def log_cell(*values: Array) -> Array:
        return rotate(family, values, rotation).log_cell(cell, Unit(*v))

    def along(i: int) -> tuple[Array, Array]:
        # One direction at a time keeps the other tangents symbolic zeros. The repeated value is merged when compiled.
        return jax.jvp(
            lambda x: log_cell(*params[:i], x, *params[i + 1 :]),
            (params[i],),
            (jnp.ones_like(params[i]),),
        )

    if not len(params):
        return [log_cell()]
    (value, *_), scores = zip(*map(along, range(len(params))), strict=True)
    # On a bound that all but empties a cell, the true score is near 1 / cell, and its square overflows.
    most = float(jnp.finfo(value.dtype).max) ** 0.4
    return [value, *(jnp.clip(score, -most, most) for score in scores)]


def tile_kernel(family: Family, width: int, page: Any, work: Any) -> tuple[Array, Array]:
    """Sums over each tile, and the values of each cell, for the first `used` blocks of `jobs`.

    A job is a column: tile, rotation, then the parameters. A block is `width` jobs. The values of
    cells are only for calls that use at most _CELL_BLOCKS: more room would slow every call.
    """
    (v, weight, interval), ((jobs,), (used,)) = page, work
    size = len(jobs) - 2
    # Where 1 - h underflows, `log_difference` holds the log cell here.
    floor = math.log(tiny(weight))

    def sums(w: Array, value: Array, *scores: Array) -> list[Array]:
        terms = [(jnp.abs(value - floor) < 1e-4).astype(w.dtype), -value, *(-s for s in scores)]
        terms += [a * b for a, b in itertools.combinations_with_replacement(scores, 2)]
        return [jnp.ones(TILE, w.dtype) @ (w * term) for term in terms]

    def block(i: Array, results: Any) -> Any:
        tile, rotation, *params = lax.dynamic_slice_in_dim(jobs, i * width, width, 1)

        def fetch(table: Array) -> Array:
            return (
                table.at[tile.astype(jnp.int32)]
                .get(mode="promise_in_bounds", wrap_negative_indices=False)
                .T
            )

        cells = cell_scores(family, params, rotation, list(fetch(interval)), [*map(fetch, v)])
        return (
            lax.dynamic_update_index_in_dim(
                results[0], jnp.stack(sums(fetch(weight), *cells)), i, 0
            ),
            lax.dynamic_update_index_in_dim(results[1], jnp.stack(cells), i, 0),
        )

    blocks = jobs.shape[1] // width
    shapes = (
        (blocks, 2 + size * (size + 3) // 2, width),
        (min(blocks, _CELL_BLOCKS), size + 1, TILE, width),
    )
    return lax.fori_loop(0, used, block, tuple(jnp.zeros(shape, weight.dtype) for shape in shapes))


@functools.cache
def _symmetric(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its upper triangle, row by row."""
    index, (row, column) = np.zeros((size, size), int), np.triu_indices(size)
    index[row, column] = index[column, row] = np.arange(len(row))
    return index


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
        self._blocks, self._width = call_shape(self.devices[0])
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

    def _call(self, family: Family, page: int, jobs: np.ndarray, output: int) -> np.ndarray:
        """One output of `tile_kernel`, (rows, jobs), with the jobs shared out between the devices."""
        (rows, count), spread, width = jobs.shape, len(self.devices), self._width
        used = -(-count // (spread * width))
        work = np.empty((spread, rows, self._blocks * width), self.dtype)
        for device, own in enumerate(work[..., : used * width]):
            share = jobs[:, device * used * width :][:, : used * width]
            own[:, : share.shape[1]], own[:, share.shape[1] :] = share, jobs[:, :1]
        kernel = runtime.sharded(tile_kernel, (family, width), self.devices, fuse=True)
        result = np.asarray(
            kernel(self._pages[page], (work, np.full(spread, used, np.int32)))[output]
        )
        result = result.reshape(spread, len(result) // spread, -1, width)[:, :used]
        return result.transpose(2, 0, 1, 3).reshape(result.shape[2], -1)[:, :count]

    def _run(
        self,
        family: Family,
        table: np.ndarray,
        rotation: np.ndarray,
        params: np.ndarray,
        output: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One output of `tile_kernel` for every tile of every lane, the tiles, and their count in each lane."""
        counts = self._tile_bounds[table + 1] - self._tile_bounds[table]
        tiles = ranges(self._tile_bounds[table], counts)
        page, place = np.divmod(tiles, PAGE_TILES)
        jobs = np.vstack([place, np.repeat(np.vstack([rotation, params]), counts, axis=1)])
        order = np.argsort(page, kind="stable") if (page[1:] < page[:-1]).any() else None
        if order is not None:
            page, jobs = page[order], jobs[:, order]
        edges, most = [*run_starts(page).tolist(), len(page)], self._blocks
        step = len(self.devices) * self._width * (min(most, _CELL_BLOCKS) if output else most)
        parts = [
            self._call(family, page[start], jobs[:, start : min(start + step, end)], output)
            for begin, end in itertools.pairwise(edges)
            for start in range(begin, end, step)
        ]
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
        return Evaluation(sums[1], sums[2 : 2 + size], sums[2 + size + _symmetric(size)], sums[0])

    def by_cell(
        self, family: Family, table: np.ndarray, rotation: np.ndarray, params: np.ndarray
    ) -> np.ndarray:
        """`cell_scores` for the cells of each lane in turn: (1 + p, cells)."""
        values, tiles, _ = self._run(family, table, rotation, params, 1)
        return values.reshape(len(params) + 1, TILE, -1).transpose(0, 2, 1)[:, self._real[tiles]]
