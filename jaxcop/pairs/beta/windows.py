"""The empirical beta copula and its derivatives at a point, in O(sqrt n) operations.

Each row of the sample gives the product of two factors, one for u and one for v. A factor is the
beta CDF of the row's rank, or the beta density if the copula is differentiated in that variable.
Only a window of ranks needs computing (see `ranks`). Below it a CDF is 1, above it a CDF is
0, and on both sides a density is 0.

An evaluation is cut into blocks that suit the device.
A block is the points and data sets that are computed together. A CPU is quickest when a block stays
in its cache. An accelerator needs large blocks to keep its many threads busy.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxcop.numerics.logspace import at_least, tiny
from jaxcop.pairs.beta.ranks import ROW_LENGTH, RankTables, WindowLayout, window_layout
from jaxcop.runtime import devices as runtime
from jaxcop.runtime.arrays import inside_trace
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.threads import even_chunks, map_chunks


class Derivative(NamedTuple):
    """The variables in which the copula is differentiated: neither for the CDF, both for the pdf."""

    in_u: bool
    in_v: bool


class _Window(NamedTuple):
    """The factors of consecutive ranks, of which the first is `start`."""

    start: Int[Array, ""]
    factors: Float[Array, "width"]


def point_kernel(
    layout: WindowLayout,
    derivative: Derivative,
    sets_per_block: int,
    n: ArrayLike,
    tables: RankTables,
    points: Float[Array, "blocks points 2"],
) -> Float[Array, "blocks sets points"]:
    """Evaluate the copula of every data set, each of n rows, at every point (u, v).

    The points of one block are computed together, for `sets_per_block` data sets at a time. All
    else runs in sequence, which bounds the memory.
    """
    batch_size = sets_per_block if sets_per_block > 1 else None

    def for_block(block: Float[Array, "points 2"]) -> Float[Array, "sets points"]:
        def for_data_set(own_tables: RankTables) -> Float[Array, "points"]:
            return jax.vmap(lambda point: _at_point(layout, n, derivative, own_tables, point))(
                block
            )

        return lax.map(for_data_set, tables, batch_size=batch_size)

    return lax.map(for_block, points)


def _at_point(
    layout: WindowLayout,
    n: ArrayLike,
    derivative: Derivative,
    tables: RankTables,
    point: Float[Array, "2"],
) -> Float[Array, ""]:
    """Average the rows' products, for one data set. A point outside the unit square gives NaN."""
    spacing, width = layout.spacing, layout.width
    n = jnp.asarray(n, point.dtype)
    u, v = point
    log_choose = jnp.asarray(tables.log_choose)
    u_window = _window(layout, n, log_choose, u, density=derivative.in_u)
    v_window = _window(layout, n, log_choose, v, density=derivative.in_v)
    v_factor_below = 0.0 if derivative.in_v else 1.0

    # The rows whose first rank is in the window of u.
    second_ranks = lax.dynamic_slice(tables.partner_of_first, (u_window.start,), (width,))
    total = jnp.sum(u_window.factors * _factors_of(second_ranks, v_window, v_factor_below))

    # The rows whose first rank is below that window. Their factor for u is 1, unless it is a density.
    if not derivative.in_u:
        first_ranks = lax.dynamic_slice(tables.partner_of_second, (v_window.start,), (width,))
        total += jnp.sum(jnp.where(first_ranks < u_window.start, v_window.factors, 0))
        below_both = tables.below[u_window.start // spacing, v_window.start // spacing]
        total += v_factor_below * below_both

    in_square = ((point >= 0) & (point <= 1)).all()
    return jnp.where(in_square, total / n, jnp.nan)


def _factors_of(
    ranks: Int[Array, "rows"], window: _Window, factor_below: float
) -> Float[Array, "rows"]:
    """Look up the factor of each rank, which may lie below the window, in it or above it."""
    place = ranks - window.start
    inside = window.factors.at[place].get(mode="clip", wrap_negative_indices=False)
    inside_or_above = jnp.where(place < len(window.factors), inside, 0)
    return jnp.where(place < 0, factor_below, inside_or_above)


def _window(
    layout: WindowLayout,
    n: Array,
    log_choose: Float[Array, "ranks"],
    u: Float[Array, ""],
    density: bool,
) -> _Window:
    """Compute the beta CDF at u, or with `density` the beta density, for each rank near n u.

    With B distributed as Binomial(n, u), the CDF for rank r is P(B >= r), and the density is
    r P(B = r) / u.
    """
    _, reach, spacing, width = layout
    lowest_rank = jnp.maximum(lax.stop_gradient(n * u).astype(jnp.int32) - reach, 0)
    start = lowest_rank // spacing * spacing

    # The floor keeps the log of the odds finite at 0 and 1, with room for its derivatives.
    floor = tiny(u) ** 0.3
    complement = at_least(1 - u, floor)
    u = at_least(u, floor)

    # Masses are taken relative to that of the central rank, so that none overflows.
    centre = jnp.round(lax.stop_gradient(n * u)).astype(jnp.int32)
    offset = (start - centre).astype(u.dtype) + jnp.arange(width, dtype=u.dtype)
    log_choose_ratio = lax.dynamic_slice(log_choose, (start,), (width,)) - log_choose[centre]
    mass = jnp.exp(log_choose_ratio + offset * jnp.log(u / complement))
    if density:
        return _Window(start, mass * (offset + centre) / (u * mass.sum()))
    return _Window(start, _upper_tails(mass))


def _upper_tails(mass: Float[Array, "width"]) -> Float[Array, "width"]:
    """Return the share of the total mass that lies at or after each position.

    The sums are taken within short rows and then across the rows, both as products with triangles
    of ones. XLA does these far faster than a cumulative sum.
    """
    rows = mass.reshape(-1, ROW_LENGTH)
    rest_of_row = _full_precision_product(rows, jnp.tri(ROW_LENGTH, dtype=mass.dtype))
    row_totals = rest_of_row[:, 0]
    later_rows = _full_precision_product(row_totals, jnp.tri(len(rows), k=-1, dtype=mass.dtype))
    tails = rest_of_row + later_rows[:, None]
    return (tails * (1 / row_totals.sum())).ravel()


def _full_precision_product(left: Array, right: Array) -> Array:
    # By default a GPU multiplies float32 matrices in TF32, which keeps only three digits.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


_CPU_POINTS = 32
# The most blocks in a call, so that threads can share the calls and few shapes are compiled.
_MOST_BLOCKS = 16
# The working memory that one block may take on an accelerator.
_MEMORY_BUDGET = 256 * 2**20
# A point of one data set needs about eight float64 arrays as wide as a window.
_BYTES_PER_RANK = 8 * 8

_kernel = kernel(static=3, fuse=True)(point_kernel)


class BlockShape(NamedTuple):
    """How many points, and how many data sets, are computed together."""

    points: int
    data_sets: int


def block_shape(n: int, point_count: int, set_count: int) -> BlockShape:
    """Choose the block with which a device evaluates `set_count` data sets at `point_count` points.

    On an accelerator the block takes as many points as the memory budget allows for data sets of n
    rows, and then as many data sets. The number of points is a power of 2, so that few shapes are
    compiled, and at most half of a block is padding unless the work is tiny.
    """
    if not runtime.wide_blocks():
        return BlockShape(points=_CPU_POINTS, data_sets=1)

    capacity = max(1, _MEMORY_BUDGET // (_BYTES_PER_RANK * window_layout(n).width))
    # All work that is smaller than a CPU's block shares one compiled shape.
    fewest_points = math.ceil(_CPU_POINTS / set_count)
    wanted_points = _power_of_two_above(max(point_count, fewest_points))
    points = min(wanted_points, _power_of_two_below(capacity))

    # The data sets are shared evenly between the passes, so that the last is not nearly empty.
    passes = math.ceil(set_count / (capacity // points))
    return BlockShape(points, data_sets=math.ceil(set_count / passes))


def evaluate_in_blocks(
    n: int, derivative: Derivative, tables: RankTables, u: Array, v: Array
) -> Float[Array | np.ndarray, "sets points"]:
    """Evaluate each data set's copula at the points (u, v), which are broadcast and flattened."""
    traced = inside_trace((tables, u, v))
    # NumPy arranges concrete points, because JAX would compile each step for each new shape.
    xp = jnp if traced else np
    points = xp.stack(xp.broadcast_arrays(u, v), axis=-1).reshape(-1, 2)
    set_count = len(tables.below)
    # Each device gets an equal share of the points. A trace decides for itself where it runs.
    shares = 1 if traced else len(runtime.devices())
    share = math.ceil(len(points) / shares)
    block = block_shape(n, share, set_count)
    count = max(1, math.ceil(share / block.points))
    if not traced:
        count = min(_power_of_two_above(count), _MOST_BLOCKS)
    calls = max(1, math.ceil(len(points) / (count * block.points)))
    padded = xp.pad(points, [(0, calls * count * block.points - len(points)), (0, 0)])
    blocks = padded.reshape(calls, count, block.points, 2)
    shared = window_layout(n), derivative, block.data_sets, np.int32(n)

    def of_run(run: np.ndarray) -> list[Array]:
        on_device = jax.device_put(tables, runtime.current_device())
        return runtime.fetch([_kernel(*shared, on_device, own) for own in run])

    values: Array | np.ndarray
    if traced:
        values = point_kernel(*shared, tables, blocks[0])
    else:
        runs = map_chunks(of_run, [blocks[part] for part in even_chunks(calls, calls)])
        values = np.concatenate([own for run in runs for own in run])
    return values.transpose(1, 0, 2).reshape(set_count, -1)[:, : len(points)]


def _power_of_two_above(count: int) -> int:
    """Return the least of 1, 2, 4, ... that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()


def _power_of_two_below(count: int) -> int:
    """Return the greatest of 1, 2, 4, ... that is at most `count`, which must be positive."""
    return 1 << (count.bit_length() - 1)
