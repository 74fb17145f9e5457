"""Trust-region Fisher scoring on a box, as an optax transformation.

One update costs one evaluation. A trial that fails only shrinks the region, so there is no inner
loop, and the lanes of a batch never wait for each other's line search.

Vectors and matrices are lists, with an entry for each of the few parameters. Every operation is
then elementwise, and the same code serves one problem and an array of lanes.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcop.numerics.status import RUNNING, Status
from jaxcop.numerics.unit import select

Vector = Sequence[Array]
Matrix = Sequence[Vector]

_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-10
# A step that the rounding of a parameter changes by more than this is planned again.
_VISIBLE_ROUNDING = 1e-9
# The most curvature that is believed of a coordinate that wants to leave its bound.
_CURVATURE_ON_BOUND = 1e3
# The error of a value, in units in the last place.
ROUNDINGS = 20


class Region(NamedTuple):
    """Where the solver may go."""

    lower: Vector
    upper: Vector
    # Takes a value of the last coordinate to the nearest one whose parameter a float can hold.
    # Those lie far apart where BB10's pi is within 1e-12 of 1.
    held: Callable[[Array], Array] = jnp.asarray


class Local(NamedTuple):
    """What an evaluation tells about the objective near a point."""

    point: Vector
    value: Array
    gradient: Vector
    fisher: Matrix


class ScoringState(NamedTuple):
    best: Local  # its value is inf before the first evaluation
    radius: Array  # of the trust region, in each coordinate
    predicted: Array  # the fall that the pending step should bring
    status: Array


def _dot(a: Vector, b: Vector) -> Array:
    return functools.reduce(operator.add, map(operator.mul, a, b))


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return [_dot(row, vector) for row in matrix]


def _stationary_point(
    gradient: Vector, hessian: Matrix, fixed: Mapping[int, Array]
) -> dict[int, Array]:
    """Where a quadratic is flat in the coordinates that are not fixed, by Gauss-Jordan elimination."""
    free = [i for i in range(len(gradient)) if i not in fixed]
    rows = {}
    for i in free:
        slope = sum((hessian[i][j] * step for j, step in fixed.items()), gradient[i])
        rows[i] = [*(hessian[i][j] for j in free), -slope]
    for column, pivot in enumerate(free):
        for other in free:
            if other != pivot:
                factor = rows[other][column] / rows[pivot][column]
                rows[other] = [
                    a - factor * b for a, b in zip(rows[other], rows[pivot], strict=True)
                ]
    return {i: rows[i][-1] / rows[i][column] for column, i in enumerate(free)}


class _Step(NamedTuple):
    move: Vector
    fall: Array


def _on_face(
    gradient: Vector, hessian: Matrix, low: Vector, high: Vector, fixed: Mapping[int, Array]
) -> _Step:
    """The stationary point of a quadratic with some coordinates fixed, clipped to a box."""
    steps = dict(fixed)
    for i, step in _stationary_point(gradient, hessian, fixed).items():
        steps[i] = jnp.clip(jnp.where(jnp.isnan(step), 0, step), low[i], high[i])
    move = [steps[i] for i in range(len(gradient))]
    return _Step(move, -_dot(move, gradient) - 0.5 * _dot(move, _times(hessian, move)))


def _box_step(gradient: Vector, hessian: Matrix, low: Vector, high: Vector) -> _Step:
    """The minimiser of a quadratic on a box, and the fall that it predicts.

    It is a stationary point of one of the faces, so all of them are tried. The corners need not
    be: no curvature along an edge is negative, so clipping the edge's own minimiser finds them.
    """

    def on_face(face: Sequence[Vector | None]) -> _Step:
        fixed = {i: bound[i] for i, bound in enumerate(face) if bound is not None}
        return _on_face(gradient, hessian, low, high, fixed)

    def better(best: _Step, other: _Step) -> _Step:
        return select(other.fall > best.fall, other, best)

    faces = itertools.product((None, low, high), repeat=len(gradient))
    return functools.reduce(
        better, [on_face(face) for face in faces if any(bound is None for bound in face)]
    )


def _with_positive_diagonal(matrix: Matrix) -> Matrix:
    return [
        [jnp.abs(entry) if i == j else entry for j, entry in enumerate(row)]
        for i, row in enumerate(matrix)
    ]


def _free_to_leave(hessian: Matrix, at: Local, lower: Vector, upper: Vector) -> Matrix:
    """Cap the curvature of each coordinate that is on a bound, but whose gradient points inward.

    A bound can all but empty a cell of no weight to speak of, which makes the information enormous.
    The step would be too short to gain anything, and the descent would end where there is no minimum.
    """
    indices = range(len(hessian))

    def scale(i: int) -> Array:
        slope = at.gradient[i]
        inward = jnp.where(
            slope < 0, at.point[i] <= lower[i], (slope > 0) & (at.point[i] >= upper[i])
        )
        return jnp.where(inward, jnp.sqrt(jnp.minimum(_CURVATURE_ON_BOUND / hessian[i][i], 1)), 1)

    scales = list(map(scale, indices))
    return [[hessian[i][j] * (scales[i] * scales[j]) for j in indices] for i in indices]


def _corrected_fisher(before: Local, after: Local, step: Vector) -> Matrix:
    """The Fisher information after one damped BFGS update along the last step.

    The information is not the Hessian when the family is wrong. Only the last step corrects it,
    because older corrections go stale in the curved valleys of BB8 and BB10.
    """
    indices = range(len(step))
    along = _times(after.fisher, step)
    along_before = _times(before.fisher, step)
    # The change of the gradient measures the curvature halfway; this moves it to the new point.
    change = [
        after.gradient[i] - before.gradient[i] + (along[i] - along_before[i]) / 2 for i in indices
    ]
    expected = _dot(along, step)
    seen = _dot(change, step)
    # Powell's damping keeps the matrix positive definite.
    share = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)
    damped = [share * change[i] + (1 - share) * along[i] for i in indices]
    curvature = _dot(damped, step)

    def entry(i: int, j: int) -> Array:
        update = damped[i] * damped[j] / curvature - along[i] * along[j] / expected
        return after.fisher[i][j] + jnp.where(jnp.isfinite(update), update, 0)

    return [[entry(min(i, j), max(i, j)) for j in indices] for i in indices]


def _fall(before: Local, after: Local, step: Vector) -> Array:
    """That of the value. Where rounding blurs it, the trapezoid rule on the gradients tells it.

    So a tolerance may be far less than the rounding of the value.
    """
    measured = before.value - after.value
    integrated = -(_dot(step, before.gradient) + _dot(step, after.gradient)) / 2
    blur = ROUNDINGS * float(jnp.finfo(measured.dtype).eps) * jnp.abs(before.value)
    return jnp.where(jnp.abs(integrated - measured) < blur, integrated, measured)


def _next_radius(state: ScoringState, step: Vector, fall: Array) -> Array:
    """The trust region grows after a step that did about as well as predicted, or else shrinks."""
    length = functools.reduce(jnp.maximum, map(jnp.abs, step))
    ratio = fall / state.predicted
    # A poor step is cut to where the parabola through both ends is least.
    slope = _dot(state.best.gradient, step)
    cut = slope / (2 * (slope + fall))
    shrunk = jnp.where(cut > 0.1, jnp.minimum(cut, 0.5), 0.1) * length
    grown = jnp.minimum(jnp.maximum(state.radius, 2.5 * length), _LARGEST_RADIUS)
    good = jnp.isinf(state.best.value) | (ratio > 0.25)
    return jnp.where(good, grown, jnp.where(ratio > 0.1, state.radius, shrunk))


def remaining_fall(local: Local, lower: Vector, upper: Vector) -> Array:
    """What scoring steps of at most 1 along single coordinates would still gain, in all."""

    def along(i: int) -> Array:
        curvature = local.fisher[i][i]
        step = jnp.where(curvature > 0, -local.gradient[i] / curvature, 0)
        least = jnp.maximum(lower[i] - local.point[i], -1)
        most = jnp.minimum(upper[i] - local.point[i], 1)
        step = jnp.clip(step, least, most)
        return -step * (local.gradient[i] + 0.5 * curvature * step)

    return functools.reduce(operator.add, map(along, range(len(local.point))))


def _init(point: Vector) -> ScoringState:
    zero = jnp.zeros_like(point[0])
    size = len(point)
    unknown = Local(list(point), zero + jnp.inf, [zero] * size, [[zero] * size] * size)
    return ScoringState(
        unknown, zero + _FIRST_RADIUS, zero, jnp.full_like(zero, RUNNING, jnp.int32)
    )


def _update(
    gradient: Vector,
    state: ScoringState,
    params: Vector,
    *,
    value: Array,
    fisher: Matrix,
    region: Region,
    tolerance: ArrayLike,
) -> tuple[Vector, ScoringState]:
    lower, upper, held = region
    indices = range(len(params))
    trial = Local(list(params), value, list(gradient), [list(row) for row in fisher])
    step = [params[i] - state.best.point[i] for i in indices]
    finite = jnp.isfinite(value + _dot(gradient, gradient) + sum(fisher[i][i] for i in indices))
    fall = jnp.where(finite, _fall(state.best, trial, step), -jnp.inf)
    radius = _next_radius(state, step, fall)

    best = select(fall > 0, trial, state.best)
    hessian = select(fall > 0, _corrected_fisher(state.best, trial, step), state.best.fisher)
    hessian = _free_to_leave(_with_positive_diagonal(hessian), best, lower, upper)
    low = [jnp.maximum(lower[i] - best.point[i], -radius) for i in indices]
    high = [jnp.minimum(upper[i] - best.point[i], radius) for i in indices]
    wished = _box_step(best.gradient, hessian, low, high)

    possible = held(best.point[-1] + wished.move[-1]) - best.point[-1]
    # Rounding must not carry a step back out to where it has just failed.
    possible = jnp.where(jnp.abs(possible) > 1.5 * radius, 0, possible)
    rounding = jnp.abs(possible - wished.move[-1])
    replanned = _on_face(best.gradient, hessian, low, high, {indices[-1]: possible})
    move, predicted = select(rounding > _VISIBLE_ROUNDING, replanned, wished)

    # A gain that lies between two floats cannot be had.
    stuck = rounding > _VISIBLE_ROUNDING + 0.1 * jnp.abs(wished.move[-1])
    *others, last = best.gradient
    left = remaining_fall(
        best._replace(gradient=[*others, jnp.where(stuck, 0, last)]), lower, upper
    )
    # In a region that has collapsed, rounding in the value can hide the last, tiny gains.
    collapsed = jnp.where(left < 1e4 * tolerance, Status.CONVERGED, Status.STALLED)
    status = jnp.where(radius < _SMALLEST_RADIUS, collapsed, RUNNING)
    status = jnp.where((predicted < tolerance) & (left < 100 * tolerance), Status.CONVERGED, status)
    status = jnp.where(jnp.isinf(best.value), Status.NOT_FINITE, status)
    updates = [best.point[i] + move[i] - params[i] for i in indices]
    return updates, ScoringState(best, radius, predicted, status.astype(jnp.int32))


# `update` takes the value, the Fisher information, the region, and the gain that is worth a step.
# The answer is the best point in the state, since the parameters are always the next trial.
SCORING = optax.GradientTransformationExtraArgs(_init, _update)


def onto_box(point: Array, lower: Array, upper: Array) -> Array:
    """Clip, and land exactly on a bound that rounding has just missed."""
    return jnp.where(point < lower + 1e-12, lower, jnp.where(point > upper - 1e-12, upper, point))


def take_step(
    state: ScoringState, trial: Local, region: Region, tolerance: ArrayLike
) -> tuple[ScoringState, Vector]:
    """The state after the evaluation `trial`, and the next point to try."""
    updates, state = SCORING.update(
        trial.gradient,
        state,
        trial.point,
        value=trial.value,
        fisher=trial.fisher,
        region=region,
        tolerance=tolerance,
    )
    moved = optax.apply_updates(list(trial.point), updates)
    return state, list(map(onto_box, moved, region.lower, region.upper))
