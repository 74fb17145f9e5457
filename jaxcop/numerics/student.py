"""Student's t law in log space, for real degrees of freedom, with derivatives in them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.numerics import normal
from jaxcop.numerics.logspace import (
    LOG_2,
    at_least,
    at_most,
    expm1,
    log,
    log1mexp,
    log1p,
    polynomial,
    safe_exponent,
    tiny,
)

# The series of (sinh(r/2) / (r/2))^(-1/2) in r^2.
_SINH_SERIES = [
    1.0, -0.020833333333333332, 0.000390625, -7.879670965608466e-06,
    1.6967665791721782e-07, -3.805064191721906e-09, 8.748377596315407e-11, -2.044523359411974e-12,
]  # fmt: skip
_SHIFT = 8


@jax.jit
def _log_gamma_ratio(a: Array) -> Array:
    """log Gamma(a + 1/2) - log Gamma(a). A difference of lgammas would cancel for large a."""
    b = a + _SHIFT
    series = [-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224, -5461 / 425984]
    factor = jnp.sqrt(b)
    for k in range(0, _SHIFT, 2):
        factor = factor * ((a + k) * (a + k + 1) / ((a + k + 0.5) * (a + k + 1.5)))
    return log(factor) + polynomial(series, 1 / (b * b)) / b


def _log_kernel(t: Array, nu: Array) -> Array:
    """log(1 + t^2 / nu), also where t^2 overflows."""
    cap = math.exp(safe_exponent(t) / 2)
    size = jnp.where(t < 0, -t, t)
    return log1p(at_most(size, cap) ** 2 / nu) + 2 * log(at_least(size / cap, 1.0))


def log_pdf(t: Array, nu: Array) -> Array:
    constant = _log_gamma_ratio(nu / 2) - 0.5 * log(math.pi * nu)
    return constant - (nu + 1) / 2 * _log_kernel(t, nu)


@jax.jit
def _scaled_tail(s: Array, nu: Array) -> Array:
    """int_s^inf e^(-a (r - s)) (1 - e^-r)^(-1/2) dr, with a = nu / 2.

    Eight steps of the recurrence in a, then the expansion of DiDonato and Morris in incomplete
    gamma functions. The cost is fixed, so it vectorises; the relative error is about 1e-14.
    """
    a = nu / 2
    x = jnp.exp(-s)
    terms, product = [], jnp.ones_like(a)
    for k in range(_SHIFT):
        terms.append(product / (a + k))
        product = terms[-1] * (a + k + 0.5)
    rate = a + (_SHIFT - 0.25)
    inverse_rate = 1 / rate
    # Beyond 6 the series nears its radius, and x^8 has made this part negligible.
    held = at_most(s, 6.0)
    power = jnp.sqrt(held)
    gamma = jnp.sqrt(math.pi * inverse_rate) * normal.erfcx(power * jnp.sqrt(rate))
    total = gamma
    for m in range(1, 2 * len(_SINH_SERIES) - 1):
        gamma = (power + (m - 0.5) * gamma) * inverse_rate
        power = power * held
        if m % 2 == 0:
            total = total + _SINH_SERIES[m // 2] * gamma
    head = jnp.sqrt(-expm1(-s)) * polynomial(terms, x)
    return head + product * jnp.exp((0.25 - _SHIFT) * s) * total


def _log_tail_of_kernel(s: Array, nu: Array) -> Array:
    constant = _log_gamma_ratio(nu / 2) - 0.5 * math.log(4 * math.pi)
    return constant - nu / 2 * s + log(_scaled_tail(at_least(s, tiny(s) ** 0.5), nu))


@jax.custom_jvp
def log_lower_tail(t: Array, nu: Array) -> Array:
    """log T(t; nu) for t <= 0."""
    return _log_tail_of_kernel(_log_kernel(t, nu), nu)


def _tail_and_slopes(t: Array, nu: Array) -> tuple[Array, Array, Array]:
    """log T(t; nu) and its derivatives in t and in nu."""
    value, by_nu = jax.jvp(
        lambda n: _log_tail_of_kernel(_log_kernel(t, n), n), (nu,), (jnp.ones_like(nu),)
    )
    return value, jnp.exp(log_pdf(t, nu) - value), by_nu


@log_lower_tail.defjvp
def _log_lower_tail_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, by_t, by_nu = _tail_and_slopes(*primals)
    return value, by_t * tangents[0] + by_nu * tangents[1]


def log_cdf(t: Array, nu: Array) -> Array:
    """log T(t; nu), to full relative accuracy in both tails."""
    tail = log_lower_tail(jnp.where(t < 0, t, -t), nu)
    return jnp.where(t < 0, tail, log1mexp(tail))


@jax.custom_jvp
@jax.jit
def lower_quantile(log_p: Array, nu: Array) -> Array:
    """The t <= 0 with log T(t; nu) = log_p, held above -1e138 so that its square is finite."""
    # In r = sqrt(log(1 + t^2/nu)) the law is nearly normal, and log T nearly a parabola.
    constant = _log_gamma_ratio(nu / 2) - 0.5 * math.log(4 * math.pi)
    depth = at_least(-log_p - LOG_2, tiny(log_p) ** 0.2)
    slope_at_zero = 4 * jnp.exp(constant)
    start = 2 * depth / (slope_at_zero + jnp.sqrt(slope_at_zero**2 + 2 * nu * depth))

    def halley(_: int, r: Array) -> Array:
        s = r * r
        scaled, gap = _scaled_tail(s, nu), -expm1(-s)
        miss = constant - nu / 2 * s + log(scaled) - log_p
        slope = 2 * r / (jnp.sqrt(gap) * scaled)
        bend = slope - nu * r + (1 - s * (1 - gap) / gap) / r
        step = miss / slope / jnp.maximum(1 + 0.5 * miss * bend / slope, 0.5)
        return jnp.maximum(r + step, 0.1 * r)

    r = lax.fori_loop(0, 3, halley, start)
    return -jnp.sqrt(nu * expm1(jnp.minimum(r * r, 2 * safe_exponent(r))))


@lower_quantile.defjvp
def _lower_quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    t = lower_quantile(*primals)
    _, by_t, by_nu = _tail_and_slopes(t, primals[1])
    return t, (tangents[0] - by_nu * tangents[1]) * (1 / by_t)
