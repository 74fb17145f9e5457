"""Trust-region Fisher scoring on a box, as an optax transformation.

One update costs one evaluation: a trial that fails only shrinks the region, so there is no inner
loop, and lanes of a batch never wait for each other's line search.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcop.numerics.unit import select

RUNNING, CONVERGED, STALLED, NOT_FINITE = range(4)
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 4.0


# Vectors and matrices are lists, with an entry for each of the few parameters. Every step is then
# elementwise, and serves one problem or an array of lanes alike.
Vector = Sequence[Any]
Matrix = Sequence[Vector]


class ScoringState(NamedTuple):
    """The best point so far, and what is known there."""

    point: Vector
    value: Any
    gradient: Vector
    fisher: Matrix
    radius: Any
    predicted: Any
    outcome: Any


def _dot(a: Vector, b: Vector) -> Any:
    return functools.reduce(operator.add, map(operator.mul, a, b))


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return [_dot(row, vector) for row in matrix]


def _stationary_point(gradient: Vector, hessian: Matrix, fixed: dict[int, Any]) -> dict[int, Any]:
    """Of the quadratic, over the coordinates that are not fixed, by Gauss-Jordan elimination."""
    free = [i for i in range(len(gradient)) if i not in fixed]
    rows = {i: [hessian[i][j] for j in free] for i in free}
    for i in free:
        rows[i].append(-sum((hessian[i][j] * step for j, step in fixed.items()), gradient[i]))
    for (k, i), j in itertools.product(enumerate(free), free):
        if j != i:
            factor = rows[j][k] / rows[i][k]
            rows[j] = [a - factor * b for a, b in zip(rows[j], rows[i], strict=True)]
    return {i: rows[i][-1] / rows[i][k] for k, i in enumerate(free)}


def _box_step(gradient: Vector, hessian: Matrix, low: Vector, high: Vector) -> tuple[Vector, Any]:
    """The minimiser of a quadratic, convex or not, on a box, and the fall that it predicts.

    It is a stationary point of one of the 3^p faces, so all are tried.
    """
    size = len(gradient)
    best: Any = None
    for face in itertools.product((None, low, high), repeat=size):
        steps = {i: bound[i] for i, bound in enumerate(face) if bound is not None}
        for i, step in _stationary_point(gradient, hessian, steps).items():
            steps[i] = jnp.clip(jnp.where(jnp.isnan(step), 0, step), low[i], high[i])
        move = [steps[i] for i in range(size)]
        fall = -_dot(move, gradient) - 0.5 * _dot(move, _times(hessian, move))
        best = (move, fall) if best is None else select(fall > best[1], (move, fall), best)
    return best


def _corrected(state: ScoringState, step: Vector, gradient: Vector, fisher: Matrix) -> Matrix:
    """One damped BFGS update of the Fisher information, which is not the Hessian when the family
    is wrong. Corrections carried over several steps go stale in the curved valleys of BB8 and BB10.
    """
    indices, along, before = range(len(step)), _times(fisher, step), _times(state.fisher, step)
    change = [gradient[i] - state.gradient[i] + (along[i] - before[i]) / 2 for i in indices]
    expected, seen = _dot(along, step), _dot(change, step)
    share = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)
    change = [share * change[i] + (1 - share) * along[i] for i in indices]
    seen = _dot(change, step)

    def entry(i: int, j: int) -> Array:
        update = change[i] * change[j] / seen - along[i] * along[j] / expected
        return fisher[i][j] + jnp.where(jnp.isfinite(update), update, 0)

    return [[entry(min(i, j), max(i, j)) for j in indices] for i in indices]


def remaining_fall(point: Any, gradient: Any, fisher: Any, lower: Any, upper: Any) -> Any:
    """What scoring steps of at most 1 along single coordinates would still gain, in all."""

    def along(i: int) -> Array:
        curvature = fisher[i][i]
        step = jnp.where(curvature > 0, -gradient[i] / curvature, 0)
        step = jnp.clip(
            step, jnp.maximum(lower[i] - point[i], -1), jnp.minimum(upper[i] - point[i], 1)
        )
        return -step * (gradient[i] + 0.5 * curvature * step)

    return sum(map(along, range(len(point))))


def initial_state(point: Any, xp: Any = jnp) -> ScoringState:
    zero, size = xp.zeros_like(point[0]), len(point)
    outcome = xp.zeros(zero.shape, np.int32)
    return ScoringState(
        list(point),
        zero + np.inf,
        [zero] * size,
        [[zero] * size] * size,
        zero + _FIRST_RADIUS,
        zero,
        outcome,
    )


def trust_region_scoring() -> optax.GradientTransformationExtraArgs:
    """`update` needs value, fisher, lower, upper and tolerance. The answer is in the state."""

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Vector, ScoringState]:
        value, fisher, tolerance = extra["value"], extra["fisher"], extra["tolerance"]
        lower, upper, gradient, indices = (
            extra["lower"],
            extra["upper"],
            updates,
            range(len(params)),
        )
        step, first = [params[i] - state.point[i] for i in indices], jnp.isinf(state.value)
        length = functools.reduce(jnp.maximum, map(jnp.abs, step))
        finite = jnp.isfinite(value + _dot(gradient, gradient) + sum(fisher[i][i] for i in indices))
        fall = jnp.where(finite, state.value - value, -jnp.inf)
        ratio = fall / state.predicted

        # A poor step is cut to where the parabola through both ends is least.
        slope = _dot(state.gradient, step)
        cut = slope / (2 * (slope + fall))
        shrunk = jnp.where(cut > 0.1, jnp.minimum(cut, 0.5), 0.1) * length
        grown = jnp.minimum(jnp.maximum(state.radius, 2.5 * length), _LARGEST_RADIUS)
        radius = jnp.where(
            first | (ratio > 0.25), grown, jnp.where(ratio > 0.1, state.radius, shrunk)
        )

        accepted = params, value, gradient, fisher, _corrected(state, step, gradient, fisher)
        point, value, gradient, fisher, hessian = select(
            fall > 0, accepted, (*state[:4], state.fisher)
        )
        low = [jnp.maximum(lower[i] - point[i], -radius) for i in indices]
        high = [jnp.minimum(upper[i] - point[i], radius) for i in indices]
        move, predicted = _box_step(gradient, hessian, low, high)

        left = remaining_fall(point, gradient, fisher, lower, upper)
        done = (predicted < tolerance) & (left < 100 * tolerance)
        # Rounding in the value can hide the last, tiny gains.
        stuck = jnp.where(left < 1e4 * tolerance, CONVERGED, STALLED)
        outcome = jnp.where(done, CONVERGED, jnp.where(radius < 1e-10, stuck, RUNNING))
        outcome = jnp.where(jnp.isinf(value), NOT_FINITE, outcome).astype(jnp.int32)
        state = ScoringState(point, value, gradient, fisher, radius, predicted, outcome)
        return [point[i] + move[i] - params[i] for i in indices], state

    return optax.GradientTransformationExtraArgs(initial_state, update)


def onto_box(point: Any, lower: Any, upper: Any, xp: Any = jnp) -> Any:
    """Clip, and land exactly on a bound that rounding has just missed."""
    return xp.where(point < lower + 1e-12, lower, xp.where(point > upper - 1e-12, upper, point))
