"""Trust-region Fisher scoring on a box, as an optax transformation.

One update costs one evaluation: a trial that fails only shrinks the region, so there is no inner
loop, and lanes of a batch never wait for each other's line search.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcop.numerics.unit import select

RUNNING, CONVERGED, STALLED, NOT_FINITE = range(4)
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 4.0


class ScoringState(NamedTuple):
    """The best point so far, and what is known there."""

    point: Any
    value: Any
    gradient: Any
    fisher: Any
    radius: Any
    predicted: Any
    outcome: Any


def _dot(a: Any, b: Any) -> Any:
    """Written out over the few parameters, so that a batch vectorises across its lanes."""
    return sum(a[i] * b[i] for i in range(len(a)))


def _box_step(gradient: Array, hessian: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The minimiser of a quadratic, convex or not, on a box, and the fall that it predicts.

    It is a stationary point of one of the 3^p faces, so all are tried.
    """
    size = len(gradient)
    faces = np.array(list(itertools.product((0, -1, 1), repeat=size))).T
    rows = [
        [jnp.where(faces[i] == 0, hessian[i, j], float(i == j)) for j in range(size)]
        for i in range(size)
    ]
    right = [
        jnp.where(faces[i] == 0, -gradient[i], jnp.where(faces[i] < 0, low[i], high[i]))
        for i in range(size)
    ]
    for i, j in itertools.permutations(range(size), 2):
        factor = rows[j][i] / rows[i][i]
        rows[j] = [a - factor * b for a, b in zip(rows[j], rows[i], strict=True)]
        right[j] = right[j] - factor * right[i]
    steps = [right[i] / rows[i][i] for i in range(size)]
    steps = [jnp.clip(jnp.where(jnp.isnan(d), 0, d), low[i], high[i]) for i, d in enumerate(steps)]
    change = _dot(steps, [gradient[i] + 0.5 * _dot(hessian[i], steps) for i in range(size)])
    best = jnp.argmin(change)
    return jnp.stack([d[best] for d in steps]), -change[best]


def _secant_correction(state: ScoringState, step: Array, gradient: Array, fisher: Array) -> Array:
    """One damped BFGS update of the Fisher information, which is not the Hessian when the family
    is wrong. Corrections carried over several steps go stale in the curved valleys of BB8 and BB10.
    """
    change = gradient - state.gradient + _dot(fisher - state.fisher, step) / 2
    along = _dot(fisher, step)
    expected, seen = _dot(along, step), _dot(change, step)
    share = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)
    change = share * change + (1 - share) * along
    update = jnp.outer(change, change) / _dot(change, step) - jnp.outer(along, along) / expected
    return jnp.where(jnp.isfinite(update), update, 0)


def remaining_fall(
    point: Array, gradient: Array, fisher: Array, lower: Array, upper: Array
) -> Array:
    """What scoring steps of at most 1 along single coordinates would still gain, in all."""
    curvature = jnp.stack([fisher[i, i] for i in range(len(point))])
    step = jnp.where(curvature > 0, -gradient / curvature, 0)
    step = jnp.clip(step, jnp.maximum(lower - point, -1), jnp.minimum(upper - point, 1))
    return -_dot(step, gradient + 0.5 * curvature * step)


def initial_state(point: Any, xp: Any = jnp) -> ScoringState:
    """For a point of shape (p, ...)."""
    scalar, matrix = xp.zeros_like(point[0]), xp.zeros((len(point), *point.shape), point.dtype)
    outcome = xp.zeros(scalar.shape, np.int32)
    return ScoringState(
        point,
        scalar + np.inf,
        point * 0,
        matrix,
        scalar + _FIRST_RADIUS,
        scalar + 0,
        outcome,
    )


def trust_region_scoring() -> optax.GradientTransformationExtraArgs:
    """`update` needs value, fisher, lower, upper and tolerance. The answer is in the state."""

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Array, ScoringState]:
        value, fisher, tolerance = extra["value"], extra["fisher"], extra["tolerance"]
        lower, upper, gradient = extra["lower"], extra["upper"], updates
        step, first = params - state.point, jnp.isinf(state.value)
        length = jnp.max(jnp.abs(step))
        finite = jnp.isfinite(
            value + _dot(gradient, gradient) + sum(fisher[i, i] for i in range(len(step)))
        )
        fall = jnp.where(finite, state.value - value, -jnp.inf)
        accept, ratio = fall > 0, fall / state.predicted

        # A poor step is cut to where the parabola through both ends is least.
        slope = _dot(state.gradient, step)
        cut = slope / (2 * (slope + fall))
        shrunk = jnp.where(cut > 0.1, jnp.minimum(cut, 0.5), 0.1) * length
        grown = jnp.minimum(jnp.maximum(state.radius, 2.5 * length), _LARGEST_RADIUS)
        radius = jnp.where(
            first | (ratio > 0.25), grown, jnp.where(ratio > 0.1, state.radius, shrunk)
        )

        correction = jnp.where(accept, _secant_correction(state, step, gradient, fisher), 0)
        point, value, gradient, fisher = select(
            accept, (params, value, gradient, fisher), state[:4]
        )
        low, high = jnp.maximum(lower - point, -radius), jnp.minimum(upper - point, radius)
        move, predicted = _box_step(gradient, fisher + correction, low, high)

        left = remaining_fall(point, gradient, fisher, lower, upper)
        done = (predicted < tolerance) & (left < 100 * tolerance)
        # Rounding in the value can hide the last, tiny gains.
        stuck = jnp.where(left < 1e4 * tolerance, CONVERGED, STALLED)
        outcome = jnp.where(done, CONVERGED, jnp.where(radius < 1e-10, stuck, RUNNING))
        outcome = jnp.where(jnp.isinf(value), NOT_FINITE, outcome).astype(jnp.int32)
        state = ScoringState(point, value, gradient, fisher, radius, predicted, outcome)
        return point + move - params, state

    return optax.GradientTransformationExtraArgs(initial_state, update)


def onto_box(point: Any, lower: Any, upper: Any, xp: Any = jnp) -> Any:
    """Clip, and land exactly on a bound that rounding has just missed."""
    return xp.where(point < lower + 1e-12, lower, xp.where(point > upper - 1e-12, upper, point))
