"""A copula's functions of plain probabilities, which the methods of `Copula` call.

The families work strictly inside the unit square. The kernels here add the exact values on its
edges, and `evaluate` compiles them and returns NaN outside it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop.families.base import Family, Params
from jaxcop.families.rotation import Rotated, rotate
from jaxcop.numerics.logspace import tiny
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.quadrature import legendre
from jaxcop.numerics.unit import Interval, Unit, select
from jaxcop.runtime.arrays import nan_unless
from jaxcop.runtime.kernels import traceable

Result = TypeVar("Result")

# A cell is narrow if its width is less than this share of its distance from the nearer edge.
_NARROW = 1e-6


@traceable(static=2)
def evaluate(
    kernel: Callable[..., Result],
    family: Family,
    params: Float[Array, "*batch parameters"],
    rotation: Array | int,
    swap: Array | bool,
    *points: Array,
) -> Result:
    """Return kernel(copula, *points), with NaN wherever a point is outside [0, 1] or a parameter invalid.

    Args:
        kernel: A function of this module, or a method of `Rotated`.
        family: The copula's family.
        params: Its parameters. The batch axes broadcast with the points.
        rotation: Its rotation, in degrees.
        swap: Whether to use the copula of (V, U). This lets the two h-functions share one
            compiled kernel, and their inverses another.
        points: The kernel's arguments after the copula.
    """
    own = tuple(jnp.moveaxis(params, -1, 0))
    copula = rotate(family, own, rotation).swapped(swap)
    valid = jnp.array(True)
    for point in points:
        valid &= (point >= 0) & (point <= 1)
    result = jax.tree.map(partial(nan_unless, family.admits(own)), kernel(copula, *points))
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan).astype(params.dtype), result)


def _as_condition(copula: Rotated, v: Array) -> Unit:
    """Return v for use in the condition V = v, where exactly 0 or 1 stands for the limit."""
    inner = Unit.from_probability(v)
    edge_log = copula.family.edge_log
    near_zero = Unit(
        log=jnp.full_like(v, edge_log),
        # The true value underflows, but the families take the log of its size.
        log1m=jnp.full_like(v, -(tiny(v) ** 0.3)),
        # This far out, log v is -score^2 / 2 to leading order.
        score=jnp.full_like(v, -((-2 * edge_log) ** 0.5)),
    )
    return select((v == 0) | (v == 1), near_zero.reflected(v == 1), inner)


def logpdf(copula: Rotated, u: Array, v: Array) -> Array:
    """Return the log density. On an edge of the square it is taken just inside."""
    return copula.logpdf(Unit.from_probability(u), Unit.from_probability(v))


def log_cell(copula: Rotated, lower: Array, upper: Array, v: Array) -> Array:
    """Return log P(lower < U <= upper | V = v). It is -inf if the ends meet, and NaN if they cross.

    Over a very narrow cell a difference of h-functions cancels. There the density is integrated
    instead, by the two-point Gauss rule.
    """
    cell = Interval(
        lower=Unit.from_probability(lower),
        upper=Unit.from_probability(upper),
        from_zero=lower == 0,
        to_one=upper == 1,
    )
    by_difference = copula.log_cell(cell, _as_condition(copula, v))

    width = upper - lower
    narrow = (width > 0) & (width < _NARROW * jnp.minimum(lower, 1 - upper))
    nodes, _ = legendre(2)  # Both weights are 1/2.

    def log_density(node: Array) -> Array:
        # Near 1 the nodes have no float of their own, so they are placed in 1 - u.
        high = lower > 0.5
        from_edge = jnp.where(high, (1 - upper) + width * node, lower + width * node)
        u = Unit.from_probability(from_edge).reflected(high)
        return copula.logpdf(u, Unit.from_probability(v))

    log_densities = jax.vmap(log_density)(jnp.asarray(nodes, by_difference.dtype))
    log_sum = jax.nn.logsumexp(log_densities, axis=0)
    by_quadrature = log_sum + jnp.log(jnp.where(narrow, width, 1) / 2)
    value = jnp.where(narrow, by_quadrature, by_difference)
    return jnp.where(width > 0, value, jnp.where(width == 0, -jnp.inf, jnp.nan))


def hfunc2(copula: Rotated, u: Array, v: Array) -> Array:
    """Return P(U <= u | V = v)."""
    cell = Interval.below(Unit.from_probability(u))
    h = jnp.exp(copula.log_cell(cell, _as_condition(copula, v)))
    return jnp.where((u == 0) | (u == 1), u, h)


def hinv2(copula: Rotated, p: Array, v: Array) -> Array:
    """Return the u with P(U <= u | V = v) = p."""
    on_edge = (p == 0) | (p == 1)
    inner_p = Unit.from_probability(jnp.where(on_edge, 0.5, p))
    u = copula.hinv(inner_p, _as_condition(copula, v))
    return jnp.where(on_edge, p, u.p)


class _Arrays(NamedTuple):
    """The fields of a `Rotated` that are arrays. A derivative rule must take the family apart."""

    params: Params
    flip_u: Array
    flip_v: Array

    def of(self, family: Family) -> Rotated:
        return Rotated(family, self.params, self.flip_u, self.flip_v)


def cdf(copula: Rotated, u: Array, v: Array) -> Array:
    """Return C(u, v), held within the bounds that every copula obeys."""
    return _bounded_cdf(copula.family, _Arrays(copula.params, copula.flip_u, copula.flip_v), u, v)


def _unbounded_cdf(copula: Rotated, u: Array, v: Array) -> Array:
    """Return C(u, v) as the family computes it. On an edge, every copula equals u v."""
    on_edge = (u == 0) | (v == 0) | (u == 1) | (v == 1)
    inner_u = Unit.from_probability(jnp.where(on_edge, 0.5, u))
    inner_v = Unit.from_probability(jnp.where(on_edge, 0.5, v))
    return jnp.where(on_edge, u * v, copula.cdf(inner_u, inner_v))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _bounded_cdf(family: Family, arrays: _Arrays, u: Array, v: Array) -> Array:
    value = _unbounded_cdf(arrays.of(family), u, v)
    least = jnp.maximum(u - (1 - v), 0)
    most = jnp.minimum(u, v)
    return jnp.minimum(jnp.maximum(value, least), most)


@_bounded_cdf.defjvp
@lenient()
def _bounded_cdf_jvp(
    family: Family, primals: tuple[_Arrays, Array, Array], tangents: tuple[_Arrays, Array, Array]
) -> tuple[Array, Array]:
    """Use the h-functions as the derivatives in u and v, not those of a quadrature or a bound."""
    arrays, u, v = primals
    d_arrays, d_u, d_v = tangents
    copula = arrays.of(family)
    _, by_params = jax.jvp(lambda at: _unbounded_cdf(at.of(family), u, v), (arrays,), (d_arrays,))
    by_points = hfunc2(copula.swapped(True), v, u) * d_u + hfunc2(copula, u, v) * d_v
    return _bounded_cdf(family, arrays, u, v), by_params + by_points
