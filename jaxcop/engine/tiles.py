"""The kernel of the objective: log cells and their scores, a tile of 16 cells at a time."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.engine.cells import GAUSS_NODES
from jaxcop.families.base import Family
from jaxcop.families.rotation import rotate
from jaxcop.numerics.logspace import tiny
from jaxcop.numerics.unit import Interval, Unit

TILE = GAUSS_NODES
CELL_BLOCKS = 12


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
    """Sums over each job, and the values of each cell, for the first `used` blocks of `jobs`.

    A job is a column: the first of `run` tiles, the rotation, then the parameters. A block is
    `width` jobs. The values of cells need runs of 1 and at most CELL_BLOCKS blocks: more room for
    them would slow every call.
    """
    (v, weight, interval), ((jobs,), ((used, run),)) = page, work
    size = len(jobs) - 2
    # Where 1 - h underflows, `log_difference` holds the log cell here.
    floor = math.log(tiny(weight))

    def sums(w: Array, value: Array, *scores: Array) -> list[Array]:
        terms = [(jnp.abs(value - floor) < 1e-4).astype(w.dtype), -value, *(-s for s in scores)]
        terms += [a * b for a, b in itertools.combinations_with_replacement(scores, 2)]
        return [jnp.ones(TILE, w.dtype) @ (w * term) for term in terms]

    def block(step: Array, results: Any) -> Any:
        i = lax.div(step, run)
        first, rotation, *params = lax.dynamic_slice_in_dim(jobs, i * width, width, 1)
        tile = first.astype(jnp.int32) + (step - i * run)

        def fetch(table: Array) -> Array:
            return table.at[tile].get(mode="promise_in_bounds", wrap_negative_indices=False).T

        cells = cell_scores(family, params, rotation, list(fetch(interval)), [*map(fetch, v)])
        total = jnp.where(step == i * run, 0, results[0]) + jnp.stack(sums(fetch(weight), *cells))
        return (
            total,
            lax.dynamic_update_slice_in_dim(results[1], total, i * width, 1),
            lax.dynamic_update_index_in_dim(results[2], jnp.stack(cells), i, 0),
        )

    rows, blocks = 2 + size * (size + 3) // 2, min(jobs.shape[1] // width, CELL_BLOCKS)
    shapes = (rows, width), (rows, jobs.shape[1]), (blocks, size + 1, TILE, width)
    empty = tuple(jnp.zeros(shape, weight.dtype) for shape in shapes)
    return lax.fori_loop(0, used * run, block, empty)[1:]
