"""Where one family's lanes are evaluated and stepped.

Each call returns at once, so the host can send many rounds without waiting.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcop.copulas.families.base import Family
from jaxcop.engine.bundles import bundle_of
from jaxcop.engine.dense import DenseWorkspace
from jaxcop.engine.lanes import Batch, Optima, Problems, Queue, batches, unpack
from jaxcop.engine.objective import Totals
from jaxcop.engine.rounds import Buffers, Orders, run_rounds
from jaxcop.engine.sizes import TILE, Sizes
from jaxcop.engine.stepping import KEPT, Descents, Progress
from jaxcop.engine.tables import Page, Tables
from jaxcop.engine.terms import Evaluation
from jaxcop.runtime.devices import settings
from jaxcop.runtime.spares import Spares

_SPARE_NODES: Spares[Array] = Spares()


@functools.cache
def _layouts(size: int) -> tuple[Progress, Evaluation]:
    """A workspace is always in float64, so it may keep them."""
    return Progress.layout(size), Evaluation.layout(size)


@functools.cache
def _blank(size: int, capacity: int) -> Buffers:
    """What all new batches share, on the host. A kernel works on its own copy."""
    progress, sums = (np.zeros((capacity, len(jax.tree.leaves(own)))) for own in _layouts(size))
    last_round = np.full(capacity, KEPT, np.int32)
    state = Descents._make([None, None, progress, last_round, np.int32(0)])
    return Buffers(state, Totals._make([sums, None, np.int64(0)]))


@contextmanager
def node_arrays(size: int, sizes: Sizes, count: int) -> Iterator[list[Array]]:
    """Lend `count` arrays for `Workspace.evaluate_nodes`. Put each result back in the list.

    They are large and mostly untouched, so they are kept for later calls.
    """
    # A dense kernel writes a whole new array.
    shape = 0 if sizes.is_dense else sizes.page_tiles, size + 1, TILE
    spares = [_SPARE_NODES.take(shape) for _ in range(count)]
    arrays = [jax.device_put(np.zeros(shape)) if spare is None else spare for spare in spares]
    yield arrays
    # After an error they may be half consumed, so only a clean exit returns them.
    for array in arrays:
        if array.shape == shape:
            _SPARE_NODES.give_back(shape, array)


class Workspace:
    """Evaluates and steps the lanes of one family on a CPU. Get one from `workspace`."""

    def __init__(self, family: Family, sizes: Sizes, precision: str, nodes: Array) -> None:
        self.family = family
        self.nodes = nodes
        self._capacity = sizes.queue
        bundle = bundle_of(family)
        self._static = bundle, precision, sizes.blocks
        self._member = bundle.index(family)
        self._layouts = _layouts(len(family.parameters))

    @property
    def running(self) -> int:
        """The number of lanes that have not finished."""
        return sum(int(own.state.queue.length) for own in self.buffers)

    def load(self, problems: Problems) -> None:
        """Queue new lanes."""
        self._shape = problems.params.shape
        self.batches = list(batches(problems, self._capacity))
        self.buffers = list(map(self._fresh, self.batches))

    def _fresh(self, batch: Batch) -> Buffers:
        state, totals = _blank(len(self.family.parameters), self._capacity)
        queue = Queue.of_first(np.int32(len(batch.position)), self._capacity)
        return Buffers(state._replace(queue=queue, params=cast(Array, batch.params)), totals)

    def send(self, page: Page, orders: Orders) -> None:
        """Call the family's kernel."""
        given = np.array(orders._replace(member=self._member), np.int32)
        for i, (position, lanes, _) in enumerate(self.batches):
            present = np.flatnonzero(np.take(page.tile_count, lanes.table[: len(position)]))
            if not (len(present) or orders.step):
                continue
            span = np.array([present[0], present[-1] + 1] if len(present) else [0, 0], np.int32)
            state, totals = self.buffers[i]
            buffers = Buffers(state, totals._replace(nodes=self.nodes))
            self.buffers[i] = run_rounds(*self._static, page, lanes, span, given, buffers)
            self.nodes = self.buffers[i].totals.nodes

    def evaluate(self, tables: Tables) -> Callable[[], Evaluation]:
        """The objective at the parameters just loaded. It is 0 in the lanes that are not wanted.

        Returns what reads it, which waits for the kernels and may be called after further loads.
        """
        for page in tables:
            self.send(page, Orders())
        _, layout = self._layouts
        sums = np.zeros((*self._shape[:-1], len(jax.tree.leaves(layout))))
        sent = [
            (batch, own.totals.sums) for batch, own in zip(self.batches, self.buffers, strict=True)
        ]

        def read() -> Evaluation:
            for batch, own in sent:
                batch.put(np.asarray(own), sums)
            return unpack(layout, cast(Array, sums))

        return read

    def evaluate_nodes(self, page: Page, room: Array) -> Float[Array, "tiles fields nodes"]:
        """What each node of a page adds to the value, and then to each entry of the gradient.

        At most one lane of each table may be loaded, and only the tiles of those are written.
        `room` comes from `node_arrays` or an earlier call, and is used up.
        """
        own, self.nodes = self.nodes, room
        self.send(page, Orders(keep_nodes=True))
        found, self.nodes = self.nodes, own
        return found

    def optima(self) -> Optima:
        """The best point of each lane so far."""
        layout, _ = self._layouts
        optima = Optima.none(self._shape)
        for batch, (state, _) in zip(self.batches, self.buffers, strict=True):
            progress, last_round = (
                cast(Array, np.asarray(field)[: len(batch.position)])
                for field in (state.progress, state.last_round)
            )
            batch.put(unpack(layout, progress).optima(last_round == KEPT), optima)
        return optima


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
    with node_arrays(len(family.parameters), sizes, 1) as lent:
        space = Workspace(family, sizes, precision, *lent)
        yield space
        lent[0] = space.nodes
