"""Local minimisation of the objective from given starts, in a family's search coordinates."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.engine import scoring, solver
from jaxcop.engine.objective import Objective
from jaxcop.engine.tiles import cell_scores
from jaxcop.families.base import Family
from jaxcop.numerics.ragged import offsets
from jaxcop.runtime.devices import blockwise
from jaxcop.runtime.fusion import BLOCK_OPTIONS

STATUSES = np.array(
    ["max_iterations", "converged", "stalled", "not_finite", "at_bound", "underflow", "inaccurate"]
)
AT_BOUND, UNDERFLOW, INACCURATE = 4, 5, 6
SUCCESS = ("converged", "at_bound")


class Fits(NamedTuple):
    """Fits of one family, lanes last. `status` indexes STATUSES."""

    table: np.ndarray
    rotation: np.ndarray
    params: np.ndarray
    value: np.ndarray
    status: np.ndarray

    @property
    def candidate(self) -> np.ndarray:
        """A number for each lane that orders them by table, then rotation."""
        return 4 * self.table + self.rotation // 90

    def take(self, lanes: np.ndarray) -> "Fits":
        return Fits(*(field[..., lanes] for field in self))

    def join(self, other: "Fits") -> "Fits":
        return Fits(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))


@cache
def natural_box(family: Family) -> np.ndarray:
    """(2, p): the lower and the upper bounds."""
    return np.array([p.box for p in family.parameters], float).reshape(-1, 2).T


def to_search(family: Family, params: Any, xp: Any = np) -> Any:
    pairs = zip(family.parameters, params, strict=True)
    return xp.stack([p.to_search(xp.clip(x, *p.box), xp) for p, x in pairs])


@cache
def search_box(family: Family) -> np.ndarray:
    return to_search(family, natural_box(family).T).T


def from_search(family: Family, point: np.ndarray) -> np.ndarray:
    """A point on a bound gives that bound exactly."""
    (low, high), (least, most) = search_box(family)[..., None], natural_box(family)[..., None]
    params = np.stack([p.from_search(s) for p, s in zip(family.parameters, point, strict=True)])
    return np.where(
        point <= low, least, np.where(point >= high, most, np.clip(params, least, most))
    )


def search_slopes(family: Family, params: np.ndarray) -> np.ndarray:
    return np.stack([p.slope(x) for p, x in zip(family.parameters, params, strict=True)])


def traced_params(family: Family, point: Array) -> Array:
    """`from_search` in JAX. The clip, against rounding, leaves the derivative whole."""
    params = jnp.stack(
        [p.from_search(s, jnp) for p, s in zip(family.parameters, point, strict=True)]
    )
    fixed = jax.lax.stop_gradient(params)
    return jnp.clip(fixed, *natural_box(family).astype(point.dtype)) + (params - fixed)


def traced_evaluation(
    family: Family, rotation: Any, interval: Any, v: Any, weight: Array, point: Array
) -> tuple[Array, Array, Array]:
    """Value, gradient and Fisher information of one dense table, in search coordinates."""
    params, slopes = jax.jvp(partial(traced_params, family), (point,), (jnp.ones_like(point),))
    value, *scores = cell_scores(family, params, rotation, interval, v)
    gradient = jnp.array([jnp.vdot(score, weight) for score in scores])
    fisher = jnp.array([[jnp.vdot(a * weight, b) for a in scores] for b in scores])
    return -jnp.vdot(value, weight), -gradient * slopes, fisher * slopes * slopes[:, None]


@jax.jit(static_argnums=(0, 1), compiler_options=BLOCK_OPTIONS)
def _descend_with(optimizer: Any, family: Family, *lanes: Array) -> solver.Minimum:
    def one(start: Array, tolerance: Array, *table: Any) -> solver.Minimum:
        evaluate = partial(traced_evaluation, family, *table)
        return solver.minimize_with(
            optimizer, evaluate, start, jnp.asarray(search_box(family)), tolerance
        )

    return jax.vmap(one, -1, -1)(*lanes)


def _with_optimizer(
    optimizer: Any,
    family: Family,
    objective: Objective,
    table: np.ndarray,
    rotation: np.ndarray,
    start: np.ndarray,
    tolerance: np.ndarray,
) -> solver.Minimum:
    """A line search needs the objective inside the trace, so the tables are padded to one length."""
    cells, counts = objective.cells, objective.cells.cell_counts
    slot = np.arange(4 ** int(np.ceil(np.log2(counts.max()) / 2)))[:, None]
    group = np.repeat(np.arange(len(cells.group_sizes)), cells.group_sizes)

    def block(
        table: np.ndarray, rotation: np.ndarray, start: np.ndarray, tolerance: np.ndarray
    ) -> Any:
        index = offsets(counts)[table] + np.minimum(slot, counts[table] - 1)
        dense = (
            cells.interval[:, group[index]],
            cells.v[:, index],
            cells.weight[index] * (slot < counts[table]),
        )
        return _descend_with(optimizer, family, start, tolerance, rotation, *dense)

    return blockwise(block, max(1, 512 // len(slot)), table, rotation, start, tolerance)


def descend(
    family: Family,
    objective: Objective,
    table: np.ndarray,
    rotation: np.ndarray,
    start: np.ndarray,
    tolerance: np.ndarray,
    optimizer: Any = None,
    basins: np.ndarray | None = None,
) -> Fits:
    """From `start` (p, lanes) until the predicted gain is under each lane's tolerance."""
    if not family.parameters:
        value = objective(family, table, rotation, start).value
        return Fits(
            table,
            rotation,
            start,
            value,
            np.where(np.isfinite(value), scoring.CONVERGED, scoring.NOT_FINITE),
        )
    box, point = search_box(family), to_search(family, start)
    tolerance = np.maximum(tolerance, 20 * np.finfo(objective.dtype).eps)
    least, underflow = np.full(len(table), np.inf), np.zeros(len(table))

    def evaluate(lanes: np.ndarray, points: np.ndarray) -> Any:
        params = from_search(family, points)
        found, slopes = (
            objective(family, table[lanes], rotation[lanes], params),
            search_slopes(family, params),
        )
        better = found.value < least[lanes]
        least[lanes[better]], underflow[lanes[better]] = (
            found.value[better],
            found.underflow[better],
        )
        return found.value, found.gradient * slopes, found.fisher * slopes * slopes[:, None]

    if optimizer is None:
        point, value, outcome = solver.minimize_lanes(evaluate, point, box, tolerance, basins)
    else:
        point, _, outcome = _with_optimizer(
            optimizer, family, objective, table, rotation, point, tolerance
        )
        value = evaluate(np.arange(len(table)), point)[0]
    on_bound = ((point <= box[0][:, None]) | (point >= box[1][:, None])).any(0)
    status = np.where((outcome == scoring.CONVERGED) & on_bound, AT_BOUND, outcome)
    # A cell that underflowed is too high by perhaps some hundreds.
    status = np.where(underflow > tolerance, UNDERFLOW, status)
    return Fits(table, rotation, from_search(family, point), value, status)
