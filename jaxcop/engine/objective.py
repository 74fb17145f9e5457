"""The objective: for every lane in a queue, the sums over its tiles in one page.

Where B is an interval, a cell is pooled: it is the log of the mean, over B, of the cell at a point.
The same term is a rectangle of four CDF values, but those cancel wherever the cell is small. The
mean adds positive numbers only. A cell's nodes may run over several tiles, and so over blocks.
"""

import itertools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcop.copulas.families.base import Family
from jaxcop.engine.bundles import Member
from jaxcop.engine.lanes import Lanes, Queue, columns, pack, put_rows, running_counts, take_rows
from jaxcop.engine.sizes import QUARTER
from jaxcop.engine.tables import Form, Page, Role
from jaxcop.engine.terms import Evaluation, node_terms
from jaxcop.numerics.logspace import log
from jaxcop.numerics.quadrature import sum_rows

# It stands for the log of 0, and unlike -inf it can be subtracted from itself.
_LOG_OF_NOTHING = -1e300
# A cell has underflowed if nodes that did make more than this share of it.
_UNDERFLOW_SHARE = 1e-9
# The lanes that a kernel serves: all in float64, those that float32 can serve, or the rest.
Tier = Literal["all", "float32", "beyond_float32"]


class OpenCell(NamedTuple):
    """What the earlier blocks have gathered of a cell that they did not finish."""

    peak: Float[Array, ""]  # the largest log probability at a node
    weight: Float[Array, ""]
    # The weighted sums of probability, underflow and gradient, each divided by exp(peak).
    sums: Float[Array, " fields"]

    @staticmethod
    def none(size: int) -> "OpenCell":
        return OpenCell(jnp.float64(_LOG_OF_NOTHING), jnp.float64(0), jnp.zeros(size + 2))


def pool(
    terms: Evaluation,
    weight: Float[Array, "tiles nodes"],
    cell_weight: Float[Array, "tiles quarters"],
    real: Bool[Array, " tiles"],
    before: OpenCell,
) -> tuple[Float[Array, "tiles quarters fields"], OpenCell]:
    """The packed Evaluation of each cell that ends in a block, at its last quarter.

    `terms` are those of `node_terms`, which takes each node for a cell of the given `weight`.
    """
    # The filling of a block must not run on into the first cell of the next.
    # If `closes` is [0, 1, 0, 0, 1, 0], then `cell` is [0, 0, 1, 1, 1, 2], and cell 2 is left open.
    closes = ((cell_weight > 0) | ~real[:, None]).ravel()
    closed = jnp.cumsum(closes, dtype=jnp.int32)
    cell = closed - closes
    count = len(cell) + 1

    def by_quarter(by_node: Array) -> Array:
        return by_node.astype(float).reshape(-1, QUARTER)

    def by_cell(by_node: Array) -> Array:
        return jax.ops.segment_sum(by_node.sum(axis=1), cell, count, indices_are_sorted=True)

    weight = by_quarter(weight)
    nodes = jax.tree.map(lambda term: by_quarter(term.T), terms)
    logs = jnp.where(weight > 0, -nodes.value / weight, _LOG_OF_NOTHING)
    peak = jnp.full(count, _LOG_OF_NOTHING).at[0].set(before.peak).at[cell].max(logs.max(axis=1))
    scaled = jnp.exp(logs - take_rows(peak, cell)[:, None])
    sums = by_cell(pack([scaled * term for term in (weight, nodes.underflow, *nodes.gradient)]))
    sums = sums.at[0].add(jnp.exp(before.peak - peak[0]) * before.sums)
    total_weight = by_cell(weight).at[0].add(before.weight)
    gathered = OpenCell(peak, total_weight, sums)

    own = take_rows(gathered, cell)
    cells = pack(_finished(own, cell_weight.ravel())).reshape(*cell_weight.shape, -1)
    left_open = jax.tree.map(lambda field: field[closed[-1]], gathered)
    return jnp.where(cell_weight[..., None] > 0, cells, 0), left_open


def _finished(cells: OpenCell, weight: Array) -> Evaluation:
    """The terms of cells whose nodes have all been gathered."""
    mass, underflow, *gradient = cells.sums.T
    slopes = [term / mass for term in gradient]
    pairs = itertools.combinations_with_replacement(slopes, 2)
    return Evaluation(
        value=-weight * (cells.peak + log(mass / cells.weight)),
        gradient=[weight * slope for slope in slopes],
        products=[weight * a * b for a, b in pairs],
        underflow=jnp.where(underflow > _UNDERFLOW_SHARE * mass, weight, 0),
    )


class Totals(NamedTuple):
    """What the kernel adds to, in place."""

    sums: Float[Array, "lanes fields"]  # a packed Evaluation for each lane
    nodes: Float[Array, "tiles fields nodes"]  # the value and the gradient of each node, if asked
    launched: Int[Array, ""]  # tiles so far, with the filling of their blocks; for benchmarks


class _Cursor(NamedTuple):
    """The next tile to evaluate."""

    place: Array  # of its lane in the queue
    done: Array  # the tiles of that lane that came before it


class _Loop(NamedTuple):
    """What passes from block to block."""

    cursor: _Cursor
    open_cell: OpenCell
    totals: Totals


class _Jobs(NamedTuple):
    """A block of the objective: tiles, each with the lane that wants it."""

    lane: Int[Array, " width"]
    tile: Int[Array, " width"]
    real: Bool[Array, " width"]


def needs_float64(family: Family, params: Float[Array, "lanes p"]) -> Array:
    flags = jnp.zeros(len(params), bool)
    for parameter, values in zip(family.parameters, columns(params), strict=True):
        flags |= parameter.needs_float64(values)
    return flags


class _Pending(NamedTuple):
    """The work that some lanes of the queue have left in a page."""

    lanes: Int[Array, " width"]
    next_tile: Int[Array, " width"]
    tiles_left: Int[Array, " width"]


class PagePass(NamedTuple):
    """One pass of the lanes in `queue`, at `params`, over their tiles in `page`."""

    member: Member
    tier: Tier
    page: Page
    lanes: Lanes
    span: Int[Array, " 2"]  # the first lane that has a tile in the page, and 1 more than the last
    queue: Queue
    params: Float[Array, "lanes p"]
    keep_nodes: Int[Array, ""]  # 1 stores each node's terms, which needs at most one lane a table

    def add_to(self, totals: Totals, width: int) -> Totals:
        """Add the pass to `totals`, in blocks of `width` tiles."""

        def block(loop: _Loop) -> _Loop:
            jobs, cursor = self._next_jobs(loop.cursor, width)
            return _Loop(cursor, *self._evaluate(jobs, loop.open_cell, loop.totals))

        def unfinished(loop: _Loop) -> Array:
            return loop.cursor.place < stop

        # Outside this stretch of the queue no lane has a tile in the page.
        start, stop = _count_not_above(self.queue.lanes, self.queue.length, self.span - 1)
        loop = _Loop(_Cursor(start, jnp.int32(0)), OpenCell.none(self.params.shape[1]), totals)
        return lax.while_loop(unfinished, block, loop).totals

    def _pending(self, cursor: _Cursor, width: int) -> _Pending:
        """That of the next `width` lanes, which is enough to fill a block if each has a tile."""
        block = self.queue.block(cursor.place, width)
        table = block.read(self.lanes.table)
        served = block.real
        if self.tier != "all":
            params = block.read(self.params)
            beyond = self.member.apply(lambda family: needs_float64(family, params))
            served &= beyond == (self.tier == "beyond_float32")
        done = jnp.where(jnp.arange(width) == 0, cursor.done, 0)
        left = jnp.where(served, take_rows(self.page.tile_count, table) - done, 0)
        return _Pending(block.lanes, take_rows(self.page.first, table) + done, left)

    def _next_jobs(self, cursor: _Cursor, width: int) -> tuple[_Jobs, _Cursor]:
        """Lay the pending tiles end to end, and take the first `width` of them."""
        pending = self._pending(cursor, width)
        ends = running_counts(pending.tiles_left)
        starts = ends - pending.tiles_left
        # One place more than the block holds: that one is where the next block starts.
        place = jnp.arange(width + 1, dtype=jnp.int32)
        owner = _count_not_above(ends, width, place)
        real = owner < width
        held = jnp.minimum(owner, width - 1)
        offset = jnp.where(real, place - take_rows(starts, held), 0)
        tile = jnp.where(real, take_rows(pending.next_tile, held) + offset, 0)
        jobs = _Jobs(take_rows(pending.lanes, held)[:-1], tile[:-1], real[:-1])
        done = offset[-1] + jnp.where(owner[-1] == 0, cursor.done, 0)
        return jobs, _Cursor(cursor.place + owner[-1], done)

    def _evaluate(
        self, jobs: _Jobs, open_cell: OpenCell, totals: Totals
    ) -> tuple[OpenCell, Totals]:
        page = self.page
        dtype = jnp.float32 if self.tier == "float32" else jnp.float64
        tiles = take_rows(page.tiles, jobs.tile).tiles_last()
        tiles = jax.tree.map(lambda field: field.astype(dtype), tiles)
        params = columns(take_rows(self.params, jobs.lane).astype(dtype))
        rotation = take_rows(self.lanes.rotation, jobs.lane)
        swapped = page.role == Role.SWAPPED
        terms = self.member.apply(
            lambda family: node_terms(family, params, rotation, tiles, swapped)
        )
        by_tile = pack(jax.tree.map(sum_rows, terms))

        def store(_: Array, nodes: Array) -> Array:
            rows = jnp.stack([term.T for term in (terms.value, *terms.gradient)], axis=1)
            return put_rows(nodes, jobs.tile, rows.astype(nodes.dtype), jobs.real)

        # A loop that runs once or never updates in place, where `lax.cond` would copy.
        nodes = lax.fori_loop(jnp.int32(0), self.keep_nodes, store, totals.nodes)

        def pooled(_: Array, carry: tuple[Array, OpenCell, Array]) -> tuple[Array, OpenCell, Array]:
            _, open_cell, nodes = carry
            weight = take_rows(page.tiles, jobs.tile).total_weight.astype(dtype)
            cell_weight = take_rows(page.cell_weight, jobs.tile)
            cells, open_cell = pool(terms, weight, cell_weight, jobs.real, open_cell)
            # A cell's terms are kept at the first node of its last quarter.
            rows = cells[..., : nodes.shape[1]].mT
            rows = lax.pad(rows, 0.0, [(0, 0, 0), (0, 0, 0), (0, QUARTER - 1, QUARTER - 1)])
            nodes = put_rows(nodes, jobs.tile, rows, jobs.real & (self.keep_nodes > 0))
            return cells.sum(axis=1), open_cell, nodes

        if page.tiles.form is Form.FAST:
            is_pooled = (page.role == Role.POOLED).astype(jnp.int32)
            by_tile, open_cell, nodes = lax.fori_loop(
                jnp.int32(0), is_pooled, pooled, (by_tile, open_cell, nodes)
            )

        # The filling of a block goes to a lane beyond the last, and so is dropped.
        lane = jnp.where(jobs.real, jobs.lane, len(totals.sums))
        sums = totals.sums.at[lane].add(by_tile, mode="drop", wrap_negative_indices=False)
        return open_cell, Totals(sums, nodes, totals.launched + len(jobs.real))


def _count_not_above(increasing: Array, length: Array | int, limits: Array) -> Array:
    """`searchsorted` on the right among the first `length`, as gathers that compile into one loop."""
    count = jnp.zeros_like(limits)
    for bit in reversed(range(len(increasing).bit_length())):
        more = jnp.minimum(count + (1 << bit), length)
        count = jnp.where(take_rows(increasing, jnp.maximum(more - 1, 0)) <= limits, more, count)
    return count
