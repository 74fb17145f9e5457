"""Lanes: the many small problems of a chunk, and the loops that visit them.

A lane is a table, a rotation and one set of parameters. The search's arrays over lanes have the shape
(tables, TURNS, slots). A CPU's kernels get the wanted lanes alone, in batches of a fixed capacity. A
queue lists those that still need work, so a loop costs in proportion to them and not to the capacity.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxcop.engine.sizes import TURNS
from jaxcop.numerics.ragged import padded
from jaxcop.numerics.status import Status
from jaxcop.numerics.types import Integers
from jaxcop.runtime.arrays import array_module

Tree = TypeVar("Tree")

_LONGEST_PRODUCT = 200


class Problems(NamedTuple):
    """Lanes to work on."""

    wanted: Bool[Array, "tables turns slots"]
    params: Float[Array, "tables turns slots p"]
    tolerance: Float[Array, "tables turns slots"]  # the gain that is worth a step


class Optima(NamedTuple):
    """Where descents ended. An empty slot has the status ABSENT and the value inf."""

    params: Float[Array, "tables turns slots p"]
    value: Float[Array, "tables turns slots"]
    status: Int[Array, "tables turns slots"]

    def where(self, chosen: Bool[Array, "tables turns slots"], otherwise: "Optima") -> "Optima":
        xp = array_module((chosen, self))
        return Optima(
            xp.where(chosen[..., None], self.params, otherwise.params),
            xp.where(chosen, self.value, otherwise.value),
            xp.where(chosen, self.status, otherwise.status),
        )

    @staticmethod
    def none(shape: tuple[int, ...]) -> "Optima":
        """Empty slots on the host, for parameters of this shape."""
        lanes = shape[:-1]
        absent = np.full(lanes, Status.ABSENT, np.int32)
        return Optima._make([np.zeros(shape), np.full(lanes, np.inf), absent])


class Lanes(NamedTuple):
    """What stays the same for each lane of a batch. Siblings are next to each other."""

    table: Int[Array, " capacity"]
    rotation: Int[Array, " capacity"]  # in degrees
    eldest: Int[Array, " capacity"]  # the first of its siblings, or -1 beyond the last lane
    tolerance: Float[Array, " capacity"]


class Batch(NamedTuple):
    """Some wanted lanes, on the host."""

    position: Integers  # of each in the search's arrays, flattened
    lanes: Lanes
    params: Float[np.ndarray, "capacity p"]

    def put(self, rows: Tree, whole: Tree) -> None:
        """Write the rows of these lanes into arrays of the search's shape."""
        for own, field in zip(jax.tree.leaves(rows), jax.tree.leaves(whole), strict=True):
            field.reshape(-1, *own.shape[1:])[self.position] = own[: len(self.position)]


def batches(problems: Problems, capacity: int) -> Iterator[Batch]:
    """The wanted lanes of problems that are on the host. Siblings stay in one batch."""
    slots = problems.wanted.shape[-1]
    params = np.reshape(problems.params, (problems.wanted.size, -1))
    tolerance = np.ravel(problems.tolerance)
    left = np.flatnonzero(problems.wanted)
    while len(left):
        is_last = len(left) <= capacity
        count = len(left) if is_last else np.searchsorted(left, left[capacity] // slots * slots)
        position, left = left[:count], left[count:]
        candidate = (position // slots).astype(np.int32)
        table, turn = np.divmod(candidate, np.int32(TURNS))
        eldest = np.searchsorted(candidate, candidate).astype(np.int32)
        fields = table, 90 * turn, eldest, tolerance[position]
        lanes = Lanes._make(padded(field, capacity, -1) for field in fields)
        yield Batch(position, lanes, padded(params.take(position, axis=0), capacity, 0))


class Queue(NamedTuple):
    """The numbers of the lanes that need work, in increasing order."""

    lanes: Int[Array, " capacity"]  # only the first `length` count
    length: Int[Array, ""]

    @staticmethod
    def of_first(count: ArrayLike, capacity: int) -> "Queue":
        return Queue._make([np.arange(capacity, dtype=np.int32), count])

    def block(self, start: Array, width: int) -> "Block":
        """The `width` entries from `start` on. Those beyond the end repeat the last lane."""
        place = start + jnp.arange(width, dtype=jnp.int32)
        held = jnp.minimum(place, jnp.maximum(self.length - 1, 0))
        return Block(take_rows(self.lanes, held), place < self.length)

    def block_count(self, width: int) -> Array:
        return lax.div(self.length + (width - 1), jnp.int32(width))

    def for_each_block(
        self, width: int, visit: Callable[["Block", Tree], Tree], carry: Tree
    ) -> Tree:
        """Thread `carry` through `visit`, a block of lanes at a time."""
        blocks = self.block_count(width)
        return lax.fori_loop(
            jnp.int32(0), blocks, lambda i, carry: visit(self.block(i * width, width), carry), carry
        )


class Block(NamedTuple):
    """A fixed number of lanes from a queue, of which the last few may be filling."""

    lanes: Int[Array, " width"]
    real: Bool[Array, " width"]

    def read(self, array: Array) -> Array:
        return take_rows(array, self.lanes)

    def write(self, array: Array, rows: Array) -> Array:
        return put_rows(array, self.lanes, rows, self.real)


def running_counts(counts: Int[Array, " width"]) -> Array:
    """The cumulative sum over a block. On a CPU a small matrix product is several times quicker."""
    if len(counts) > _LONGEST_PRODUCT:
        return jnp.cumsum(counts, dtype=jnp.int32)
    ones = np.tri(len(counts), dtype=np.float32)
    # A page has far fewer tiles than the 2^24 that float32 counts exactly, even times a block.
    sums = jnp.matmul(ones, counts.astype(jnp.float32), precision=lax.Precision.HIGHEST)
    return sums.astype(jnp.int32)


def take_rows(arrays: Tree, index: Array) -> Tree:
    """array[index] of each array in a pytree, for an index that is known to be in range."""
    return jax.tree.map(
        lambda array: array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False),
        arrays,
    )


def put_rows(array: Array, index: Array, rows: Array, where: Array) -> Array:
    """`array` with rows[i] at index[i], for each i at which `where` holds."""
    index = jnp.where(where, index, len(array))
    return array.at[index].set(rows, mode="drop", wrap_negative_indices=False)


def pack(tree: object) -> Float[Array, "lanes fields"]:
    """A row for each lane. One gather of rows is far cheaper than one for each field."""
    columns = [leaf.astype(float) for leaf in jax.tree.leaves(tree)]
    return array_module(columns).stack(columns, axis=-1)


def unpack(layout: Tree, rows: Float[Array, "*lanes fields"]) -> Tree:
    """The inverse of `pack`, for a tree with the structure and dtypes of `layout`."""
    leaves, structure = jax.tree.flatten(layout)
    columns = [rows[..., i].astype(leaf.dtype) for i, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, columns)


def take_fields(layout: Tree, rows: Float[Array, "lanes fields"], index: Array) -> Tree:
    """`unpack(layout, rows[index])`, where only the fields that are used get gathered."""
    leaves, structure = jax.tree.flatten(layout)
    fields = [
        rows.at[index, i]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
        .astype(leaf.dtype)
        for i, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, fields)


def columns(rows: Float[Array, "*lanes p"]) -> tuple[Array, ...]:
    return tuple(rows[..., i] for i in range(rows.shape[-1]))
