"""Student's t law in log space, for real degrees of freedom nu, with derivatives in nu.

The CDF is written T(t; nu). Most of the work is done in the variable s = log(1 + t^2 / nu), in
which the density is a constant times exp(-(nu + 1) s / 2). Nothing iterates to convergence, so the
cost is fixed and the code vectorises.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.numerics import normal
from jaxcop.numerics.derivatives import with_slope
from jaxcop.numerics.logspace import (
    LOG_2,
    at_least,
    at_most,
    expm1,
    log,
    log1mexp,
    log_near_one,
    polynomial,
    safe_exponent,
    tiny,
)
from jaxcop.numerics.promotion import lenient

# The series of (sinh(r/2) / (r/2))^(-1/2) in r^2.
_SINH_SERIES = [
    1.0, -0.020833333333333332, 0.000390625, -7.879670965608466e-06,
    1.6967665791721782e-07, -3.805064191721906e-09, 8.748377596315407e-11, -2.044523359411974e-12,
]  # fmt: skip
# The asymptotic series of b log(Gamma(b + 1/2) / (Gamma(b) sqrt(b))) in 1 / b^2.
_GAMMA_RATIO_SERIES = [
    -1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224, -5461 / 425984,
]  # fmt: skip
# The expansions here need a large nu / 2, so a recurrence first raises it by this much.
_SHIFT = 8


@jax.jit
def _log_gamma_ratio(a: Array) -> Array:
    """Return log Gamma(a + 1/2) - log Gamma(a). A difference of lgammas cancels for large a."""
    shifted = a + _SHIFT
    factor = jnp.sqrt(shifted)
    # Two steps of the recurrence share each division.
    for k in range(0, _SHIFT, 2):
        factor = factor * ((a + k) * (a + k + 1) / ((a + k + 0.5) * (a + k + 1.5)))
    return log(factor) + polynomial(_GAMMA_RATIO_SERIES, 1 / (shifted * shifted)) / shifted


def _log_kernel(t: Array, nu: Array) -> Array:
    """Return s = log(1 + t^2 / nu), even where t^2 overflows."""
    cap = math.exp(safe_exponent(t) / 2)
    size = jnp.where(t < 0, -t, t)
    # Beyond the cap the 1 is negligible, and one log of |t| serves.
    far = size > cap
    ratio = at_most(size, cap) ** 2 * (1 / nu)
    logs = log_near_one(jnp.where(far, size, 1 + ratio), jnp.where(far, size, ratio))
    return jnp.where(far, 2 * logs - log(nu), logs)


def log_pdf(t: Array, nu: Array) -> Array:
    """Return the log density at t."""
    constant = _log_gamma_ratio(nu / 2) - 0.5 * log(math.pi * nu)
    return constant - (nu + 1) / 2 * _log_kernel(t, nu)


@jax.jit
def _scaled_tail(s: Array, nu: Array) -> Array:
    """Return the integral of e^(-a (r - s)) (1 - e^-r)^(-1/2) over r > s, with a = nu / 2.

    Up to a constant, this is the tail probability divided by e^(-a s). Eight steps of the
    recurrence in a give its leading terms. The remainder comes from the expansion of DiDonato and
    Morris in incomplete gamma functions. The relative error is about 1e-14.
    """
    a = nu / 2
    x = jnp.exp(-s)

    leading_coefficients = []
    remainder_factor = jnp.ones_like(a)
    for k in range(_SHIFT):
        coefficient = remainder_factor / (a + k)
        leading_coefficients.append(coefficient)
        remainder_factor = coefficient * (a + k + 0.5)

    rate = a + (_SHIFT - 0.25)
    inverse_rate = 1 / rate
    # Beyond 6 the series nears its radius, 2 pi, and x^8 has made the remainder negligible.
    capped = at_most(s, 6.0)
    root = jnp.sqrt(capped)
    # The remainder is a sum over m of the scaled incomplete gamma functions g_m, of order m + 1/2,
    # and g_m = (s^(m - 1/2) + (m - 1/2) g_(m-1)) / rate. Summed from the top down, that leaves a
    # multiple of g_0 and a polynomial in s, whose coefficients depend on nu alone.
    coefficients: list[Array] = []
    carried = jnp.zeros_like(a)
    for m in range(2 * len(_SINH_SERIES) - 2, 0, -1):
        own = _SINH_SERIES[m // 2] if m % 2 == 0 else 0
        coefficients.insert(0, (own + carried) * inverse_rate)
        carried = (m - 0.5) * coefficients[0]
    first_gamma = normal.erfcx(root * jnp.sqrt(rate))
    remainder = (1 + carried) * jnp.sqrt(math.pi * inverse_rate) * first_gamma
    remainder += root * polynomial(coefficients, capped)

    leading = jnp.sqrt(-expm1(-s)) * polynomial(leading_coefficients, x)
    return leading + remainder_factor * jnp.exp((0.25 - _SHIFT) * s) * remainder


def _log_tail_constant(nu: Array) -> Array:
    """Return the log of the c in T(t; nu) = c e^(-nu s / 2) _scaled_tail(s, nu), for t <= 0."""
    return _log_gamma_ratio(nu / 2) - 0.5 * math.log(4 * math.pi)


def _floored(s: Array) -> Array:
    """Keep the derivative of sqrt(s) finite at t = 0."""
    return at_least(s, tiny(s) ** 0.5)


@jax.custom_jvp
def log_lower_tail(t: Array, nu: Array) -> Array:
    """Return log T(t; nu) for t <= 0."""
    s = _log_kernel(t, nu)
    floored = _floored(s)
    constant = _log_tail_constant(nu)
    value = constant - nu / 2 * s + log(_scaled_tail(floored, nu))
    return with_slope(value, t, 4 * jnp.exp(constant) / jnp.sqrt(nu), where=s < floored)


class _LogTail(NamedTuple):
    """log T(t; nu) and its two partial derivatives."""

    value: Array
    by_t: Array
    by_nu: Array


def _log_tail_with_slopes(t: Array, nu: Array) -> _LogTail:
    """Take the derivative in nu at fixed s by autodiff. The one in s is in closed form."""
    s = _log_kernel(t, nu)
    floored = _floored(s)
    one = jnp.ones_like(nu)
    scaled, scaled_by_nu = jax.jvp(lambda df: _scaled_tail(floored, df), (nu,), (one,))
    constant, constant_by_nu = jax.jvp(_log_tail_constant, (nu,), (one,))
    inverse = 1 / scaled
    # d log T / ds is -1 / (scaled sqrt(gap)), and ds / dnu is -gap / nu, with gap = 1 - e^-s.
    through_s = jnp.sqrt(-expm1(-floored)) * (1 / nu)
    by_t = 2 / jnp.sqrt(nu) * jnp.exp(-s / 2) * inverse
    return _LogTail(
        value=with_slope(constant - nu / 2 * s + log(scaled), t, by_t, where=s < floored),
        by_t=by_t,
        by_nu=constant_by_nu - s / 2 + (scaled_by_nu + through_s) * inverse,
    )


@log_lower_tail.defjvp
@lenient()
def _log_lower_tail_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    t, nu = primals
    d_t, d_nu = tangents
    tail = _log_tail_with_slopes(t, nu)
    return tail.value, tail.by_t * d_t + tail.by_nu * d_nu


def log_cdf(t: Array, nu: Array) -> Array:
    """Return log T(t; nu), to full relative accuracy in both tails."""
    log_tail = log_lower_tail(jnp.where(t < 0, t, -t), nu)
    return jnp.where(t < 0, log_tail, log1mexp(log_tail))


@jax.custom_jvp
@jax.jit
def lower_quantile(log_p: Array, nu: Array) -> Array:
    """Return the t <= 0 with log T(t; nu) = log_p, for p <= 1/2.

    In r = sqrt(s) the law is nearly normal, so log T is nearly a parabola. The root of that
    parabola is the start, and two steps of Householder's quartic method follow. In float64 the size of t is
    capped near 1e138, so that its square is finite.
    """
    constant = _log_tail_constant(nu)
    below_median = at_least(-log_p - LOG_2, tiny(log_p) ** 0.2)
    slope_at_zero = 4 * jnp.exp(constant)
    start = 2 * below_median / (slope_at_zero + jnp.sqrt(slope_at_zero**2 + 2 * nu * below_median))

    def householder_step(_: int, r: Array) -> Array:
        s = r * r
        scaled_tail = _scaled_tail(s, nu)
        gap = -expm1(-s)
        miss = constant - nu / 2 * s + log(scaled_tail) - log_p
        # `slope` is -d log T / dr, `bend` is the derivative of its log, and `twist` that of `bend`.
        slope = 2 * r / (jnp.sqrt(gap) * scaled_tail)
        ratio = s * (1 - gap) / gap
        bend = slope - nu * r + (1 - ratio) / r
        twist = slope * bend - nu - (2 * ratio * (1 - s - ratio) + 1 - ratio) / s
        newton = miss / slope
        damping = 1 + newton * bend + newton * newton * (twist + bend * bend) / 6
        # The two floors keep the step near Newton's, and r positive.
        step = newton * (1 + 0.5 * newton * bend) / jnp.maximum(damping, 0.5)
        return jnp.maximum(r + step, 0.1 * r)

    r = lax.fori_loop(0, 2, householder_step, start)
    t = -jnp.sqrt(nu * expm1(jnp.minimum(r * r, 2 * safe_exponent(r))))
    # This near the median, the steps only follow the rounding.
    at_median = below_median < 1000 * jnp.finfo(t.dtype).eps
    return with_slope(t, log_p, jnp.sqrt(nu) / slope_at_zero, where=at_median)


@lower_quantile.defjvp
@lenient()
def _lower_quantile_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate log T(t; nu) = log_p implicitly."""
    log_p, nu = primals
    d_log_p, d_nu = tangents
    t = lower_quantile(log_p, nu)
    tail = _log_tail_with_slopes(t, nu)
    return t, (d_log_p - tail.by_nu * d_nu) * (1 / tail.by_t)
