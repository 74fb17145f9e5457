"""Lanes: the many small problems of a chunk, and the loops that visit them.

A lane is a table, a rotation and one set of parameters. Arrays over lanes have the shape
(tables, TURNS, slots), and a lane's number is its place in that array, flattened. A queue lists
the lanes that need work, so a loop costs in proportion to them and not to the capacity.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcop.engine.sizes import TURNS

Tree = TypeVar("Tree")

_LONGEST_PRODUCT = 200
_ROW_LENGTH = 32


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
        return Optima(
            jnp.where(chosen[..., None], self.params, otherwise.params),
            jnp.where(chosen, self.value, otherwise.value),
            jnp.where(chosen, self.status, otherwise.status),
        )


class Queue(NamedTuple):
    """The numbers of the lanes that need work, in increasing order."""

    lanes: Int[Array, " capacity"]  # only the first `length` count
    length: Int[Array, ""]
    slots: Int[Array, ""]  # for each table and rotation

    @staticmethod
    def of(wanted: Bool[Array, "tables turns slots"]) -> "Queue":
        flat = wanted.ravel()
        place = _long_running_counts(flat) - 1
        number = jnp.arange(len(flat), dtype=jnp.int32)
        lanes = put_rows(jnp.zeros_like(number), place, number, flat)
        return Queue(lanes, place[-1] + 1, jnp.int32(wanted.shape[-1]))

    def block(self, start: Array, width: int) -> "Block":
        """The `width` entries from `start` on. Those beyond the end repeat the last lane."""
        place = start + jnp.arange(width, dtype=jnp.int32)
        held = jnp.minimum(place, jnp.maximum(self.length - 1, 0))
        return Block(take_rows(self.lanes, held), place < self.length)

    def block_count(self, width: int) -> Array:
        return lax.div(self.length + (width - 1), jnp.int32(width))

    def table(self, lanes: Array) -> Array:
        return lax.div(lanes, self.slots * TURNS)

    def rotation(self, lanes: Array) -> Array:
        """In degrees."""
        return 90 * lax.rem(lax.div(lanes, self.slots), jnp.int32(TURNS))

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
    return _cumsum_by_product(counts)


def _long_running_counts(flags: Bool[Array, " lanes"]) -> Array:
    """The same over all the lanes of a chunk, as rows that are summed apart and then joined."""
    rows = flags.reshape(math.gcd(len(flags), _ROW_LENGTH), -1, order="F")
    within = _cumsum_by_product(rows)
    before = running_counts(within[-1]) - within[-1]
    return (within + before[None]).ravel(order="F")


def _cumsum_by_product(counts: Array) -> Array:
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
    return jnp.stack([leaf.astype(float) for leaf in jax.tree.leaves(tree)], axis=-1)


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
