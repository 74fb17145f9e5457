"""The objective: for every lane in a queue, the sums over its tiles in one page."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcop.engine.bundles import Member
from jaxcop.engine.lanes import Queue, columns, pack, put_rows, take_rows
from jaxcop.engine.tables import Page
from jaxcop.engine.terms import node_terms
from jaxcop.families.base import Family
from jaxcop.numerics.quadrature import sum_rows

# The lanes that a kernel serves: all in float64, those that float32 can serve, or the rest.
Share = Literal["all", "float32", "beyond_float32"]


class Totals(NamedTuple):
    """What the kernel adds to, in place."""

    sums: Float[Array, "lanes fields"]  # a packed Evaluation for each lane
    nodes: Float[Array, "tiles fields nodes"]  # the value and the gradient of each node, if asked
    launched: Int[Array, ""]  # tiles so far, with the filling of their blocks; for benchmarks


class _Cursor(NamedTuple):
    """The next tile to evaluate."""

    place: Array  # of its lane in the queue
    done: Array  # the tiles of that lane that came before it


class _Jobs(NamedTuple):
    """A block of the objective: tiles, each with the lane that wants it."""

    lane: Int[Array, " width"]
    tile: Int[Array, " width"]
    real: Bool[Array, " width"]


def _needs_float64(family: Family, params: Float[Array, "lanes p"]) -> Array:
    flags = jnp.zeros(len(params), bool)
    for parameter, values in zip(family.parameters, columns(params), strict=True):
        flags |= parameter.needs_float64(values)
    return flags


def add_page(
    member: Member,
    widths: tuple[int, ...],
    share: Share,
    page: Page,
    queue: Queue,
    params: Float[Array, "lanes p"],
    keep_nodes: Int[Array, ""],
    totals: Totals,
) -> Totals:
    """Add the tiles of `page` to the sums of the lanes in `queue`, `widths` tiles at a time.

    `keep_nodes` also stores the terms of each node, which needs at most one lane for each table.
    """
    dtype = jnp.float32 if share == "float32" else jnp.float64

    def tiles_left(cursor: _Cursor, width: int) -> tuple[Array, Array, Array]:
        """For the next `width` lanes: their numbers, their next tiles, and how many they have left."""
        block = queue.block(cursor.place, width)
        table = queue.table(block.lanes)
        served = block.real
        if share != "all":
            own = block.read(params)
            beyond = member.apply(lambda family: _needs_float64(family, own))
            served &= beyond == (share == "beyond_float32")
        done = jnp.where(jnp.arange(width) == 0, cursor.done, 0)
        left = jnp.where(served, take_rows(page.tile_count, table) - done, 0)
        return block.lanes, take_rows(page.first, table) + done, left

    def next_jobs(cursor: _Cursor, width: int) -> tuple[_Jobs, _Cursor]:
        lanes, first, left = tiles_left(cursor, width)
        ends = jnp.cumsum(left)
        # One place more than the block holds: that one is where the next block starts.
        place = jnp.arange(width + 1, dtype=jnp.int32)
        owner = jnp.sum(ends[None, :] <= place[:, None], axis=1, dtype=jnp.int32)
        real = owner < width
        held = jnp.minimum(owner, width - 1)
        offset = jnp.where(real, place - take_rows(ends - left, held), 0)
        tile = jnp.where(real, take_rows(first, held) + offset, 0)
        jobs = _Jobs(take_rows(lanes, held)[:-1], tile[:-1], real[:-1])
        done = offset[-1] + jnp.where(owner[-1] == 0, cursor.done, 0)
        return jobs, _Cursor(cursor.place + owner[-1], done)

    def evaluate(jobs: _Jobs, totals: Totals) -> Totals:
        tiles = page.tiles.take(jobs.tile).tiles_last()
        own = columns(take_rows(params, jobs.lane))
        tiles, own = jax.tree.map(lambda field: field.astype(dtype), (tiles, own))
        rotation = queue.rotation(jobs.lane)
        terms = member.apply(lambda family: node_terms(family, own, rotation, tiles))
        lane = jnp.where(jobs.real, jobs.lane, len(totals.sums))
        sums = pack(jax.tree.map(sum_rows, terms))

        def store(_: Array, nodes: Array) -> Array:
            rows = jnp.stack([term.T for term in (terms.value, *terms.gradient)], axis=1).astype(
                float
            )
            return put_rows(nodes, jobs.tile, rows, jobs.real)

        return Totals(
            totals.sums.at[lane].add(sums, mode="drop", wrap_negative_indices=False),
            # A loop that runs once or never updates in place, where `lax.cond` would copy.
            lax.fori_loop(jnp.int32(0), keep_nodes, store, totals.nodes),
            totals.launched + len(jobs.real),
        )

    def block(width: int, loop: tuple[_Cursor, Totals]) -> tuple[_Cursor, Totals]:
        cursor, totals = loop
        jobs, cursor = next_jobs(cursor, width)
        return cursor, evaluate(jobs, totals)

    def half_full(width: int, loop: tuple[_Cursor, Totals]) -> Array:
        *_, left = tiles_left(loop[0], width)
        return 2 * left.sum() >= width

    start, stop = _queue_span(page, queue)
    loop = _Cursor(start, jnp.int32(0)), totals
    for width in widths[:-1]:
        loop = lax.while_loop(partial(half_full, width), partial(block, width), loop)
    _, totals = lax.while_loop(lambda loop: loop[0].place < stop, partial(block, widths[-1]), loop)
    return totals


def _queue_span(page: Page, queue: Queue) -> tuple[Array, Array]:
    """The stretch of the queue outside which no lane has a tile in this page."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) >> 1
        table = queue.table(queue.lanes.at[middle].get(mode="clip"))
        before = (middle < high) & (table < page.span)
        return jnp.where(before, middle + 1, low), jnp.where(before, high, middle)

    whole = jnp.zeros(2, jnp.int32), jnp.full(2, queue.length)
    (start, stop), _ = lax.fori_loop(0, len(queue.lanes).bit_length(), halve, whole)
    return start, stop
