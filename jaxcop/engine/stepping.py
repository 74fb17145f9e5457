"""The solver on many lanes: one scoring step of every lane in a queue."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcop.engine.box import Box
from jaxcop.engine.lanes import (
    Block,
    Lanes,
    Optima,
    Queue,
    columns,
    pack,
    put_rows,
    running_counts,
    take_fields,
    take_rows,
    unpack,
)
from jaxcop.engine.terms import Evaluation
from jaxcop.numerics.scoring import SCORING, ScoringState, Vector, take_step
from jaxcop.numerics.status import RUNNING, Status
from jaxcop.numerics.unit import select
from jaxcop.runtime.arrays import array_module

# Descents that come this near, in the search coordinates, share an optimum.
_BASIN = 0.2
# A lane that stopped with more than this still to gain stands for no optimum.
_SETTLED = 1e-7
# The `last_round` of a lane that has not been dropped.
KEPT = np.iinfo(np.int32).max


class Progress(NamedTuple):
    """What one lane carries from round to round."""

    solver: ScoringState
    trial: Vector  # the point that is evaluated next
    params: Vector  # at the best point so far
    underflow: Array  # there
    status: Array  # the solver's, told apart by bounds and underflow

    @staticmethod
    def first(point: Vector, params: Vector) -> "Progress":
        solver = SCORING.init(point)
        return Progress(solver, point, list(params), jnp.zeros_like(point[0]), solver.status)

    @staticmethod
    def layout(size: int) -> "Progress":
        """The structure for `size` parameters, with placeholders as leaves.

        Their floats have the precision of the current trace, so it must not be cached.
        """
        vector = [jax.ShapeDtypeStruct((), float)] * size
        return jax.eval_shape(Progress.first, vector, vector)

    def optima(self, kept: Array) -> Optima:
        """The best point so far of the `kept` lanes. The others are empty."""
        xp = array_module(self.params)
        return Optima(
            xp.where(kept[..., None], pack(self.params), 0),
            xp.where(kept, self.solver.best.value, np.inf),
            xp.where(kept, self.status, np.int32(Status.ABSENT)),
        )


class Descents(NamedTuple):
    """The state of a batch of lanes."""

    queue: Queue
    params: Float[Array, "lanes p"]  # where each lane is evaluated next
    progress: Float[Array, "lanes fields"]  # packed; stale until a lane's first step
    # The round in which a sibling overtook the lane. It is KEPT, later than any round, if none has.
    last_round: Int[Array, " lanes"]
    round: Int[Array, ""]


def final_status(
    box: Box, point: Vector, status: Array, underflow: Array, tolerance: Array
) -> Array:
    """The solver's status, with an optimum on a bound and a value that underflowed told apart."""
    at_bound = (status == Status.CONVERGED) & box.on_bound(point)
    status = jnp.where(at_bound, jnp.int32(Status.AT_BOUND), status)
    # A cell that underflowed is too high by perhaps some hundreds.
    return jnp.where(underflow > tolerance, jnp.int32(Status.UNDERFLOW), status)


def stepped(
    box: Box, lane: Progress, params: Vector, found: Evaluation, tolerance: Array, gain: Array
) -> Progress:
    """A lane after its trial point, which is `params`, gave the evaluation `found`.

    It goes on while a step is worth `gain`, which may be less than its `tolerance`.
    """
    local = box.local(lane.trial, params, found)
    solver, trial = take_step(lane.solver, local, box.region, gain)
    accepted = (solver.best.value == found.value) & (_distance(solver.best.point, lane.trial) == 0)
    underflow = jnp.where(accepted, found.underflow, lane.underflow)
    status = final_status(box, solver.best.point, solver.status, underflow, tolerance)
    return Progress(solver, trial, select(accepted, list(params), lane.params), underflow, status)


def _distance(a: Vector, b: Vector) -> Array:
    return functools.reduce(jnp.maximum, [jnp.abs(x - y) for x, y in zip(a, b, strict=True)])


def follows(lane: Progress, other: ScoringState) -> Array:
    """Whether a lane is in, or is heading into, the basin of another that is lower."""
    leads = (other.status == RUNNING) | (other.predicted < _SETTLED)
    best = lane.solver.best
    distance = jnp.minimum(
        _distance(other.best.point, best.point), _distance(other.best.point, lane.trial)
    )
    return leads & (other.best.value < best.value) & (distance < _BASIN)


def _overtaken(
    siblings: int, lanes: Lanes, state: Descents, last_round: Array, block: Block, lane: Progress
) -> Array:
    """Whether each lane follows one of its siblings, which are at most so many."""
    eldest = block.read(lanes.eldest)[None]
    others = eldest + jnp.arange(siblings, dtype=jnp.int32)[:, None]
    others = jnp.minimum(others, len(last_round) - 1)
    other = take_fields(Progress.layout(len(lane.trial)), state.progress, others).solver
    # A sibling that is dropped in this round still counts, so the order of blocks is immaterial.
    present = take_rows(last_round, others) >= state.round
    present &= take_rows(lanes.eldest, others) == eldest
    return jnp.any(present & follows(lane, other), axis=0)


class _Sifted(NamedTuple):
    """The part of the next round's queue that is known so far."""

    last_round: Array
    lanes: Array
    length: Array


def advance(
    box: Box,
    width: int,
    siblings: int,
    drop: Array,
    lanes: Lanes,
    state: Descents,
    sums: Float[Array, "lanes fields"],
) -> tuple[Descents, Array]:
    """Step every lane in the queue on its evaluation in `sums`, and clear that for the next round.

    Lanes that have finished leave the queue, and with `drop` so do those that a sibling has overtaken.
    """
    size = len(box.axes)
    layout = Progress.layout(size)
    queue = state.queue

    def step_block(block: Block, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        progress, params, sums = carry
        tried = columns(block.read(params))
        lane = unpack(layout, block.read(progress))
        lane = select(state.round == 0, Progress.first(box.point(tried), tried), lane)
        found = block.read(sums)
        evaluation = unpack(Evaluation.layout(size), found)
        tolerance = block.read(lanes.tolerance)
        lane = stepped(box, lane, tried, evaluation, tolerance, tolerance)
        return (
            block.write(progress, pack(lane)),
            block.write(params, pack(box.params(lane.trial))),
            block.write(sums, jnp.zeros_like(found)),
        )

    progress, params, sums = queue.for_each_block(
        width, step_block, (state.progress, state.params, sums)
    )
    state = state._replace(progress=progress, params=params)

    def sift_block(i: Array, carry: _Sifted) -> _Sifted:
        # Lanes only move toward the front, so the queue can be read and rewritten in one array.
        block = queue._replace(lanes=carry.lanes).block(i * width, width)
        lane = unpack(layout, block.read(state.progress))
        running = block.real & (lane.solver.status == RUNNING)
        last_round = carry.last_round
        if siblings > 1:
            dropped = drop & running & _overtaken(siblings, lanes, state, last_round, block, lane)
            last_round = put_rows(last_round, block.lanes, state.round, dropped)
            running &= ~dropped
        count = running_counts(running)
        return _Sifted(
            last_round,
            put_rows(carry.lanes, carry.length + count - 1, block.lanes, running),
            carry.length + count[-1],
        )

    start = _Sifted(state.last_round, queue.lanes, jnp.int32(0))
    sifted = lax.fori_loop(jnp.int32(0), queue.block_count(width), sift_block, start)
    queue = queue._replace(lanes=sifted.lanes, length=sifted.length)
    return state._replace(queue=queue, last_round=sifted.last_round, round=state.round + 1), sums
