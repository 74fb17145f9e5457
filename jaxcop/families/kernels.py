"""A copula's functions of plain probabilities, right at 0 and 1, and NaN outside [0, 1]."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family
from jaxcop.families.rotation import Rotated, rotate
from jaxcop.numerics.logspace import tiny
from jaxcop.numerics.quadrature import legendre
from jaxcop.numerics.unit import Interval, Unit, select

_unit = Unit.from_probability


@partial(jax.jit, static_argnums=(0, 1))
def evaluate(
    kernel: Callable[..., Any],
    family: Family,
    params: Array,
    rotation: Any,
    swap: Any,
    *points: Array,
) -> Any:
    """kernel(copula, *points), for `params` of shape (..., p) that broadcast with the points.

    With `swap` the copula is that of (V, U), so both h-functions share a compiled kernel.
    """
    copula = rotate(family, tuple(jnp.moveaxis(params, -1, 0)), rotation).swapped(swap)
    valid = jnp.array(True)
    for point in points:
        valid &= (point >= 0) & (point <= 1)
    result = kernel(copula, *points)
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan).astype(params.dtype), result)


def _given(copula: Rotated, v: Array) -> Unit:
    """v as a condition: at exactly 0 or 1 it stands for the limit."""
    inner, depth = _unit(v), copula.family.edge_log
    far = Unit(
        jnp.full_like(v, depth),
        jnp.full_like(v, -(tiny(v) ** 0.3)),
        jnp.full_like(v, -((-2 * depth) ** 0.5)),
    )
    return select((v == 0) | (v == 1), far.reflected(v == 1), inner)


def logpdf(copula: Rotated, u: Array, v: Array) -> Array:
    return copula.logpdf(_unit(u), _unit(v))


def log_cell(copula: Rotated, lower: Array, upper: Array, v: Array) -> Array:
    cell = Interval(_unit(lower), _unit(upper), lower == 0, upper == 1)
    wide = copula.log_cell(cell, _given(copula, v))
    # A difference of h-functions cancels over a very narrow cell: integrate the density there.
    width = upper - lower
    narrow = (width > 0) & (width < 1e-6 * jnp.minimum(lower, 1 - upper))
    nodes = jnp.asarray(legendre(2)[0], wide.dtype)

    def density(t: Array) -> Array:
        # Near 1 the nodes have no float of their own, so they are placed in 1 - u.
        high = lower > 0.5
        u = _unit(jnp.where(high, (1 - upper) + width * t, lower + width * t)).reflected(high)
        return copula.logpdf(u, _unit(v))

    summed = jax.nn.logsumexp(jax.vmap(density)(nodes), axis=0)
    value = jnp.where(narrow, summed + jnp.log(jnp.where(narrow, width, 1) / 2), wide)
    return jnp.where(width > 0, value, jnp.where(width == 0, -jnp.inf, jnp.nan))


def hfunc2(copula: Rotated, u: Array, v: Array) -> Array:
    h = jnp.exp(copula.log_cell(Interval.below(_unit(u)), _given(copula, v)))
    return jnp.where((u == 0) | (u == 1), u, h)


def hinv2(copula: Rotated, p: Array, v: Array) -> Array:
    edge = (p == 0) | (p == 1)
    return jnp.where(edge, p, copula.hinv(_unit(jnp.where(edge, 0.5, p)), _given(copula, v)).p)


def cdf(copula: Rotated, u: Array, v: Array) -> Array:
    return _cdf(copula.family, copula[1:], u, v)


def _inner_cdf(copula: Rotated, u: Array, v: Array) -> Array:
    edge = (u == 0) | (v == 0) | (u == 1) | (v == 1)
    inner = copula.cdf(_unit(jnp.where(edge, 0.5, u)), _unit(jnp.where(edge, 0.5, v)))
    return jnp.where(edge, u * v, inner)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cdf(family: Family, rest: Any, u: Array, v: Array) -> Array:
    value = _inner_cdf(Rotated(family, *rest), u, v)
    return jnp.minimum(jnp.maximum(value, jnp.maximum(u - (1 - v), 0)), jnp.minimum(u, v))


@_cdf.defjvp
def _cdf_jvp(family: Family, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivatives in u and v are the h-functions, not those of a quadrature or of a clip."""
    rest, u, v = primals
    copula = Rotated(family, *rest)
    by_params = jax.jvp(lambda r: _inner_cdf(Rotated(family, *r), u, v), (rest,), (tangents[0],))[1]
    by_points = (
        hfunc2(copula.swapped(True), v, u) * tangents[1] + hfunc2(copula, u, v) * tangents[2]
    )
    return _cdf(family, *primals), by_params + by_points
