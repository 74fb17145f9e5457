"""Minimise one problem in a `lax.while_loop`, for use under jit and vmap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.numerics.scoring import (
    SCORING,
    Local,
    Region,
    ScoringState,
    Vector,
    onto_box,
    remaining_fall,
    take_step,
)
from jaxcop.numerics.status import RUNNING, Status
from jaxcop.numerics.unit import select

MAX_STEPS = 400
# A first-order optimiser needs many more steps than scoring does.
_OTHER_MAX_STEPS = 2000

Evaluate = Callable[[Vector], Local]


class Minimum(NamedTuple):
    point: Vector
    value: Array
    status: Array


class _Scoring(NamedTuple):
    steps: Array
    state: ScoringState
    trial: Vector


def minimize(evaluate: Evaluate, start: Vector, region: Region, tolerance: ArrayLike) -> Minimum:
    """Take scoring steps in the box until the predicted gain is under `tolerance`."""

    def unfinished(loop: _Scoring) -> Array:
        return (loop.steps < MAX_STEPS) & (loop.state.status == RUNNING)

    def step(loop: _Scoring) -> _Scoring:
        state, trial = take_step(loop.state, evaluate(loop.trial), region, tolerance)
        return _Scoring(loop.steps + 1, state, trial)

    start = list(map(onto_box, start, region.lower, region.upper))
    end = lax.while_loop(unfinished, step, _Scoring(jnp.array(0), SCORING.init(start), start)).state
    return Minimum(end.best.point, end.best.value, end.status)


class _Other(NamedTuple):
    steps: Array
    angles: Array
    state: optax.OptState
    best: Minimum
    last_value: Array


def minimize_with(
    optimizer: optax.GradientTransformation,
    evaluate: Evaluate,
    start: Vector,
    lower: Vector,
    upper: Vector,
    tolerance: ArrayLike,
) -> Minimum:
    """`minimize` by any optax optimiser, judged by the same test of convergence.

    Such optimisers know no bounds. They move in z, with x = middle + half sin(z / half), where an
    optimum on a bound is an ordinary smooth one.
    """
    stepper = optax.with_extra_args_support(optimizer)
    low = jnp.stack(lower)
    high = jnp.stack(upper)
    middle = (low + high) / 2
    half = (high - low) / 2

    def place(angles: Array) -> Array:
        return middle + half * jnp.sin(angles / half)

    @jax.custom_jvp
    def value_at(point: Array) -> Array:
        return evaluate(list(point)).value

    @value_at.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        local = evaluate(list(*primals))
        return local.value, jnp.sum(jnp.stack(local.gradient) * tangents[0])

    def unfinished(loop: _Other) -> Array:
        return (loop.steps < _OTHER_MAX_STEPS) & (loop.best.status == RUNNING)

    def step(loop: _Other) -> _Other:
        local = evaluate(list(place(loop.angles)))
        flat = remaining_fall(local, lower, upper) < 100 * tolerance
        settled = jnp.abs(loop.last_value - local.value) < tolerance
        status = jnp.where(flat & settled, Status.CONVERGED, RUNNING).astype(jnp.int32)
        better = local.value < loop.best.value + tolerance
        best = select(better, Minimum(local.point, local.value, status), loop.best)
        status = jnp.where(jnp.isfinite(local.value), best.status, jnp.int32(Status.NOT_FINITE))

        slope = jnp.stack(local.gradient) * jnp.cos(loop.angles / half)
        move, state = stepper.update(
            slope,
            loop.state,
            loop.angles,
            value=local.value,
            grad=slope,
            value_fn=lambda angles: value_at(place(angles)),
        )
        angles = optax.apply_updates(loop.angles, move)
        return _Other(loop.steps + 1, angles, state, best._replace(status=status), local.value)

    # A start exactly on a bound would have no gradient in z.
    angles = half * jnp.arcsin(jnp.clip((jnp.stack(start) - middle) / half, -0.999, 0.999))
    unknown = jnp.array(jnp.inf, angles.dtype)
    nothing = Minimum(list(start), unknown, jnp.int32(RUNNING))
    first = _Other(jnp.array(0), angles, stepper.init(angles), nothing, unknown)
    best = lax.while_loop(unfinished, step, first).best
    # The sine reaches a bound only in the limit.
    point = jnp.stack(best.point)
    point = jnp.where(point < low + 1e-6, low, jnp.where(point > high - 1e-6, high, point))
    return best._replace(point=list(point))
