"""The bivariate normal CDF in log space, and the skew-normal law, which is a slice of it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.numerics import normal
from jaxcop.numerics.logspace import LOG_2, log, softplus, tiny
from jaxcop.numerics.quadrature import integrate, legendre
from jaxcop.numerics.roots import bracketed_newton
from jaxcop.numerics.unit import Unit, log_mass

# The integral is cut where the integrand has fallen by e^-_DEPTH.
_DEPTH = 27.0


@jax.custom_jvp
@jax.jit
def log_cdf(a: Array, b: Array, s: Array) -> Array:
    """log Phi_2(a, b; rho) with rho = tanh(s), to a relative 1e-9 in every tail.

    Plackett's identity is integrated up from rho = -1, so that every term is positive. In s the
    integrand, exp(-A e^-2s - B e^2s) / cosh(s), is log-concave: one panel each side of its mode.
    """
    a, b, s = jnp.broadcast_arrays(a, b, s)
    left, right = (a + b) ** 2 / 8 + tiny(a) ** 0.4, (a - b) ** 2 / 8 + tiny(a) ** 0.4
    small, large = jnp.minimum(left, right), jnp.maximum(left, right) + 0.5
    mode = 0.5 * log((1 + jnp.sqrt(1 + 16 * small * large)) / (4 * large))
    mode = jnp.minimum(jnp.where(left < right, mode, -mode), s)
    ratio = jnp.exp(2 * mode)
    least = left / ratio + right * ratio
    level = least + _DEPTH
    root = level + jnp.sqrt(jnp.maximum(level * level - 4 * left * right, 0))
    start = jnp.maximum(0.5 * log(2 * left / root), jnp.minimum(mode, 0) - _DEPTH)
    stop = jnp.minimum(0.5 * log(root / (2 * right)), s)

    def panel(width: Array, t: Array) -> Array:
        # The quadratic map crowds the nodes at the mode, near the poles of 1 / cosh.
        w = jnp.exp(mode + width * t * (0.5 + 0.5 * t))
        height = jnp.exp(jnp.minimum(least - left / (w * w) - right * w * w, 10.0))
        return jnp.abs(width) * (0.5 + t) * height * w / (1 + w * w)

    area = integrate(
        lambda t: panel(start - mode, t) + panel(stop - mode, t), legendre(32), a.dtype
    )
    log_integral = log(area / math.pi + tiny(a)) - least - (a * a + b * b) / 4
    closed = jnp.array(False)
    at_minus_one = log_mass(lambda z, _: normal.log_cdf(z), -b, a, closed, closed)
    both = jnp.maximum(at_minus_one, log_integral) + softplus(-jnp.abs(at_minus_one - log_integral))
    return jnp.minimum(jnp.where(a + b > 0, both, log_integral), 0)


@log_cdf.defjvp
def _log_cdf_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, b, s = primals
    value = log_cdf(a, b, s)
    grow, shrink = jnp.exp(s), jnp.exp(-s)
    b_given_a = ((a + b) * shrink + (b - a) * grow) / 2
    a_given_b = ((a + b) * shrink + (a - b) * grow) / 2

    def share(log_part: Array) -> Array:
        # A true hazard is far below e^60; the cap only stops rounding in huge logs overflowing.
        return jnp.exp(jnp.minimum(log_part - value, 60.0))

    by_a = share(normal.log_pdf(a) + normal.log_cdf(b_given_a))
    by_b = share(normal.log_pdf(b) + normal.log_cdf(a_given_b))
    by_s = share(normal.log_pdf(a) + normal.log_pdf(b_given_a)) * 2 / (grow + shrink)
    return value, by_a * tangents[0] + by_b * tangents[1] + by_s * tangents[2]


def skew_log_pdf(z: Array, skew: Array) -> Array:
    """log of 2 phi(z) Phi(skew z)."""
    return LOG_2 + normal.log_pdf(z) + normal.log_cdf(skew * z)


def skew_log_cdf(z: Array, skew: Array) -> Array:
    """The log CDF of the skew normal; the log survival function is skew_log_cdf(-z, -skew)."""
    return LOG_2 + log_cdf(z, jnp.zeros_like(z), -jnp.arcsinh(skew))


@jax.custom_jvp
@jax.jit
def _skew_lower_quantile(log_p: Array, skew: Array) -> Array:
    def miss(z: Array) -> tuple[Array, Array]:
        value = skew_log_cdf(z, skew)
        return value - log_p, jnp.exp(skew_log_pdf(z, skew) - value)

    # The quantile lies between those of -|Z| and |Z|.
    floor = normal.lower_quantile(log_p - LOG_2)
    spread = 1 / jnp.sqrt(1 + skew * skew)
    start = normal.lower_quantile(log_p) * spread + 0.7 * skew * spread
    return bracketed_newton(miss, jnp.where(skew < 0, floor, start), floor - 0.1, 1.0)


@_skew_lower_quantile.defjvp
def _skew_lower_quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_p, skew = primals
    z = _skew_lower_quantile(log_p, skew)
    log_density = skew_log_pdf(z, skew)
    spread = 1 + skew * skew
    by_skew = jnp.exp(-0.5 * z * z * spread - log_density) / (math.pi * spread)
    return z, jnp.exp(log_p - log_density) * tangents[0] + by_skew * tangents[1]


def skew_quantile(u: Unit, skew: Array) -> Array:
    low = u.log < u.log1m
    sign = jnp.where(low, 1, -1)
    log_p, skew = jnp.broadcast_arrays(jnp.where(low, u.log, u.log1m), sign * skew)
    return sign * _skew_lower_quantile(log_p, skew)
