"""Dense rounds: the form of a descent for a GPU, and for a JAX trace.

A GPU pays for each kernel that it launches, and for each condition that the host must read. So a
round has no loop inside it. The lanes that fit are seated on a *bench*, with a seat for each of
their tiles, and a round evaluates and steps them all. They are seated anew only when most of them
have finished while others wait.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcop.copulas.families.base import Family
from jaxcop.engine.box import Box, box_of
from jaxcop.engine.bundles import Bundle, Member, bundle_of
from jaxcop.engine.lanes import (
    Optima,
    Problems,
    columns,
    pack,
    put_rows,
    take_fields,
    take_rows,
    unpack,
)
from jaxcop.engine.objective import OpenCell, Tier, needs_float64, pool
from jaxcop.engine.rounds import Orders, tiers_of
from jaxcop.engine.sizes import QUARTER, TURNS, Sizes
from jaxcop.engine.starts import start_count, start_slots
from jaxcop.engine.stepping import Progress, follows, stepped
from jaxcop.engine.tables import Page, Role, Tables, owners
from jaxcop.engine.terms import Evaluation, node_terms
from jaxcop.numerics.scoring import Vector
from jaxcop.numerics.status import RUNNING
from jaxcop.numerics.unit import select
from jaxcop.runtime.devices import current_device, wide_blocks
from jaxcop.runtime.kernels import is_inlined, kernel

# While lanes wait, a bench is seated anew once it is less full than this.
_LEAST_FULL = 0.4
# The few lanes that float32 cannot serve have a bench that is narrower by this factor.
_NARROWER = 8
# A derivative is as wrong as the optimum, which is wrong by the root of the gain left. So under a
# trace a descent goes on to this share of its tolerance.
_TRACED_GAIN = 1e-5

Rows = Float[Array, "lanes fields"]


class _Lane(NamedTuple):
    """All that is known of a lane. Between calls it is packed in a row.

    `sums` must come first and `rounds` last, since those are written without unpacking the row.
    """

    sums: Evaluation  # over the pages of this round so far
    progress: Progress
    params: Vector  # where it is evaluated next
    tolerance: Array
    present: Array  # whether it was wanted, and has not been dropped
    rounds: Array  # that it has had in this call

    @staticmethod
    def first(box: Box, params: Vector, tolerance: Array, wanted: Array) -> "_Lane":
        zero = jnp.zeros_like(tolerance)
        sums = jax.tree.map(lambda _: zero, Evaluation.layout(len(params)))
        progress = Progress.first(box.point(params), params)
        return _Lane(sums, progress, list(params), tolerance, wanted, zero)

    @staticmethod
    def layout(size: int) -> "_Lane":
        """The structure for `size` parameters, with placeholders as leaves."""
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        flag = jax.ShapeDtypeStruct((), bool)
        sums, progress = Evaluation.layout(size), Progress.layout(size)
        return _Lane._make([sums, progress, [number] * size, number, flag, number])

    @property
    def running(self) -> Array:
        return self.present & (self.progress.solver.status == RUNNING)

    def stepped(self, box: Box) -> "_Lane":
        gain = self.tolerance * (_TRACED_GAIN if is_inlined() else 1)
        progress = stepped(box, self.progress, self.params, self.sums, self.tolerance, gain)
        sums = jax.tree.map(jnp.zeros_like, self.sums)
        return self._replace(sums=sums, progress=progress, params=box.params(progress.trial))


class _Plan(NamedTuple):
    """The constants of a kernel."""

    bundle: Bundle
    pooled: bool
    benches: tuple[tuple[Tier, int], ...]  # the seats for the lanes of each tier


class _Seats(NamedTuple):
    """A seat for each tile of the seated lanes."""

    lane: Int[Array, " bench"]
    tile: Int[Array, " bench"]
    taken: Bool[Array, " bench"]
    has_tile: Bool[Array, " bench"]  # a lane with no tile in the page has a seat, for its step
    is_first: Bool[Array, " bench"]  # of its lane's seats
    others_wait: Bool[Array, ""]


def _seats(page: Page, waiting: Bool[Array, " lanes"], slots: int, bench: int) -> _Seats:
    """For as many of the waiting lanes, from the first on, as have room for all their tiles.

    Siblings sit together, so that which of them is dropped does not depend on the other tables.
    Only those that come first may be parted, since they may never fit.

    If table 0 has 3 tiles and one waiting lane, and table 1 has 2 tiles and two, seats 0 to 6 go to
    the tables 0 0 0 1 1 1 1. `rank` numbers the waiting lanes within each, 0 0 0 0 0 1 1, and
    `offset` their tiles, 0 1 2 0 1 0 1.
    """
    waiting = waiting.reshape(-1, TURNS * slots)
    need = jnp.maximum(page.tile_count, 1)
    lanes_up_to = jnp.cumsum(waiting, axis=1, dtype=jnp.int32)
    # The cap keeps the sum from overflowing.
    wanted = jnp.minimum(need * lanes_up_to[:, -1], bench + 1)
    ends = jnp.cumsum(wanted, dtype=jnp.int32)

    seat = jnp.arange(bench, dtype=jnp.int32)
    table = jnp.minimum(owners(ends, seat), len(ends) - 1)
    own_need, start = take_rows((need, ends - wanted), table)
    rank, offset = lax.div(seat - start, own_need), lax.rem(seat - start, own_need)
    within = jnp.sum(take_rows(lanes_up_to, table) <= rank[:, None], axis=1, dtype=jnp.int32)
    up_to_youngest = lanes_up_to[table, within // slots * slots + slots - 1]
    fits_with_siblings = start + up_to_youngest * own_need <= bench
    fits = seat - offset + own_need <= bench
    candidate = table * TURNS + within // slots
    taken = (seat < ends[-1]) & (fits_with_siblings | (fits & (candidate == candidate[0])))
    has_tile = taken & (take_rows(page.tile_count, table) > 0)
    return _Seats(
        lane=jnp.where(taken, table * waiting.shape[1] + within, 0),
        tile=jnp.where(has_tile, take_rows(page.first, table) + offset, 0),
        taken=taken,
        has_tile=has_tile,
        is_first=taken & (offset == 0),
        others_wait=ends[-1] > bench,
    )


def _terms(
    family: Family, pooled: bool, page: Page, real: Array, params: Vector, rotation: Array
) -> Evaluation:
    """Those of a page's tiles, as (nodes, tiles). In a pooled page a row is a quarter of a tile."""
    tiles = jax.tree.map(lambda field: field.astype(params[0].dtype), page.tiles)
    swapped = page.role == Role.SWAPPED
    terms = node_terms(family, tuple(params), rotation, tiles.tiles_last(), swapped)
    if not pooled:
        return terms
    cell_weight = jnp.where(real[:, None], page.cell_weight, 0)
    cells, _ = pool(terms, tiles.total_weight, cell_weight, real, OpenCell.none(len(params)))
    return unpack(Evaluation.layout(len(params)), cells.swapaxes(0, 1))


def _packed(tree: object) -> Rows:
    """`pack`, kept apart. A GPU would otherwise repeat the whole arithmetic for each field."""
    return pack(lax.optimization_barrier(tree) if wide_blocks() else tree)


def _with_tiles(page: Page, tile: Array) -> Page:
    tiles, cell_weight = take_rows((page.tiles, page.cell_weight), tile)
    return page._replace(tiles=tiles, cell_weight=cell_weight)


def _sitting(plan: _Plan, tier: Tier, bench: int, page: Page, orders: Orders, rows: Rows) -> Rows:
    """Seat the lanes that this tier serves, and run rounds while they fill enough of the bench."""
    member = Member(plan.bundle, orders.member)
    size = len(plan.bundle[0].parameters)
    box = member.box()
    layout = _Lane.layout(size)
    slots = start_slots(plan.bundle[0])
    starts = max(map(start_count, plan.bundle))
    dtype = jnp.float32 if tier == "float32" else rows.dtype

    def is_due(lane: _Lane) -> Array:
        due = lane.running & (lane.rounds < orders.rounds)
        if tier == "all":
            return due
        by_family = [needs_float64(family, pack(lane.params)) for family in plan.bundle]
        beyond = jnp.stack(by_family)[member.position]
        return due & (beyond == (tier == "beyond_float32"))

    seats = _seats(page, is_due(unpack(layout, rows)), slots, bench)
    seated = _with_tiles(page, seats.tile)
    rotation = 90 * (seats.lane // slots % TURNS)
    least_busy = (seats.others_wait * _LEAST_FULL * seats.taken.sum()).astype(jnp.int32)

    def is_overtaken(lane: _Lane, rows: Rows) -> Array:
        siblings = (seats.lane - seats.lane % slots)[None] + jnp.arange(starts)[:, None]
        other = take_fields(layout, rows, siblings)
        return jnp.any(other.present & follows(lane.progress, other.progress.solver), axis=0)

    def one_round(rows: Rows) -> Rows:
        lane = take_fields(layout, rows, seats.lane)
        params = [own.astype(dtype) for own in lane.params]

        def tile_sums(family: Family) -> Evaluation:
            terms = _terms(family, plan.pooled, seated, seats.has_tile, params, rotation)
            return jax.tree.map(lambda term: term.sum(axis=0).astype(rows.dtype), terms)

        by_tile = _packed(member.apply(tile_sums))
        owner = jnp.where(seats.has_tile & is_due(lane), seats.lane, len(rows))
        rows = rows.at[owner, : by_tile.shape[1]].add(by_tile, mode="drop")

        lane = unpack(layout, take_rows(rows, seats.lane))
        after = select(orders.step > 0, lane.stepped(box), lane)._replace(rounds=lane.rounds + 1)
        if starts > 1:
            # The last round's steps are judged only now, which spares a write.
            dropped = (orders.drop > 0) & is_overtaken(lane, rows)
            after = after._replace(present=after.present & ~dropped)
        return put_rows(rows, seats.lane, _packed(after), seats.is_first & is_due(lane))

    def full_enough(rows: Rows) -> Array:
        busy = seats.taken & is_due(take_fields(layout, rows, seats.lane))
        return busy.sum(dtype=jnp.int32) > least_busy

    return lax.while_loop(full_enough, one_round, rows)


@kernel(static=1, donate="rows", fuse=True)
def dense_rounds(plan: _Plan, page: Page, given: Int[Array, " 5"], rows: Rows) -> Rows:
    """Give each running lane rounds, until it ends or the `Orders` allow no more."""
    orders = Orders._make(given)
    layout = _Lane.layout(len(plan.bundle[0].parameters))

    def unfinished(rows: Rows) -> Array:
        lane = unpack(layout, rows)
        return jnp.any(lane.running & (lane.rounds < orders.rounds))

    def sittings(rows: Rows) -> Rows:
        for tier, bench in plan.benches:
            rows = _sitting(plan, tier, bench, page, orders, rows)
        return rows

    rows = lax.while_loop(unfinished, sittings, rows)
    # The last field counts the rounds of one call.
    return rows.at[:, -1].set(0)


@kernel(static=1)
def _load(slots: int, box: Box, problems: Problems) -> Rows:
    def flat(field: Array) -> Array:
        spare = [(0, slots - field.shape[2] if axis == 2 else 0) for axis in range(field.ndim)]
        return jnp.pad(field, spare).reshape(-1, *field.shape[3:])

    wanted, params, tolerance = map(flat, problems)
    return pack(_Lane.first(box, columns(params), tolerance, wanted))


def _loaded(shape: tuple[int, ...], rows: Rows) -> _Lane:
    """The lanes of problems whose parameters had this shape."""
    tables, turns, slots, size = shape
    return unpack(_Lane.layout(size), rows.reshape(tables, turns, -1, rows.shape[1])[:, :, :slots])


@kernel(static=1)
def _read_sums(shape: tuple[int, ...], rows: Rows) -> Evaluation:
    return _loaded(shape, rows).sums


@kernel(static=1)
def _any_running(shape: tuple[int, ...], rows: Rows) -> Array:
    return _loaded(shape, rows).running.any()


@kernel(static=1)
def _read_optima(shape: tuple[int, ...], rows: Rows) -> Optima:
    lane = _loaded(shape, rows)
    return lane.progress.optima(lane.present)


@kernel(static=3, fuse=True)
def _every_node(
    bundle: Bundle, pooled: bool, length: int, position: Array, page: Page, problems: Problems
) -> Float[Array, "tiles fields nodes"]:
    """As `evaluate_nodes`. Each tile has one lane at most, so the first `length` are the bench."""
    capacity = len(page.cell_weight)
    tile = jnp.arange(length, dtype=jnp.int32)
    table = owners(page.first + page.tile_count, tile)
    real = table < len(page.first)
    table = jnp.minimum(table, len(page.first) - 1)
    turn = take_rows(jnp.argmax(problems.wanted[..., 0], axis=1), table)
    params = columns(problems.params[table, turn, 0])
    leading = jax.tree.map(lambda field: field[:length], (page.tiles, page.cell_weight))
    page = page._replace(tiles=leading[0], cell_weight=leading[1])
    found = Member(bundle, position).apply(
        lambda family: _terms(family, pooled, page, real, params, 90 * turn)
    )
    terms = _packed([found.value, *found.gradient]).transpose(1, 2, 0)
    # A pooled cell's terms are kept at the first node of its last quarter.
    spread = (0, QUARTER - 1, QUARTER - 1) if pooled else (0, 0, 0)
    return lax.pad(terms, 0.0, [(0, capacity - length, 0), (0, 0, 0), spread])


@functools.cache
def _on_device(device: jax.Device, orders: Orders) -> Array:
    return jax.device_put(np.array(orders, np.int32), device)


class DenseWorkspace:
    """Evaluates and steps the lanes of one family, with the methods of `Workspace`."""

    def __init__(self, family: Family, sizes: Sizes, precision: str) -> None:
        self.family = family
        self._sizes = sizes
        self._precision = precision

    def _plan(self, page: Page) -> _Plan:
        bench = self._sizes.bench
        if is_inlined():
            return _Plan((self.family,), False, (("all", bench),))
        bundle = bundle_of(self.family, dense=True)
        # Any one lane must fit.
        least = _power_of_two(np.asarray(page.tile_count).max())
        benches = tuple(
            (tier, max(least, bench // _NARROWER if tier == "beyond_float32" else bench))
            for tier in tiers_of(bundle, self._precision)
        )
        return _Plan(bundle, bool(np.asarray(page.role) == Role.POOLED), benches)

    @property
    def running(self) -> Array:
        return _any_running(self._problems.params.shape, self._rows)

    def load(self, problems: Problems) -> None:
        self._problems = problems
        box = box_of(self.family, jnp.result_type(float))
        self._rows = _load(start_slots(self.family), box, problems)

    def send(self, page: Page, orders: Orders) -> None:
        plan = self._plan(page)
        orders = orders._replace(member=plan.bundle.index(self.family))
        given = np.array(orders, np.int32) if is_inlined() else _on_device(current_device(), orders)
        self._rows = dense_rounds(plan, page, given, self._rows)

    def evaluate(self, tables: Tables) -> Callable[[], Evaluation]:
        for page in tables:
            self.send(page, Orders())
        sums = _read_sums(self._problems.params.shape, self._rows)
        return lambda: sums

    def evaluate_nodes(self, page: Page, room: Array) -> Float[Array, "tiles fields nodes"]:
        used = np.asarray(page.tile_count).sum()
        length = self._sizes.bench if used <= self._sizes.bench else self._sizes.page_tiles
        plan = self._plan(page)
        position = np.int32(plan.bundle.index(self.family))
        return _every_node(plan.bundle, plan.pooled, length, position, page, self._problems)

    def optima(self) -> Optima:
        return _read_optima(self._problems.params.shape, self._rows)


def _power_of_two(count: int) -> int:
    """The least that is not under `count`."""
    return 1 << (int(count) - 1).bit_length()
