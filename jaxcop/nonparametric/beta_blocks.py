"""Cut an evaluation of the empirical beta copula into blocks that suit the device.

A block is the points and data sets that are computed together. A CPU is quickest when a block stays
in its cache. An accelerator needs large blocks to keep its many threads busy.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.nonparametric.beta_kernel import Derivative, point_kernel
from jaxcop.nonparametric.beta_tables import RankTables, window_layout
from jaxcop.runtime import devices as runtime
from jaxcop.runtime.arrays import inside_trace
from jaxcop.runtime.kernels import kernel

_CPU_POINTS = 32
# The working memory that one block may take on an accelerator.
_MEMORY_BUDGET = 256 * 2**20
# A point of one data set needs about eight float64 arrays as wide as a window.
_BYTES_PER_RANK = 8 * 8

_compiled_kernel = kernel(static=3)(point_kernel)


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
    if inside_trace((tables, u, v)):
        traced_points = jnp.stack(jnp.broadcast_arrays(u, v), axis=-1)
        return _within_trace(n, derivative, tables, traced_points.reshape(-1, 2))
    # NumPy arranges concrete points, because JAX would compile each step for each new shape.
    points = np.stack(np.broadcast_arrays(u, v), axis=-1)
    return _on_devices(n, derivative, tables, points.reshape(-1, 2))


def _within_trace(
    n: int, derivative: Derivative, tables: RankTables, points: Float[Array, "points 2"]
) -> Float[Array, "sets points"]:
    """Add the kernel to the caller's trace, which decides where it runs and when it is compiled."""
    set_count = len(tables.below)
    block = block_shape(n, len(points), set_count)
    block_count = max(1, math.ceil(len(points) / block.points))

    padded = jnp.pad(points, [(0, block_count * block.points - len(points)), (0, 0)])
    blocks = padded.reshape(block_count, block.points, 2)
    values = point_kernel(n, derivative, block.data_sets, tables, blocks)
    return values.transpose(1, 0, 2).reshape(set_count, -1)[:, : len(points)]


def _on_devices(
    n: int, derivative: Derivative, tables: RankTables, points: Float[np.ndarray, "points 2"]
) -> Float[np.ndarray, "sets points"]:
    """Run the compiled kernel, with an equal share of the points on each of the chosen devices."""
    devices = runtime.devices()
    set_count = len(tables.below)
    points_per_device = math.ceil(len(points) / len(devices))
    block = block_shape(n, points_per_device, set_count)
    # The number of blocks is also rounded up to a power of 2, so that few shapes are compiled.
    blocks_per_device = _power_of_two_above(math.ceil(points_per_device / block.points))
    block_count = len(devices) * blocks_per_device

    padded = np.pad(points, [(0, block_count * block.points - len(points)), (0, 0)])
    shares = []
    for device, blocks in zip(
        devices, padded.reshape(len(devices), -1, block.points, 2), strict=True
    ):
        # A call returns at once, so the devices work side by side.
        with jax.default_device(device):
            own_tables = jax.device_put(tables, device)
            shares.append(_compiled_kernel(n, derivative, block.data_sets, own_tables, blocks))
    values = np.concatenate(runtime.fetch(shares))
    return values.transpose(1, 0, 2).reshape(set_count, -1)[:, : len(points)]


def _power_of_two_above(count: int) -> int:
    """Return the least of 1, 2, 4, ... that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()


def _power_of_two_below(count: int) -> int:
    """Return the greatest of 1, 2, 4, ... that is at most `count`, which must be positive."""
    return 1 << (count.bit_length() - 1)
