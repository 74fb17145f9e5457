"""The device buffers in which one family's lanes are evaluated and stepped.

Kernels update them in place, and each call returns at once, so the host can send many rounds
without waiting. The buffers are large and mostly untouched, so they are kept for later calls.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcop.copulas.families.base import Family
from jaxcop.engine.bundles import bundle_of
from jaxcop.engine.dense import DenseWorkspace
from jaxcop.engine.lanes import Optima, Problems, Queue, unpack
from jaxcop.engine.objective import Totals
from jaxcop.engine.rounds import Buffers, Orders, run_rounds
from jaxcop.engine.sizes import TILE, TURNS, Sizes
from jaxcop.engine.starts import start_slots
from jaxcop.engine.stepping import KEPT, UNUSED, Descents, Progress
from jaxcop.engine.tables import Page, Tables
from jaxcop.engine.terms import Evaluation
from jaxcop.runtime.devices import settings
from jaxcop.runtime.haste import unhurried
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.spares import Spares

_SPARE_BUFFERS: Spares[Buffers] = Spares()
_SPARE_NODES: Spares[Array] = Spares()


@kernel(static=3)
def _allocate(size: int, lanes: int, page_tiles: int) -> Buffers:
    def rows(layout: object) -> Array:
        return jnp.zeros((lanes, len(jax.tree.leaves(layout))))

    whole = jnp.zeros(lanes, jnp.int32)
    zero = jnp.int32(0)
    progress = rows(Progress.layout(size))
    params = jnp.zeros((lanes, size))
    state = Descents(
        Queue(whole, zero, jnp.int32(1)), params, jnp.zeros(lanes), progress, whole, zero
    )
    nodes = jnp.zeros((page_tiles, size + 1, TILE))
    return Buffers(state, Totals(rows(Evaluation.layout(size)), nodes, jnp.int64(0)))


def _overwrite(buffer: Array, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(buffer, rows, 0, axis=0)


@kernel(donate="buffers")
def _load(problems: Problems, buffers: Buffers) -> Buffers:
    state, totals = buffers
    count = problems.wanted.size
    queue = Queue.of(problems.wanted)
    last_round = jnp.where(problems.wanted.ravel(), jnp.int32(KEPT), jnp.int32(UNUSED))
    state = state._replace(
        queue=queue._replace(lanes=_overwrite(state.queue.lanes, queue.lanes)),
        params=_overwrite(state.params, problems.params.reshape(count, state.params.shape[1])),
        tolerance=_overwrite(state.tolerance, problems.tolerance.ravel()),
        last_round=_overwrite(state.last_round, last_round),
        round=jnp.int32(0),
    )
    sums = _overwrite(totals.sums, jnp.zeros((count, totals.sums.shape[1])))
    return Buffers(state, totals._replace(sums=sums))


def _leading(buffer: Array, shape: tuple[int, ...]) -> Array:
    """The rows of a buffer that problems of this shape filled."""
    return buffer[: np.prod(shape)].reshape(*shape, *buffer.shape[1:])


@kernel(static=2)
def _read_sums(shape: tuple[int, ...], size: int, sums: Array) -> Evaluation:
    return unpack(Evaluation.layout(size), _leading(sums, shape))


@kernel(static=2)
def _read_optima(shape: tuple[int, ...], size: int, progress: Array, last_round: Array) -> Optima:
    lane = unpack(Progress.layout(size), _leading(progress, shape))
    return lane.optima(_leading(last_round, shape) == KEPT)


@kernel(static=1)
def _zeros(shape: tuple[int, ...]) -> Array:
    return jnp.zeros(shape)


@contextmanager
def node_arrays(size: int, sizes: Sizes, count: int) -> Iterator[list[Array]]:
    """Lend `count` arrays for `Workspace.evaluate_nodes`. Put each result back in the list."""
    if sizes.is_dense:
        # Its kernel writes a whole new array.
        yield [_zeros((0,))] * count
        return
    key = size, sizes.page_tiles
    spares = [_SPARE_NODES.take(key) for _ in range(count)]
    shape = sizes.page_tiles, size + 1, TILE
    # One kernel for hasty calls and others, as in `workspace`.
    with unhurried():
        arrays = [_zeros(shape) if spare is None else spare for spare in spares]
    yield arrays
    for array in arrays:
        _SPARE_NODES.give_back(key, array)


class Workspace:
    """Evaluates and steps the lanes of one family. Get one from `workspace`."""

    def __init__(self, family: Family, buffers: Buffers, precision: str) -> None:
        self.family = family
        self.buffers = buffers
        bundle = bundle_of(family)
        self._static = bundle, precision
        self._member = bundle.index(family)
        self._shape: tuple[int, ...] = ()

    @property
    def running(self) -> Array:
        """The number of lanes that have not finished."""
        return self.buffers.state.queue.length

    def load(self, problems: Problems) -> None:
        """Queue new lanes."""
        self._shape = problems.wanted.shape
        self.buffers = _load(problems, self.buffers)

    def send(self, page: Page, orders: Orders) -> None:
        """Call the family's kernel."""
        orders = orders._replace(member=self._member)
        self.buffers = run_rounds(*self._static, page, orders.on_device(), self.buffers)

    def evaluate(self, tables: Tables) -> Evaluation:
        """The objective at the parameters just loaded. It is 0 in the lanes that are not wanted."""
        for page in tables:
            self.send(page, Orders())
        return _read_sums(self._shape, len(self.family.parameters), self.buffers.totals.sums)

    def evaluate_nodes(self, page: Page, room: Array) -> Float[Array, "tiles fields nodes"]:
        """What each node of a page adds to the value, and then to each entry of the gradient.

        At most one lane of each table may be loaded, and only the tiles of those are written.
        `room` comes from `node_arrays` or an earlier call, and is used up.
        """
        state, own = self.buffers
        self.buffers = Buffers(state, own._replace(nodes=room))
        self.send(page, Orders(keep_nodes=True))
        state, totals = self.buffers
        self.buffers = Buffers(state, totals._replace(nodes=own.nodes))
        return totals.nodes

    def optima(self) -> Optima:
        """The best point of each lane so far."""
        state = self.buffers.state
        return _read_optima(
            self._shape, len(self.family.parameters), state.progress, state.last_round
        )


AnyWorkspace = Workspace | DenseWorkspace


@contextmanager
def workspace(family: Family, sizes: Sizes, precision: str | None = None) -> Iterator[AnyWorkspace]:
    """Lend a workspace for a family that has parameters.

    `precision` is that of the objective; by default, the current setting.
    """
    precision = precision or settings().precision
    if sizes.is_dense:
        yield DenseWorkspace(family, sizes, precision)
        return
    size = len(family.parameters)
    shape = size, sizes.lane_tables * TURNS * start_slots(family), sizes.page_tiles
    # Whether a spare is free depends on timing, so hasty calls and others must share this kernel.
    with unhurried():
        buffers = _SPARE_BUFFERS.take(shape) or _allocate(*shape)
    space = Workspace(family, buffers, precision)
    yield space
    # After an error the buffers may be half consumed, so only a clean exit returns them.
    _SPARE_BUFFERS.give_back(shape, space.buffers)
