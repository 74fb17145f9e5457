"""Apply a compiled function to host arrays of any length, through a few fixed shapes."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.types import AnyArray
from jaxcop.runtime.arrays import common_shape, is_traced
from jaxcop.runtime.devices import fetch, wide_blocks
from jaxcop.runtime.kernels import Kernel, kernel, traceable
from jaxcop.runtime.threads import map_on_device

Shared = TypeVar("Shared")
Result = TypeVar("Result")

# On a GPU a block is wider than on a CPU by the first of these factors that holds the work.
_WIDENINGS = (1, 16, 256)
# On a CPU, and on a GPU.
_BLOCKS_IN_A_CALL = (32, 4)
# The block of a cheap formula. A power of two would map its arrays to the same cache lines.
CHEAP_BLOCK = 264
# The block of a formula that integrates over hundreds of nodes for each entry.
COSTLY_BLOCK = 9
# More calls than these are worth threads.
_FEW_CALLS = 8
_RUN_BLOCK_ENTRIES = 1024
# The points that share one copy of their owner's arrays, and the runs of them in a block.
_OWN_POINTS = 24
_OWNERS_BLOCK = 24


def block_size(cpu_size: int, count: int) -> int:
    """The entries in a block, for `count` in all."""
    if not wide_blocks():
        return cpu_size
    sizes = [cpu_size * factor for factor in _WIDENINGS]
    return next((size for size in sizes if 4 * size >= count), sizes[-1])


def by_columns(
    function: Callable[[Shared, Array], Array],
    shared: Shared,
    matrix: np.ndarray,
    cpu_size: int = CHEAP_BLOCK,
) -> np.ndarray:
    """`function(shared, block)` over blocks of a matrix's columns. It returns a column for each.

    `function` names the kernel, so it must be hashable. Call it in float64.
    """
    return each_by_columns(function, [shared], matrix, cpu_size)[0]


def each_by_columns(
    function: Callable[[Shared, Array], Array],
    several: Sequence[Shared],
    matrix: np.ndarray,
    cpu_size: int,
) -> list[np.ndarray]:
    """`by_columns` for each of several arguments, which share the blocks and one wait for the device."""
    return _through_blocks(_fused_blocks, function, several, matrix, cpu_size)


def _through_blocks(
    over_blocks: Kernel[Result],
    function: Callable[[Shared, Array], Result],
    several: Sequence[Shared],
    matrix: np.ndarray,
    cpu_size: int,
) -> list[Result]:
    rows, count = matrix.shape
    width = block_size(cpu_size, count)
    room = _BLOCKS_IN_A_CALL[wide_blocks()] * width

    def send(start: int) -> list[Result]:
        part = matrix[:, start : start + room]
        used = part.shape[1]
        filled = np.empty((rows, room), matrix.dtype)
        filled[:, :used] = part
        # Only the last block in use has spare columns that are read.
        filled[:, used : used + width] = part[:, -1:] if count else 0
        return [over_blocks(function, width, shared, filled, np.int32(used)) for shared in several]

    starts = range(0, count or 1, room)
    found = fetch(list((map_on_device if len(starts) > _FEW_CALLS else map)(send, starts)))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *found)


def _over_blocks(
    function: Callable[[Shared, Array], Result],
    width: int,
    shared: Shared,
    matrix: Array,
    count: Array,
) -> Result:
    """A call has room for many blocks, and visits those that are in use."""
    # One trace gives both the shape of the results and their values.
    on_block = jax.jit(lambda block: function(shared, block))

    def visit(number: Array, results: Result) -> Result:
        block = lax.dynamic_slice_in_dim(matrix, number * width, width, axis=1)
        return jax.tree.map(
            lambda whole, own: lax.dynamic_update_slice_in_dim(whole, own, number * width, -1),
            results,
            on_block(block),
        )

    empty = jax.tree.map(
        lambda own: jnp.zeros((*own.shape[:-1], matrix.shape[1]), own.dtype),
        jax.eval_shape(on_block, matrix[:, :width]),
    )
    return lax.fori_loop(jnp.int32(0), -(-count // width), visit, empty)


_fused_blocks: Kernel = kernel(static=2, fuse=True)(_over_blocks)
_plain_blocks: Kernel = traceable(static=2)(_over_blocks)


@dataclass(frozen=True)
class _OfPoints(Generic[Result]):
    """A function with its first arguments, which takes its points as one sequence."""

    function: Callable[..., Result]
    static: tuple[Hashable, ...]

    def __call__(self, shared: object, points: Sequence[Array] | Array) -> Result:
        return self.function(*self.static, shared, *points)


@traceable(static=1)
def _on_whole(function: _OfPoints[Result], shared: object, points: Sequence[Array]) -> Result:
    return function(shared, points)


def at_points(
    function: Callable[..., Result],
    static: tuple[Hashable, ...],
    shared: object,
    *points: AnyArray,
    cpu_size: int = CHEAP_BLOCK,
) -> Result:
    """`function(*static, shared, *points)`, which is elementwise in points of one dtype.

    The shape to which they broadcast comes last in each result. Unless they are traced they go
    through blocks, so that a new shape compiles nothing, and the results are NumPy arrays.
    """
    of_points = _OfPoints(function, static)
    if not points or is_traced((shared, points)):
        return _on_whole(of_points, shared, points)
    shapes = [own.shape for own in points if own.ndim]
    shape = common_shape("the points and any batch of parameters", shapes)
    whole = np.stack([np.broadcast_to(own, shape) for own in points])
    matrix = whole.reshape(len(points), -1)
    (found,) = _through_blocks(_plain_blocks, of_points, [shared], matrix, cpu_size)
    return jax.tree.map(lambda own: own.reshape(own.shape[:-1] + shape), found)


@dataclass(frozen=True)
class _OfOwner(Generic[Result]):
    """A function of an owner and its points, as one of columns that hold a copy of both."""

    function: _OfPoints[Result]
    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]  # of the owner's arrays

    def __call__(self, _: object, block: Array) -> Result:
        *leaves, points = jnp.split(block, np.cumsum([math.prod(own) for own in self.shapes]))
        width = block.shape[1]
        both = zip(leaves, self.shapes, strict=True)
        owners = self.structure.unflatten(leaf.reshape(*shape, width) for leaf, shape in both)
        return jax.vmap(self.function, -1, -1)(owners, points.reshape(-1, _OWN_POINTS, width))


@traceable(static=1)
def _on_each(function: _OfPoints[Result], owners: object, points: Sequence[Array]) -> Result:
    return jax.vmap(function)(owners, points)


def at_own_points(
    function: Callable[..., Result],
    owners: object,
    *points: AnyArray,
    static: tuple[Hashable, ...] = (),
    fuse: bool = True,
) -> Result:
    """`at_points` for each of some owners, such as models, whose arrays have one first axis.

    The points have a row for each owner, or one for all. `function(*static, owner, *rows)` is
    elementwise, and has their axis first in each result. Here the results have the shape (owners, points, ...).
    With `fuse` it is quicker, and must be called in float64.
    """
    leaves, structure = jax.tree.flatten(owners)
    count, length = len(leaves[0]), points[0].shape[1]
    of_points = _OfPoints(function, static)
    if is_traced((owners, points)):
        return _on_each(
            of_points, owners, [jnp.broadcast_to(own, (count, length)) for own in points]
        )
    runs = -(-length // _OWN_POINTS)
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    matrix = np.empty((sum(sizes) + len(points) * _OWN_POINTS, count, runs), leaves[0].dtype)
    *leaf_rows, point_rows = np.split(matrix, np.cumsum(sizes))
    for rows, leaf in zip(leaf_rows, leaves, strict=True):
        rows[:] = np.reshape(leaf, (count, len(rows))).T[..., None]
    filled = np.minimum(np.arange(runs * _OWN_POINTS), length - 1).reshape(runs, _OWN_POINTS)
    for rows, own in zip(np.split(point_rows, len(points)), points, strict=True):
        rows[:] = np.asarray(own)[:, filled].transpose(2, 0, 1)
    of_owner = _OfOwner(of_points, structure, tuple(leaf.shape[1:] for leaf in leaves))
    columns = matrix.reshape(len(matrix), -1)
    over_blocks = _fused_blocks if fuse else _plain_blocks
    (found,) = _through_blocks(over_blocks, of_owner, [None], columns, _OWNERS_BLOCK)

    def by_owner(result: np.ndarray) -> np.ndarray:
        whole = np.moveaxis(result, -1, 0).reshape(count, filled.size, *result.shape[1:-1])
        return whole[:, :length]

    return jax.tree.map(by_owner, found)


class RunBlock(NamedTuple):
    """Runs of about one length, a row each, filled up to a common width."""

    run: np.ndarray  # (rows,): the number of each run; spare rows repeat the last
    entry: np.ndarray  # (rows, width): positions in the flat array; spare ones repeat the last
    real: np.ndarray  # (rows, width): False at those


def padded_runs(sizes: np.ndarray) -> Iterator[RunBlock]:
    """Runs that lie end to end, in blocks whose width is 64 times a power of 4."""
    starts = offsets(sizes)[:-1]
    widths = 64 * 4 ** np.ceil(np.log2(np.maximum(sizes / 64, 1)) / 2).astype(int)
    for width in np.unique(widths):
        runs = np.flatnonzero(widths == width)
        rows = max(1, block_size(_RUN_BLOCK_ENTRIES, len(runs) * width) // width)
        for first in range(0, len(runs), rows):
            run = runs.take(np.arange(first, first + rows), mode="clip")
            place = np.arange(width)
            yield RunBlock(
                run,
                starts[run, None] + np.minimum(place, sizes[run, None] - 1),
                place < sizes[run, None],
            )
