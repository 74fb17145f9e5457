"""The law of U given a place of V, under a parametric copula.

Given a point it is the family's h-function. Given an interval it is a difference of the CDF, which
is quick. Where that would cancel, as it does in a corner, it is the mean of h over the interval.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop.copulas.cases import ANY, NARROW, SLIVER, WIDE, Case, Rows
from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.place import Ends, Place, ends_of, kinds_of, log_size, logs_of, middle_of
from jaxcop.copulas.rotation import Rotated, rotate
from jaxcop.numerics.adaptive import log_integrals
from jaxcop.numerics.logspace import NOTHING, at_least, at_most, log, log_total, softplus, tiny
from jaxcop.numerics.unit import Parts, Unit, select
from jaxcop.runtime.arrays import FloatArray, nan_unless

Arguments = TypeVar("Arguments")

# A mean this near to a floor of the family's logs may rest on values that lie on it.
_FLOOR_MARGIN = 10


class Orientation(NamedTuple):
    """A copula without its parameters. If `transposed`, it is that of (V, U)."""

    family: Family
    rotation: ArrayLike
    transposed: ArrayLike


def _of_family(
    formula: Callable[[Rotated, Place, Place], Parts],
) -> Callable[[Orientation, Rows], Array]:
    """Make a formula of a `Case`, which is NaN for invalid parameters and for places out of range."""

    @functools.wraps(formula)
    def checked(orientation: Orientation, rows: Rows) -> Array:
        family, rotation, transposed = orientation
        params, u, v = rows
        found = formula(rotate(family, params, rotation).swapped(transposed), u, v)
        valid = (
            family.admits(params)
            & _is_in_range(family, params, u)
            & _is_in_range(family, params, v)
        )
        return nan_unless(valid, jnp.stack([jnp.broadcast_to(own, rows.shape) for own in found]))

    return checked


def _least_log(family: Family, like: FloatArray) -> float:
    """No tail is handed to the family as less than e^this."""
    return NOTHING if family.holds_any_tail else math.log(tiny(like))


def _is_in_range(family: Family, params: Params, place: Place) -> Array:
    """False for a place that lies wholly beyond the least tail, unless it is 0 or 1 itself."""
    below, width, above = logs_of(place)
    reach = jnp.maximum(jnp.minimum(below, above), width)
    return (reach >= family.least_log_tail(params, reach)) | (reach == -jnp.inf)


def unit_of(ends: Ends, least: float, at_edge: float | None = None) -> Unit:
    """No tail is taken as less than e^least. Exactly 0 or 1 may stand for the tail e^at_edge."""
    is_lower = jnp.less(*ends)
    tail = jnp.where(is_lower, ends.below, ends.above)
    point = Unit.from_tail(at_least(tail, least), is_lower)
    if at_edge is None:
        return point
    return select(tail <= NOTHING, Unit.near_zero(tail, at_edge).reflected(~is_lower), point)


def inner_point(place: Place, least: float = NOTHING) -> Unit:
    """The middle of a narrow place. At 0 or 1 it is just inside, as in `Unit.from_probability`."""
    below, above = middle_of(place)
    inside = 0.3 * math.log(tiny(below) / 4)
    return unit_of(
        Ends._make(jnp.where(own <= NOTHING, inside, own) for own in (below, above)), least
    )


def _point(copula: Rotated, place: Place) -> Unit:
    return inner_point(place, _least_log(copula.family, place.log_width))


def _cuts(copula: Rotated, place: Place, rank: int) -> Unit:
    """The two ends, before `rank` axes. An end at 0 or 1 is replaced by the other one."""
    lower, upper = (Ends(*end) for end in zip(*ends_of(place), strict=True))
    least = _least_log(copula.family, lower.below)
    # A point at 0 or 1, like the whole of (0, 1), has no inner end, and any point will do.
    half = Ends._make([-math.log(2)] * 2)
    no_lower, no_upper = ((end.below <= NOTHING) | (end.above <= NOTHING) for end in (lower, upper))
    inner = select(no_lower, select(no_upper, half, upper), lower)
    both = jax.tree.map(lambda *ends: jnp.stack(ends), inner, select(no_upper, inner, upper))
    return unit_of(both, least).before(rank)


def _own_parts(logs: Parts, place: Place) -> Parts:
    """The parts of a place, from those that its `_cuts` make. One that has no width gets a 0."""
    from_zero = place.log_below == -jnp.inf
    to_one = place.log_above == -jnp.inf
    within = jnp.where(from_zero, logs.below, jnp.where(to_one, logs.above, logs.between))
    trivial = (from_zero & to_one) | ~kinds_of(place).wide
    return Parts(
        jnp.where(from_zero, 0, logs.below),
        jnp.where(trivial, 0, within),
        jnp.where(to_one, 0, logs.above),
    )


def _unless_floored(copula: Rotated, logs: Parts, margin: float = 1e-4) -> Parts:
    """-inf in place of a probability that is too small for the family to compute."""
    if copula.family.holds_any_tail:
        return logs

    def unless_floored(value: Array) -> Array:
        near = [jnp.abs(value - floor) < margin for floor in copula.family.log_floors(value)]
        return jnp.where(functools.reduce(jnp.logical_or, near), -jnp.inf, value)

    return Parts(*map(unless_floored, logs))


def _strip(copula: Rotated, u: Place, v: Place) -> Parts:
    family = copula.family
    given = unit_of(middle_of(v), _least_log(family, v.log_width), family.edge_log)
    rank = max(map(jnp.ndim, jax.tree.leaves((copula, u, v))))
    return _unless_floored(copula, _own_parts(copula.log_parts(_cuts(copula, u, rank), given), u))


def within_narrow(log_density: Array, u: Place) -> Parts:
    """What a density tells of a point or a sliver."""
    unknown = jnp.full_like(log_density, jnp.nan)
    return Parts(unknown, log_density + log_size(u), unknown)


@_of_family
def given_point(copula: Rotated, u: Place, v: Place) -> Parts:
    """The formula for a point of V. It gives nothing within a point or a sliver of U."""
    return _strip(copula, u, v)


@_of_family
def _density(copula: Rotated, u: Place, v: Place) -> Parts:
    return within_narrow(copula.logpdf(_point(copula, u), _point(copula, v)), u)


@_of_family
def _density_given_interval(copula: Rotated, u: Place, v: Place) -> Parts:
    """By Bayes's rule."""
    return within_narrow(_strip(copula.swapped(True), v, u).between - v.log_width, u)


@_of_family
def _by_difference(copula: Rotated, u: Place, v: Place) -> Parts:
    rank = max(map(jnp.ndim, jax.tree.leaves((copula, u, v))))
    u_cuts = _cuts(copula, u, rank + 1)
    v_cuts = _cuts(copula, v, rank)
    at_lower, at_upper = jnp.moveaxis(copula.cdf(u_cuts, v_cuts), 1, 0)
    # Each of these is P(U <= cut, V in v), for the two cuts of u.
    at_upper = jnp.where(v.log_above == -jnp.inf, u_cuts.p[:, 0], at_upper)
    first, second = at_upper - jnp.where(v.log_below == -jnp.inf, 0, at_lower)
    masses = Parts(first, second - first, jnp.exp(v.log_width) - second)
    # At least half the digits must be left.
    eps = float(jnp.finfo(first.dtype).eps)
    least = max(4 * eps, copula.family.cdf_error) / math.sqrt(eps)
    logs = (
        jnp.where(mass > least, log(at_least(mass, least)) - v.log_width, jnp.nan)
        for mass in masses
    )
    return _own_parts(Parts(*logs), u)


@_of_family
def _by_quadrature(copula: Rotated, u: Place, v: Place) -> Parts:
    least = _least_log(copula.family, v.log_width)
    arguments = copula, u, _cuts(copula, u, rank=2)
    means = log_means(_log_parts_at, arguments, v, least, beyond=ends_of(u))
    return _unless_floored(copula, Parts(*means), _FLOOR_MARGIN)


@_of_family
def _inverse(copula: Rotated, p: Place, v: Place) -> Parts:
    """The tails of the point that has the place p given v."""
    given = unit_of(middle_of(v), _least_log(copula.family, v.log_width), copula.family.edge_log)
    u = copula.hinv(_point(copula, p), given)
    return Parts(u.log, jnp.full_like(u.log, -jnp.inf), u.log1m)


def _log_parts_at(arguments: tuple[Rotated, Place, Unit], v: Unit) -> Array:
    copula, u, cuts = arguments
    return jnp.stack(jnp.broadcast_arrays(*_own_parts(copula.log_parts(cuts, v), u)))


def log_means(
    log_terms: Callable[[Arguments, Unit], Float[Array, "terms nodes rows"]],
    arguments: Arguments,
    v: Place,
    least: float,
    beyond: Ends | None = None,
) -> Float[Array, "terms rows"]:
    """The logs of the means of some probabilities, each a function of a point, over the intervals v.

    The scale is asinh(logit v), on which a peak far out in a tail is about as wide as one in the
    middle. An interval that reaches 0 or 1 is cut off far beyond its other end and the points `beyond`.
    """
    logits = ends_of(v).logit
    others = logits if beyond is None else jnp.concatenate([logits, beyond.logit])
    farthest = jnp.max(jnp.where(jnp.abs(others) < -NOTHING / 2, jnp.abs(others), 0), axis=0)
    reach = jax.lax.stop_gradient(at_most(40 + 2 * farthest, -least))
    low, high = jnp.arcsinh(at_most(at_least(jnp.asarray(logits), -reach), reach))

    def integrand(both: tuple[Arguments, Array, Array], share: Array) -> Array:
        own, low, high = both
        x = low + (high - low) * share
        size = jnp.abs(jnp.sinh(x))
        point = Unit.from_tail(-softplus(size), x < 0)
        log_slope = point.log + point.log1m + log(jnp.cosh(x))
        # The last is the interval's own mass, which has the same error as the others.
        return jnp.concatenate([log_terms(own, point) + log_slope, log_slope[None]])

    integrals = log_integrals(integrand, (arguments, low, high), low)
    return integrals[:-1] - integrals[-1]


def mixed(log_parts: Float[Array, "3 *cells k"], log_odds: Float[Array, "*cells k"]) -> Array:
    """The parts under a mixture of k laws, whose weights given v are in proportion to e^log_odds."""
    return log_total(log_parts + log_odds, axis=-1) - log_total(log_odds, axis=-1)


QUADRATURE_BLOCK = 8
LOG_PROB = (
    Case(_density, NARROW, NARROW),
    Case(given_point, WIDE, NARROW),
    Case(_density_given_interval, NARROW, WIDE),
    Case(_by_difference, WIDE, WIDE),
    Case(_by_quadrature, WIDE, WIDE, QUADRATURE_BLOCK),
)
CONDITION = (
    Case(_density, SLIVER, NARROW),
    Case(_density_given_interval, SLIVER, WIDE),
    Case(given_point, ANY, NARROW),
    Case(_by_difference, ANY, WIDE),
    Case(_by_quadrature, ANY, WIDE, QUADRATURE_BLOCK),
)
INVERSE = (Case(_inverse, NARROW, NARROW),)
