"""Descents by an optax optimiser that the user gives.

Its line search must call the objective from inside the step, so each lane runs a whole descent in
one loop. That is general, and much slower than the rounds of the built-in solver.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcop.engine.box import box_of
from jaxcop.engine.lanes import Block, Queue
from jaxcop.engine.stepping import final_status
from jaxcop.engine.tables import Page, Tables, joined
from jaxcop.engine.terms import Evaluation, evaluate_tiles
from jaxcop.engine.workspace import Optima, Problems
from jaxcop.families.base import Family
from jaxcop.numerics.descent import minimize_with
from jaxcop.numerics.scoring import Local, Vector
from jaxcop.numerics.status import Status
from jaxcop.runtime.kernels import kernel

_BLOCK_LANES = 4
_BLOCK_TILES = 4


def _evaluate(
    family: Family, page: Page, table: Array, rotation: Array, params: Vector
) -> Evaluation:
    count = page.tile_count[table]

    def add_block(i: Array, total: Evaluation) -> Evaluation:
        offset = i * _BLOCK_TILES + jnp.arange(_BLOCK_TILES)
        tiles = page.tiles.take(page.first[table] + jnp.minimum(offset, count - 1)).tiles_last()
        weight = jax.tree.map(lambda part: jnp.where(offset[None] < count, part, 0), tiles.weight)
        found = evaluate_tiles(family, tuple(params), rotation, tiles._replace(weight=weight))
        return jax.tree.map(jnp.add, total, found)

    zero = jax.tree.map(jnp.zeros_like, Evaluation.layout(len(params)))
    return lax.fori_loop(0, -(-count // _BLOCK_TILES), add_block, zero)


@kernel(static=2)
def descend_with(
    optimizer: optax.GradientTransformation, family: Family, problems: Problems, tables: Tables
) -> Optima:
    page = joined(tables)
    box = box_of(family)
    queue = Queue.of(problems.wanted)
    shape = problems.wanted.shape
    starts = problems.params.reshape(-1, len(box.axes))

    def one_lane(lane: Array) -> Optima:
        tolerance = problems.tolerance.ravel()[lane]

        def at(params: Vector) -> Evaluation:
            return _evaluate(family, page, queue.table(lane), queue.rotation(lane), params)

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
    optima = queue.for_each_block(_BLOCK_LANES, visit, empty)
    return jax.tree.map(lambda field: field.reshape(*shape, *field.shape[1:]), optima)
