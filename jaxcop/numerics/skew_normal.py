"""The skew-normal law, whose density is 2 phi(z) Phi(skew z), in log space."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.numerics import binormal, normal
from jaxcop.numerics.logspace import LOG_2, log1p
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.unit import Unit

# The mean of |N|, for a standard normal N.
_MEAN_FOLD = math.sqrt(2 / math.pi)
_MOST_STEPS = 20


def log_pdf(z: Array, skew: Array) -> Array:
    """Return the log density at z."""
    return LOG_2 + normal.log_pdf(z) + normal.log_cdf(skew * z)


def log_cdf(z: Array, skew: Array) -> Array:
    """Return log P(Z <= z). For log P(Z > z), call it with -z and -skew.

    The CDF is a slice of the bivariate normal one: 2 Phi_2(z, 0; -skew / sqrt(1 + skew^2)).
    """
    return LOG_2 + binormal.log_cdf(z, jnp.zeros_like(z), -jnp.arcsinh(skew))


def _first_guess(log_p: Array, skew: Array) -> Array:
    """Return a z at which log P(Z <= z) is within about 0.5 of log_p, for p <= 1/2.

    Z is delta |N| + spread W, for standard normal N and W.
    """
    spread = 1 / jnp.sqrt(1 + skew * skew)
    delta = skew * spread
    score = normal.lower_quantile(log_p)

    # With a negative skew the left tail is nearly that of -|N|, and the middle nearly normal.
    heavy_tail = jnp.maximum(normal.lower_quantile(log_p - LOG_2), score + _MEAN_FOLD * delta)

    # With a positive skew, Z is below z if W is below z / spread, by more than skew |N|.
    # `room` is the mean of that margin, which gives the rough chance that it is enough.
    room = 2 / (jnp.sqrt(score * score + 6) - score)
    log_chance = -log1p(jnp.abs(skew) / room)
    thin_tail = spread * normal.lower_quantile(jnp.minimum(log_p - log_chance, -LOG_2))
    # Above 0 the half-normal part takes over. Its quantile is about 1.3 p.
    fold = 1.3 * jnp.exp(log_p) * skew
    middle = spread * (fold - 0.16 / jnp.maximum(fold, 0.4))
    return jnp.where(skew < 0, heavy_tail, jnp.where(fold > 0.4, middle, thin_tail))


class _Iterate(NamedTuple):
    steps_taken: Array | int
    z: Array
    unsettled: Array


@jax.custom_jvp
@jax.jit
def _lower_quantile(log_p: Array, skew: Array) -> Array:
    """Return the z with log P(Z <= z) = log_p, for p <= 1/2.

    Each evaluation of the CDF is a quadrature, so Halley's method is used, which takes three.
    """
    # A step cubes the error, so one that mends a miss this small is the last.
    tolerance = float(jnp.finfo(log_p.dtype).eps) ** 0.25

    def step(state: _Iterate) -> _Iterate:
        z = state.z
        value = log_cdf(z, skew)
        miss = log_p - value
        log_slant = normal.log_cdf(skew * z)
        slope = jnp.exp(LOG_2 + normal.log_pdf(z) + log_slant - value)
        # The second derivative of the log CDF over its first.
        bend = skew * jnp.exp(normal.log_pdf(skew * z) - log_slant) - z - slope
        newton = miss / slope
        halley = newton / jnp.clip(1 + newton * bend / 2, 0.5, 4)
        unsettled = jnp.any(jnp.abs(miss) > tolerance * jnp.maximum(1, -1e-3 * log_p))
        return _Iterate(state.steps_taken + 1, z + halley, unsettled)

    def unfinished(state: _Iterate) -> Array:
        return state.unsettled & (state.steps_taken < _MOST_STEPS)

    start = _Iterate(0, _first_guess(log_p, skew), jnp.array(True))
    return lax.while_loop(unfinished, step, start).z


@_lower_quantile.defjvp
@lenient()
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
