"""The functions of one spline copula, at points with one number of axes. U is uniform within each level."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.nonparametric.spline.curves import Curves, at_level
from jaxcop.numerics.unit import Unit


def _score(v: Array) -> Array:
    return Unit.from_probability(v).score


def _widths(curves: Curves) -> Array:
    """The shares, made safe to divide by."""
    return jnp.where(curves.shares > 0, curves.shares, 1)


def _covered(curves: Curves, u: Array) -> Array:
    """How much of each level's interval lies below u."""
    lower = jnp.cumsum(curves.shares) - curves.shares
    return jnp.clip(u[..., None] - lower, 0, curves.shares)


def _level_reaching(curves: Curves, up_to: Array, target: Array) -> Array:
    """The first level at which the increasing sums `up_to` reach the target."""
    last = jnp.sum(curves.shares > 0) - 1
    return jnp.minimum(jnp.sum(up_to < target[..., None], axis=-1), last)


def _level(curves: Curves, u: Array) -> Array:
    return _level_reaching(curves, jnp.cumsum(curves.shares), u)


def cdf(curves: Curves, u: Array, v: Array) -> Array:
    return jnp.sum(curves.masses(_score(v)) * _covered(curves, u) / _widths(curves), axis=-1)


def logpdf(curves: Curves, u: Array, v: Array) -> Array:
    return at_level(
        curves.log_probabilities(_score(v)) - jnp.log(_widths(curves)), _level(curves, u)
    )


def pdf(curves: Curves, u: Array, v: Array) -> Array:
    return jnp.exp(logpdf(curves, u, v))


def hfunc1(curves: Curves, u: Array, v: Array) -> Array:
    return jnp.minimum(at_level(curves.masses(_score(v)) / _widths(curves), _level(curves, u)), 1)


def hfunc2(curves: Curves, u: Array, v: Array) -> Array:
    p = jnp.exp(curves.log_probabilities(_score(v)))
    return jnp.minimum(jnp.sum(p * _covered(curves, u) / _widths(curves), axis=-1), 1)


def hinv2(curves: Curves, p: Array, v: Array) -> Array:
    probabilities = jnp.exp(curves.log_probabilities(_score(v)))
    up_to = jnp.cumsum(probabilities, axis=-1)
    level = _level_reaching(curves, up_to, p)
    own = jnp.maximum(at_level(probabilities, level), jnp.finfo(p.dtype).tiny)
    above = jnp.clip((at_level(up_to, level) - p) / own, 0, 1)
    return jnp.clip(jnp.cumsum(curves.shares)[level] - above * curves.shares[level], 0, 1)


def log_cell(curves: Curves, u_lower: Array, u_upper: Array, v: Array) -> Array:
    overlap = _covered(curves, u_upper) - _covered(curves, u_lower)
    # An end that is a cutpoint but for rounding must not let in a far likelier neighbour.
    rounding = jnp.minimum(16 * jnp.finfo(v.dtype).eps, 1e-4 * (u_upper - u_lower))
    inside = overlap > rounding[..., None]
    log_fractions = jnp.log(jnp.where(inside, overlap, 1) / _widths(curves))
    return jax.nn.logsumexp(
        curves.log_probabilities(_score(v)) + log_fractions, axis=-1, where=inside
    )
