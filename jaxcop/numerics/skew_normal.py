"""The skew-normal law, whose density is 2 phi(z) Phi(skew z), in log space."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.numerics import binormal, normal
from jaxcop.numerics.logspace import LOG_2
from jaxcop.numerics.roots import bracketed_newton
from jaxcop.numerics.unit import Unit


def log_pdf(z: Array, skew: Array) -> Array:
    """Return the log density at z."""
    return LOG_2 + normal.log_pdf(z) + normal.log_cdf(skew * z)


def log_cdf(z: Array, skew: Array) -> Array:
    """Return log P(Z <= z). For log P(Z > z), call it with -z and -skew.

    The CDF is a slice of the bivariate normal one: 2 Phi_2(z, 0; -skew / sqrt(1 + skew^2)).
    """
    return LOG_2 + binormal.log_cdf(z, jnp.zeros_like(z), -jnp.arcsinh(skew))


@jax.custom_jvp
@jax.jit
def _lower_quantile(log_p: Array, skew: Array) -> Array:
    """Return the z with log P(Z <= z) = log_p, for p <= 1/2, by Newton's method."""

    def miss_and_slope(z: Array) -> tuple[Array, Array]:
        value = log_cdf(z, skew)
        return value - log_p, jnp.exp(log_pdf(z, skew) - value)

    # The quantile lies between those of -|N| and |N| for a standard normal N, which are the limits
    # of infinite skew. The median of |N| is below 1.
    floor = normal.lower_quantile(log_p - LOG_2)
    # With a positive skew, the left tail is like that of a normal law of this spread.
    spread = 1 / jnp.sqrt(1 + skew * skew)
    thin_tail_start = normal.lower_quantile(log_p) * spread + 0.7 * skew * spread
    start = jnp.where(skew < 0, floor, thin_tail_start)
    return bracketed_newton(miss_and_slope, start, floor - 0.1, 1.0)


@_lower_quantile.defjvp
def _lower_quantile_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate log P(Z <= z) = log_p implicitly."""
    log_p, skew = primals
    d_log_p, d_skew = tangents
    z = _lower_quantile(log_p, skew)
    log_density = log_pdf(z, skew)
    precision = 1 + skew * skew
    by_skew = jnp.exp(-0.5 * z * z * precision - log_density) / (math.pi * precision)
    by_log_p = jnp.exp(log_p - log_density)
    return z, by_log_p * d_log_p + by_skew * d_skew


def quantile(u: Unit, skew: Array) -> Array:
    """Return the quantile at u. Above the median it comes from -Z, whose skew is -skew."""
    below_half = u.log < u.log1m
    sign = jnp.where(below_half, 1, -1)
    log_tail = jnp.where(below_half, u.log, u.log1m)
    return sign * _lower_quantile(*jnp.broadcast_arrays(log_tail, sign * skew))
