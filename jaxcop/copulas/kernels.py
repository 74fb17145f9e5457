"""A copula's functions of plain probabilities, which the methods of `Copula` call.

The families work strictly inside the unit square. The kernels here add the exact values on its
edges, and `evaluate` returns NaN outside it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.copulas.rotation import Rotated, rotate
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.roots import find_root
from jaxcop.numerics.unit import Unit, select
from jaxcop.runtime.arrays import nan_unless

Result = TypeVar("Result")
# How far the search may pass each end of the box, in the search coordinate.
_OVERSHOOT = 5


class Member(NamedTuple):
    """A copula, as `evaluate` takes it."""

    family: Family
    params: Params  # empty, if they differ from point to point
    rotation: Array | int  # in degrees
    # Whether to use the copula of (V, U). This lets the two h-functions share one compiled kernel,
    # and their inverses another.
    swap: Array | bool


def evaluate(kernel: Callable[..., Result], member: Member, *arrays: Array) -> Result:
    """Return kernel(copula, *points), with NaN wherever a point is outside [0, 1] or a parameter invalid.

    Args:
        kernel: A function of this module, or a method of `Rotated`.
        member: The copula.
        arrays: Any parameters that the member lacks, and then the kernel's points.
    """
    family = member.family
    known = (*member.params, *arrays)
    own, points = known[: len(family.parameters)], known[len(family.parameters) :]
    copula = rotate(family, own, member.rotation).swapped(member.swap)
    valid = jnp.array(True)
    for point in points:
        valid &= (point >= 0) & (point <= 1)
    result = jax.tree.map(partial(nan_unless, family.admits(own)), kernel(copula, *points))
    return jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.nan).astype(jnp.result_type(float, *known)), result
    )


def _as_condition(copula: Rotated, v: Array) -> Unit:
    """Return v for use in the condition V = v, where exactly 0 or 1 stands for the limit."""
    inner = Unit.from_probability(v)
    near_zero = Unit.near_zero(v, copula.family.edge_log)
    return select((v == 0) | (v == 1), near_zero.reflected(v == 1), inner)


def logpdf(copula: Rotated, u: Array, v: Array) -> Array:
    """Return the log density. On an edge of the square it is taken just inside."""
    return copula.logpdf(Unit.from_probability(u), Unit.from_probability(v))


def hfunc2(copula: Rotated, u: Array, v: Array) -> Array:
    """Return P(U <= u | V = v)."""
    h = jnp.exp(copula.log_h(Unit.from_probability(u), _as_condition(copula, v)))
    return jnp.where((u == 0) | (u == 1), u, h)


def hinv2(copula: Rotated, p: Array, v: Array) -> Array:
    """Return the u with P(U <= u | V = v) = p."""
    on_edge = (p == 0) | (p == 1)
    inner_p = Unit.from_probability(jnp.where(on_edge, 0.5, p))
    u = copula.hinv(inner_p, _as_condition(copula, v))
    return jnp.where(on_edge, p, u.p)


def _unbounded_cdf(copula: Rotated, u: Array, v: Array) -> Array:
    """Return C(u, v) as the family computes it. On an edge, every copula equals u v."""
    on_edge = (u == 0) | (v == 0) | (u == 1) | (v == 1)
    inner_u = Unit.from_probability(jnp.where(on_edge, 0.5, u))
    inner_v = Unit.from_probability(jnp.where(on_edge, 0.5, v))
    return jnp.where(on_edge, u * v, copula.cdf(inner_u, inner_v))


def cdf(copula: Rotated, u: Array, v: Array) -> Array:
    """Return C(u, v), held within the bounds that every copula obeys."""
    # The cache can name a plain function, but not one with a rule.
    return _bounded_cdf(copula, u, v)


@jax.custom_jvp
def _bounded_cdf(copula: Rotated, u: Array, v: Array) -> Array:
    least = jnp.maximum(u - (1 - v), 0)
    most = jnp.minimum(u, v)
    return jnp.minimum(jnp.maximum(_unbounded_cdf(copula, u, v), least), most)


@_bounded_cdf.defjvp
@lenient()
def _bounded_cdf_jvp(
    primals: tuple[Rotated, Array, Array], tangents: tuple[Rotated, Array, Array]
) -> tuple[Array, Array]:
    """Use the h-functions as the derivatives in u and v, not those of a quadrature or a bound."""
    copula, u, v = primals
    d_copula, d_u, d_v = tangents
    _, by_params = jax.jvp(lambda at: _unbounded_cdf(at, u, v), (copula,), (d_copula,))
    by_points = hfunc2(copula.swapped(True), v, u) * d_u + hfunc2(copula, u, v) * d_v
    return cdf(copula, u, v), by_params + by_points


def _bracket_end(parameter: Parameter, bound: float, overshoot: float) -> float:
    """Return a bound's search coordinate, moved by `overshoot` if the family is valid there."""
    end = float(parameter.coordinate.to_search(bound, np))
    if parameter.admits(float(parameter.coordinate.from_search(end + overshoot, np))):
        return end + overshoot
    return end


def invert_tau(family: Family, rotation: int, _: None, tau: Array) -> Array:
    """Find the parameter at which the rotated family has this tau, by a root search. Out of reach it is NaN.

    It is called by `at_points`, with nothing for the points to share.
    """
    (parameter,) = family.parameters
    least, greatest = parameter.box
    low = _bracket_end(parameter, least, -_OVERSHOOT)
    high = _bracket_end(parameter, greatest, _OVERSHOOT)
    # The root finder needs an increasing function, and after a quarter turn tau decreases.
    sign = -1 if rotation in (90, 270) else 1

    def miss(s: Array) -> Array:
        copula = rotate(family, (parameter.coordinate.from_search(s),), rotation)
        return sign * (copula.tau() - tau)

    root = find_root(miss, jnp.zeros_like(tau), low, high)
    value = parameter.coordinate.from_search(root)
    # At the lower end, rounding could take the value just outside the valid range.
    value = jnp.where(root <= low, jnp.maximum(value, least), value)
    tolerance = max(1e-6, 1e3 * float(jnp.finfo(tau.dtype).eps))
    return nan_unless(jnp.abs(miss(root)) < tolerance, value)
