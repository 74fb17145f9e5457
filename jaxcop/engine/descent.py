"""Local minimisation of the objective from given starts, for several families at a time.

The user may give an optax optimiser in place of the built-in steps.
Its line search must call the objective from inside the step, so each lane runs a whole descent in
one loop. That is general, and much slower than the rounds of the built-in solver.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import GAUSSIAN
from jaxcop.engine.box import box_of
from jaxcop.engine.lanes import Block, Lanes, Optima, Problems, Queue, batches, take_rows
from jaxcop.engine.rounds import Orders
from jaxcop.engine.sizes import Sizes
from jaxcop.engine.stepping import final_status
from jaxcop.engine.tables import Page, Tables, is_light, joined
from jaxcop.engine.terms import Evaluation, evaluate_tiles
from jaxcop.engine.workspace import AnyWorkspace, workspace
from jaxcop.numerics.descent import MAX_STEPS, minimize_with
from jaxcop.numerics.scoring import Local, Vector
from jaxcop.numerics.status import Status
from jaxcop.runtime.arrays import array_module
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.kernels import bookkeeping, kernel
from jaxcop.runtime.threads import has_spare_cores, map_on_device

_BLOCK_LANES = 4
_BLOCK_TILES = 4
# On tables of several pages, the host sends this many rounds before it asks whether lanes are left.
_FIRST_BURST = 2
_LONGEST_BURST = 8


def _evaluate(
    family: Family, page: Page, table: Array, rotation: Array, params: Vector
) -> Evaluation:
    count = page.tile_count[table]

    def add_block(i: Array, total: Evaluation) -> Evaluation:
        offset = i * _BLOCK_TILES + jnp.arange(_BLOCK_TILES)
        tiles = take_rows(
            page.tiles, page.first[table] + jnp.minimum(offset, count - 1)
        ).tiles_last()
        weight = jax.tree.map(lambda part: jnp.where(offset[None] < count, part, 0), tiles.weight)
        found = evaluate_tiles(family, tuple(params), rotation, tiles._replace(weight=weight))
        return jax.tree.map(jnp.add, total, found)

    zero = jax.tree.map(jnp.zeros_like, Evaluation.layout(len(params)))
    return lax.fori_loop(0, -(-count // _BLOCK_TILES), add_block, zero)


@kernel(static=2)
def _optimiser_descents(
    optimizer: optax.GradientTransformation,
    family: Family,
    tables: Tables,
    lanes: Lanes,
    starts: Array,
    queue: Queue,
) -> Optima:
    page = joined(tables)
    box = box_of(family)

    def one_lane(lane: Array) -> Optima:
        table, rotation, _, tolerance = take_rows(lanes, lane)

        def at(params: Vector) -> Evaluation:
            return _evaluate(family, page, table, rotation, params)

        def evaluate(point: Vector) -> Local:
            params = box.params(point)
            return box.local(point, params, at(params))

        start = box.point(list(starts[lane]))
        end = minimize_with(optimizer, evaluate, start, box.lower, box.upper, tolerance)
        params = box.params(end.point)
        found = at(params)
        status = final_status(box, end.point, end.status, found.underflow, tolerance)
        return Optima(
            jnp.stack(params), jnp.where(jnp.isnan(found.value), jnp.inf, found.value), status
        )

    def visit(block: Block, optima: Optima) -> Optima:
        return jax.tree.map(block.write, optima, jax.vmap(one_lane)(block.lanes))

    count = len(starts)
    empty = Optima(
        starts, jnp.full(count, jnp.inf, float), jnp.full(count, Status.ABSENT, jnp.int32)
    )
    return queue.for_each_block(_BLOCK_LANES, visit, empty)


def _descend_with(
    optimizer: optax.GradientTransformation,
    family: Family,
    problems: Problems,
    tables: Tables,
    sizes: Sizes,
) -> Optima:
    optima = Optima.none(problems.params.shape)
    for batch in batches(fetch(problems), sizes.queue):
        queue = Queue.of_first(np.int32(len(batch.position)), sizes.queue)
        found = _optimiser_descents(optimizer, family, tables, batch.lanes, batch.params, queue)
        batch.put(fetch(found), optima)
    return optima


def descend(
    problems: Mapping[Family, Problems],
    tables: Tables,
    sizes: Sizes,
    *,
    most_rounds: int = MAX_STEPS,
    drop_followers: bool = False,
    optimizer: optax.GradientTransformation | None = None,
) -> dict[Family, Optima]:
    """Descend from each wanted lane until the predicted gain is under its tolerance.

    With `drop_followers` the slots hold a family's starts, and a lane that heads for the optimum of
    a lower one is dropped. `optimizer` takes the place of the built-in steps.
    """

    def send(family: Family) -> Callable[[], Optima]:
        """Returns what reads the result, which on a CPU waits for it."""
        own = problems[family]
        if not family.parameters:
            return partial(_independence, own, tables, sizes)
        if optimizer is not None:
            return partial(_descend_with, optimizer, family, own, tables, sizes)
        with workspace(family, sizes) as space:
            space.load(own)
            for burst in _bursts(space, len(tables), most_rounds):
                _send_rounds(space, tables, burst, drop_followers)
            return space.optima

    families = slowest_first(problems)
    if has_spare_cores() and not sizes.is_dense and not is_light(tables):
        found = map_on_device(lambda family: send(family)(), families)
    else:
        # The kernels then run while the host prepares the next, or waits for the GIL.
        sent = list(map(send, families))
        found = [read() for read in sent]
    return dict(zip(families, found, strict=True))


def _independence(problems: Problems, tables: Tables, sizes: Sizes) -> Optima:
    """Evaluate it as the Gaussian copula at 0, whose kernel every search has compiled."""
    with workspace(GAUSSIAN, sizes) as space:
        zeros = np.zeros((*problems.wanted.shape, 1))
        space.load(Problems._make([problems.wanted, zeros, problems.tolerance]))
        return _without_parameters(problems, space.evaluate(tables)())


def _send_rounds(space: AnyWorkspace, tables: Tables, rounds: int, drop: bool) -> None:
    """Each round evaluates the lanes that are running, and steps them."""
    *earlier, last = tables
    if not earlier:
        space.send(last, Orders(rounds, step=True, drop=drop))
        return
    for _ in range(rounds):
        for page in earlier:
            space.send(page, Orders())
        space.send(last, Orders(step=True, drop=drop))


def _bursts(space: AnyWorkspace, pages: int, most_rounds: int) -> Iterator[int]:
    """The numbers of rounds to send. Only on one page can the kernel tell for itself when to stop."""
    burst = most_rounds if pages == 1 else _FIRST_BURST
    left = most_rounds
    while True:
        yield min(burst, left)
        left -= burst
        if left <= 0 or not fetch(space.running):
            return
        burst = min(2 * burst, _LONGEST_BURST)


def slowest_first(families: Iterable[Family]) -> list[Family]:
    """An order that lets threads end together: parameters cost most, then special functions."""
    return sorted(families, key=lambda family: (-len(family.parameters), family.positive_only))


@bookkeeping()
def _without_parameters(problems: Problems, found: Evaluation) -> Optima:
    xp = array_module(found)
    status = xp.where(xp.isfinite(found.value), Status.CONVERGED, Status.NOT_FINITE)
    return Optima(
        problems.params,
        xp.where(problems.wanted, found.value, np.inf),
        xp.where(problems.wanted, status, Status.ABSENT).astype(np.int32),
    )
