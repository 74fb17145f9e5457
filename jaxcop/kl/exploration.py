"""Gradient searches through a region of models, for where the copula families fit badly.

The user gives a box of points, and a function that builds a model from a point. The minimum KL of
a model is its least KL divergence from any copula of the chosen families. Both searches follow the
gradient of its log, because it spans many orders of magnitude. They move in *unit* coordinates,
which run from 0 to 1 along each side of the box, so that one step size suits every side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.registry import Families, parse_families
from jaxcop.kl.divergence import TRACED_NODES, batch_minimum
from jaxcop.kl.projection import project
from jaxcop.laws.model import Model
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.runtime.arrays import as_floats, require
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.limits import require_count
from jaxcop.runtime.threads import parallel_map

Point: TypeAlias = Float[Array | np.ndarray, "sides"]
Build: TypeAlias = Callable[[Point], Model]

# Where a family fits exactly, the KL is only rounding error, and may have no log.
_LEAST_KL = 1e-14

# Adam's first step, in unit coordinates, and the decay rates of its two moments. These are lower
# than is usual, so that a climb of a few dozen steps soon forgets its early gradients.
_FIRST_CLIMBING_STEP = 0.15
_GRADIENT_DECAY = 0.6
_SQUARED_GRADIENT_DECAY = 0.9

_MOST_WALKING_STEPS = 25
# Where the KL is nearly flat, Newton's step would cross the whole box.
_LONGEST_WALKING_STEP = 0.25
# A walk stops when its log KL is this close to that of the level.
_ARRIVAL_TOLERANCE = 1e-5
# Its end is kept if `project` confirms the level to this relative error.
_BOUNDARY_TOLERANCE = 1e-3


class WorstCase(NamedTuple):
    """The result of `worst_case`.

    Attributes:
        point: The worst point that was found, of shape (sides,).
        model: The model at that point.
        kl: Its minimum KL, as `project` computes it.
        ends: A row for the best point of each start, with the worst fit first. It has the columns of
            `project`, with `point` in place of `model`.

    Examples:
        >>> def build(point):
        ...     return jc.Mixture([0.4, 0.6], jc.Normal(point))
        >>> worst = jc.worst_case(build, [-1, 0.5], [0, 1.5], "gaussian", starts=2)
        >>> worst.ends[["family", "kl"]].round(4)
             family      kl
        0  gaussian  0.0042
        1  gaussian  0.0042
    """

    point: Floats
    model: Model
    kl: float
    ends: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return `ends`, as a copy."""
        return self.ends.copy()


@in_float64
def worst_case(
    build: Build,
    lower: Numbers,
    upper: Numbers,
    families: Families,
    *,
    starts: int = 8,
    steps: int = 60,
    seed: int = 0,
    nodes: int = TRACED_NODES,
) -> WorstCase:
    """Find the model, within a box of models, that some families approximate worst.

    Adam climbs the minimum KL from each start, held inside the box. It finds local maxima, and
    proves no global one.

    Args:
        build: A function from a point, of shape (sides,), to a single model. JAX must be able to
            differentiate it.
        lower: The lower corner of the box, of shape (sides,).
        upper: The upper corner.
        families: As in `project`.
        starts: The number of starting points.
        steps: The number of steps from each.
        seed: The seed that scatters the starts.
        nodes: The size of the quadrature rule during the climb.

    Returns:
        The worst point that was found, with its KL as `project` computes it.

    Examples:
        >>> def build(point):
        ...     return jc.Mixture([0.4, 0.6], jc.Normal(point))
        >>> worst = jc.worst_case(build, [-1, 0.5], [0, 1.5], "gaussian", starts=2)
        >>> print(worst.point.round(2), round(worst.kl, 4))
        [-1.   1.5] 0.0042
    """
    require_count("steps", steps, 1)
    region = _Region(build, lower, upper, families, nodes)
    summits = parallel_map(lambda start: _climb(region, start, steps), region.starts(starts, seed))
    ends = region.projected(summits).sort_values("kl", ascending=False, ignore_index=True)
    point = ends["point"][0]
    return WorstCase(point, build(point), float(ends["kl"][0]), ends)


@in_float64
def kl_boundary(
    build: Build,
    lower: Numbers,
    upper: Numbers,
    families: Families,
    level: float = 0.003,
    *,
    starts: int = 48,
    seed: int = 0,
    nodes: int = TRACED_NODES,
) -> pd.DataFrame:
    """Find where, in a box of models, the minimum KL divergence crosses a level.

    Each start walks to the boundary by Polyak steps, which here are Newton's.

    Args:
        build: As in `worst_case`.
        lower: The lower corner of the box, of shape (sides,).
        upper: The upper corner.
        families: As in `project`.
        level: The KL divergence to look for. The default is the edge of a good fit.
        starts: The number of starting points.
        seed: The seed that scatters them.
        nodes: The size of the quadrature rule during the walk.

    Returns:
        A row for each start that came within 0.1% of `level`, so none if the box has no boundary. It
        has the columns of `project`, with `point` in place of `model`.

    Examples:
        >>> def build(point):
        ...     return jc.Mixture([0.4, 0.6], jc.Normal(point))
        >>> edge = jc.kl_boundary(build, [-1, 0.5], [0, 1.5], "gaussian", level=0.001, starts=2)
        >>> np.diff(edge["point"][0]).round(2)  # the gap between the components
        array([1.54])
    """
    require("level", as_floats("level", level), _is_positive, "be positive")
    region = _Region(build, lower, upper, families, nodes)
    stops = parallel_map(lambda start: _walk(region, start, level), region.starts(starts, seed))
    ends = region.projected(stops)
    arrived = (ends["kl"] / level - 1).abs() < _BOUNDARY_TOLERANCE
    return ends[arrived].reset_index(drop=True)


class _Region:
    """A checked box of models, seen in unit coordinates."""

    def __init__(
        self, build: Build, lower: Numbers, upper: Numbers, families: Families, nodes: int
    ) -> None:
        lower_corner = np.atleast_1d(as_floats("lower", lower))
        upper_corner = np.atleast_1d(as_floats("upper", upper))
        if lower_corner.shape != upper_corner.shape or upper_corner.ndim != 1:
            raise ValueError("lower and upper must be lists of the same length")
        sides = upper_corner - lower_corner
        require("upper - lower", sides, _is_positive, "be positive", where="at index")
        for corner in (lower_corner, upper_corner):
            model = build(corner)
            if not isinstance(model, Model) or model.batch_shape:
                raise ValueError("build must return a single model")

        self._build = build
        self._families = families
        self._choices = tuple(parse_families(families))
        self._nodes = nodes
        self._lower_corner = lower_corner
        self._sides = sides
        self.log_kl_and_gradient = jax.jit(jax.value_and_grad(self._log_kl))

    def _log_kl(self, unit: Point) -> Float[Array, ""]:
        model = self._build(self._lower_corner + self._sides * unit)
        minimum = batch_minimum(self._choices, self._nodes, False, model)
        return jnp.log(jnp.maximum(minimum.kl, _LEAST_KL))

    def starts(self, count: int, seed: int) -> Float[np.ndarray, "count sides"]:
        """Draw a Latin hypercube: along each side, one point falls in each of `count` equal parts."""
        require_count("starts", count, 1)
        rng = np.random.default_rng(seed)
        shape = (count, len(self._sides))
        part = rng.random(shape).argsort(0)
        within_part = rng.random(shape)
        return (part + within_part) / count

    def projected(self, units: Sequence[Point]) -> pd.DataFrame:
        """Tabulate the best copula at each point, with the point in the user's coordinates.

        This uses `project`, which searches harder than the differentiable minimum does, and refines
        its quadrature.
        """
        points = self._lower_corner + self._sides * np.array(units)
        winners = project([self._build(point) for point in points], self._families).winners()
        return winners.drop(columns="model").assign(point=list(points))


def _climb(region: _Region, unit: Point, steps: int) -> Point:
    """Climb the log KL by Adam from `unit`, and return the highest point that was evaluated."""
    step_sizes = optax.cosine_decay_schedule(_FIRST_CLIMBING_STEP, steps)
    adam = optax.adam(step_sizes, b1=_GRADIENT_DECAY, b2=_SQUARED_GRADIENT_DECAY)
    state = adam.init(unit)
    best_unit = unit
    best_log_kl = -np.inf
    for _ in range(steps):
        log_kl, gradient = region.log_kl_and_gradient(unit)
        if log_kl > best_log_kl:
            best_unit = unit
            best_log_kl = log_kl
        # Optax descends, so it is given the gradient of the negative.
        move, state = adam.update(-jnp.nan_to_num(gradient), state)
        unit = _moved_within_box(unit, move)
    return best_unit


def _walk(region: _Region, unit: Point, level: float) -> Point:
    """Walk from `unit` towards a point whose minimum KL is `level`, and return where it stops.

    Polyak's step on |log KL - log level| goes to where the linear approximation of that is zero.
    """
    polyak = optax.polyak_sgd(max_learning_rate=np.inf, eps=1e-12)
    state = polyak.init(unit)
    for _ in range(_MOST_WALKING_STEPS):
        log_kl, gradient = region.log_kl_and_gradient(unit)
        excess = log_kl - np.log(level)
        if abs(excess) < _ARRIVAL_TOLERANCE:
            break
        move, state = polyak.update(jnp.sign(excess) * gradient, state, value=abs(excess))
        shortening = jnp.minimum(1, _LONGEST_WALKING_STEP / jnp.abs(move).max())
        unit = _moved_within_box(unit, jnp.nan_to_num(move * shortening))
    return unit


def _moved_within_box(unit: Point, move: Point) -> Point:
    return optax.projections.projection_hypercube(optax.apply_updates(unit, move))


def _is_positive(values: Array | np.ndarray) -> np.ndarray:
    return np.isfinite(values) & np.greater(values, 0)
