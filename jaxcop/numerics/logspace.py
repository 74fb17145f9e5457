"""Elementary functions in the forms that keep relative accuracy, with their exact derivatives.

Every function works elementwise. They are the inner loop of every fit, so they have a fixed cost
and no branches: both sides of a `jnp.where` are computed. The side that is not used is often given
a harmless argument, because an infinity there would turn a derivative into NaN.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.numerics.promotion import lenient

LOG_2 = math.log(2)
# It stands for the log of 0, and unlike -inf it can be subtracted from itself.
NOTHING = -1e30
# About the log of the least float64.
LOG_UNDERFLOW = -707.0

# The [7/7] Pade approximant log1p(f) = f P(f) / Q(f), which is exact to rounding on [-0.3, 0.42].
# P is the product of Q and the Taylor series of log1p(f) / f, cut after seven terms.
_LOG_DENOMINATOR = [math.comb(7, k) ** 2 / math.comb(14, k) for k in range(8)]
_LOG_NUMERATOR = [
    sum(_LOG_DENOMINATOR[k - j] * (-1) ** j / (j + 1) for j in range(k + 1)) for k in range(7)
]
# The bits of sqrt(1/2) as a float64, and how many bits lie below a float64's exponent.
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Nearer to 0 than this, exp(x) - 1 cancels and a rational approximation takes its place.
_EXPREL_RADIUS = 0.3


def polynomial(coefficients: Sequence[Array | float], x: Array) -> Array:
    """Return sum_k coefficients[k] x^k by Horner's rule, for two or more coefficients.

    A long polynomial is split into its even and odd halves, so that the processor can overlap
    their chains of dependent multiplications.
    """
    if len(coefficients) > 12:
        square = x * x
        return polynomial(coefficients[::2], square) + x * polynomial(coefficients[1::2], square)
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def tiny(like: Array | np.ndarray) -> float:
    """Return a positive number just above underflow in the dtype of `like`.

    Callers take a power of it, such as `tiny(x) ** 0.5`, for a floor that can still be squared or
    divided by in either precision.
    """
    return float(jnp.finfo(like.dtype).tiny) * 4


def safe_exponent(like: Array) -> float:
    """Return an x so large that exp(-x) is negligible, while exp(x) can still be squared.

    It is about 319 if `like` is float64, and 40 if it is float32.
    """
    return 0.45 * math.log(jnp.finfo(like.dtype).max)


def at_least(x: Array, bound: ArrayLike) -> Array:
    """Return max(x, bound). Unlike `jnp.maximum`, it keeps the whole derivative of x at a tie."""
    return jnp.where(x < bound, bound, x)


def at_most(x: Array, bound: ArrayLike) -> Array:
    """Return min(x, bound). Unlike `jnp.minimum`, it keeps the whole derivative of x at a tie."""
    return jnp.where(x > bound, bound, x)


def split_log(w: Array, w_minus_1: Array) -> tuple[Array, Array]:
    """Return k and f with w = 2^k (1 + f) and 1 + f between sqrt(1/2) and sqrt(2), in float64."""
    bits = lax.bitcast_convert_type(w, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << MANTISSA_BITS), jnp.float64)
    doublings = exponent.astype(jnp.int32).astype(w.dtype)
    # The term 0 * w lets a NaN through, which the bit operations would turn into a number.
    f = jnp.where(doublings == 0, w_minus_1, mantissa - 1) + 0 * w
    return doublings, f


@jax.custom_jvp
@jax.jit
def log_near_one(w: Array, w_minus_1: Array) -> Array:
    """Return log(w) for finite w > 0, accurately both near 0 and near 1.

    The caller computes both w and w - 1 without cancellation, and the better one is used.

    XLA's float64 log is a scalar library call on CPU. This one vectorises and is four times
    faster. It takes the log of the mantissa from a Pade approximant.
    """
    if w.dtype != jnp.float64:
        return jnp.where(jnp.abs(w_minus_1) < 0.3, jnp.log1p(w_minus_1), jnp.log(w))
    doublings, f = split_log(w, w_minus_1)
    # This adds 0, and gives f the derivative that the bit operations lack. `derivatives` says why.
    scale_exponent = jnp.maximum(_EXPONENT_BIAS - doublings.astype(jnp.int32), 0).astype(jnp.int64)
    scale = lax.bitcast_convert_type(scale_exponent << MANTISSA_BITS, jnp.float64)
    f = jnp.where(doublings == 0, f, f + (w - lax.stop_gradient(w)) * scale)
    denominator = polynomial(_LOG_DENOMINATOR, f)
    # The division comes last because XLA does not copy a division into each of its consumers.
    return (doublings * LOG_2 * denominator + f * polynomial(_LOG_NUMERATOR, f)) / denominator


@log_near_one.defjvp
@lenient()
def _log_near_one_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    w, w_minus_1 = primals
    d_w, d_w_minus_1 = tangents
    # The two tangents are equal in exact arithmetic. That of the smaller argument has more digits.
    return log_near_one(w, w_minus_1), jnp.where(w < 0.5, d_w, d_w_minus_1) / w


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return log(x) for finite x > 0. At 0 it is about -709 in float64, not -inf."""
    return log_near_one(x, x - 1)


log.defjvps(lambda dx, _, x: dx / x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """Return log(1 + x) for finite x > -1."""
    return log_near_one(1 + x, x)


log1p.defjvps(lambda dx, _, x: dx / (1 + x))


def _exprel_quotient(x: Array) -> tuple[Array, Array, Array]:
    """Return where x is near 0, and the two parts of (e^x - 1) / x, or there of its Pade approximant.

    `expm1` and `exprel` then each divide only once.
    """
    near_zero = jnp.abs(x) < _EXPREL_RADIUS
    square = x * x
    # The [5/5] approximant of e^x is (even + x odd / 2) / (even - x odd / 2).
    odd = polynomial([30240, 840, 2], square)
    even = polynomial([30240, 3360, 30], square)
    numerator = jnp.where(near_zero, odd, jnp.exp(x) - 1)
    return near_zero, numerator, jnp.where(near_zero, even - x * odd / 2, x)


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    """Return e^x - 1. Unlike `jnp.expm1`, it shares exp(x) with its derivative and its callers."""
    near_zero, numerator, denominator = _exprel_quotient(x)
    return jnp.where(near_zero, x * numerator, numerator) / jnp.where(near_zero, denominator, 1)


expm1.defjvps(lambda dx, _, x: dx * jnp.exp(x))


@jax.custom_jvp
@jax.jit
def exprel(x: Array) -> Array:
    """Return (e^x - 1) / x, which is 1 at 0."""
    _, numerator, denominator = _exprel_quotient(x)
    return numerator / denominator


@exprel.defjvp
@lenient()
def _exprel_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (d_x,) = tangents
    value = exprel(x)
    # The slope (e^x - value) / x cancels near 0, where its Taylor series takes over.
    near_zero = jnp.abs(x) < 1e-3
    series = polynomial([1 / 2, 1 / 3, 1 / 8, 1 / 30], x)
    slope = jnp.where(near_zero, series, jnp.exp(x) - value) / jnp.where(near_zero, 1, x)
    return value, slope * d_x


def log_exprel(x: Array) -> Array:
    """Return log((e^x - 1) / x), for x of any size and sign."""
    # Since exprel(x) = e^x exprel(-x), only a negative argument is needed, which cannot overflow.
    positive = jnp.where(x > 0, x, 0)
    return positive + log(exprel(x - 2 * positive))


def log1mexp(x: Array) -> Array:
    """Return log(1 - e^x) for x < 0."""
    return log_near_one(-expm1(x), -jnp.exp(x))


def both_log_tails(log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    """Return the logs of the lower and the upper tail, given the log of one and which it is."""
    log_rest = log1mexp(log_tail)
    return jnp.where(is_lower, log_tail, log_rest), jnp.where(is_lower, log_rest, log_tail)


@jax.custom_jvp
@jax.jit
def softplus(x: Array) -> Array:
    """Return log(1 + e^x), for x of any size and sign."""
    # Unlike -abs(x), the minimum has slope 0 at 0, which makes the whole slope right.
    return jnp.maximum(x, 0) + log1p(jnp.exp(jnp.minimum(x, -x)))


@softplus.defjvp
@lenient()
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (d_x,) = tangents
    decay = jnp.exp(-jnp.abs(x))
    return softplus(x), d_x * (jnp.where(x >= 0, 1, decay) / (1 + decay))


def _log1p_times(factor: Array, growth: Callable[[Array], Array], x: Array) -> Array:
    """For large x the result is a line of slope 1. So x is capped, and the excess is added back."""
    # At factor = 0 the value is 0 whatever the cap. A low cap keeps the slope in factor usable.
    cap = jnp.where(factor > 0, 1, 0.125).astype(x.dtype) * safe_exponent(x)
    # As x less its capped value, the excess would add 1 - 1 to a gradient, and round a small one away.
    excess = jnp.where((factor > 0) & (x > cap), x - cap, 0)
    return log1p(factor * growth(at_most(x, cap))) + excess


def log1p_times_exp(factor: Array, x: Array) -> Array:
    """Return log(1 + factor e^x) for factor >= 0, without overflow."""
    return _log1p_times(factor, jnp.exp, x)


def log1p_times_expm1(factor: Array, x: Array) -> Array:
    """Return log(1 + factor (e^x - 1)) for factor >= 0 and x >= 0, without overflow."""
    return _log1p_times(factor, expm1, x)


@jax.custom_jvp
def _log_complement(log_p: Array) -> Array:
    return log1mexp(log_p)


@_log_complement.defjvp
@lenient()
def _log_complement_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (log_p,) = primals
    (d_log_p,) = tangents
    complement = -expm1(log_p)
    # A second derivative squares the divisor, which would underflow. Scaled, the divisor is 1.
    scale = lax.stop_gradient(1 / complement)
    return _log_complement(log_p), (d_log_p * scale) * (-jnp.exp(log_p) / (complement * scale))


def log_complement(log_p: Array) -> Array:
    """Return log(1 - p). A complement that underflows is held at the smallest float."""
    return _log_complement(at_most(log_p, -tiny(log_p)))


def log_difference(larger: Array, smaller: Array) -> Array:
    """Return log(e^larger - e^smaller)."""
    return larger + log_complement(smaller - larger)


def log_sum(first: Array, second: Array) -> Array:
    """Return log(e^first + e^second), for finite arguments."""
    larger = jnp.where(first < second, second, first)
    smaller = jnp.where(first < second, first, second)
    return larger + softplus(smaller - larger)


def log_total(logs: Array, axis: int) -> Array:
    """Return the log of the sum of the exponentials along an axis, for finite logs."""
    peak = lax.stop_gradient(logs.max(axis=axis, keepdims=True))
    return peak.squeeze(axis) + log(jnp.sum(jnp.exp(logs - peak), axis=axis))
