"""Elementary functions in the forms that keep relative accuracy, with their exact derivatives."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

LOG_2 = math.log(2)

# The [7/7] Pade approximant of log1p(f) = f P(f) / Q(f): exact to rounding on [-0.3, 0.42].
_Q = [math.comb(7, k) ** 2 / math.comb(14, k) for k in range(8)]
_P = [sum(_Q[k - j] * (-1) ** j / (j + 1) for j in range(k + 1)) for k in range(7)]
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """sum_k coefficients[k] x^k, by Horner's rule. A long one runs as its even and odd halves,
    whose chains of dependent multiplications overlap in the processor."""
    if len(coefficients) > 12:
        square = x * x
        return polynomial(coefficients[::2], square) + x * polynomial(coefficients[1::2], square)
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def tiny(like: Array) -> float:
    """A positive number just above underflow in the dtype of `like`."""
    return float(jnp.finfo(like.dtype).tiny) * 4


def safe_exponent(like: Array) -> float:
    """An x so large that exp(-x) is negligible, while exp(x) leaves room to multiply."""
    return 0.45 * math.log(jnp.finfo(like.dtype).max)


def at_least(x: Array, bound: Any) -> Array:
    """max(x, bound). Unlike jnp.maximum it keeps the whole derivative of x at a tie."""
    return jnp.where(x < bound, bound, x)


def at_most(x: Array, bound: Any) -> Array:
    """min(x, bound), with the whole derivative of x at a tie."""
    return jnp.where(x > bound, bound, x)


@jax.custom_jvp
@jax.jit
def log_near_one(w: Array, w_minus_1: Array) -> Array:
    """log(w) for finite w > 0, given w - 1 too, so that it is accurate on both sides.

    XLA's float64 log is a scalar library call on CPU. This one vectorises and is four times
    faster. It ends in a division because XLA does not copy a division into each consumer.
    """
    if w.dtype != jnp.float64:
        return jnp.where(jnp.abs(w_minus_1) < 0.3, jnp.log1p(w_minus_1), jnp.log(w))
    bits = lax.bitcast_convert_type(w, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    whole = exponent.astype(jnp.int32).astype(w.dtype)
    # The term 0 * w lets a NaN through, which the bit operations would turn into a number.
    f = jnp.where(whole == 0, w_minus_1, mantissa - 1) + 0 * w
    q = polynomial(_Q, f)
    return (whole * LOG_2 * q + f * polynomial(_P, f)) / q


@log_near_one.defjvp
def _log_near_one_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    w, w_minus_1 = primals
    return log_near_one(w, w_minus_1), jnp.where(w < 0.5, tangents[0], tangents[1]) / w


@jax.custom_jvp
def log(x: Array) -> Array:
    """log(x) for finite x > 0. At 0 it is about -709 in float64, not -inf."""
    return log_near_one(x, x - 1)


log.defjvps(lambda dx, _, x: dx / x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x) for finite x > -1."""
    return log_near_one(1 + x, x)


log1p.defjvps(lambda dx, _, x: dx / (1 + x))

_SERIES_RADIUS = 0.3


def _exprel_quotient(x: Array) -> tuple[Array, Array, Array]:
    """Where x is small, and a numerator and denominator of (e^x - 1) / x: there, its Pade approximant."""
    small, square = jnp.abs(x) < _SERIES_RADIUS, x * x
    odd = polynomial([30240, 840, 2], square)
    even = polynomial([30240, 3360, 30], square)
    return small, jnp.where(small, odd, jnp.exp(x) - 1), jnp.where(small, even - x * odd / 2, x)


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    """e^x - 1. It shares exp(x) with its neighbours and with its own derivative."""
    small, top, bottom = _exprel_quotient(x)
    return jnp.where(small, x * top, top) / jnp.where(small, bottom, 1)


expm1.defjvps(lambda dx, _, x: dx * jnp.exp(x))


@jax.custom_jvp
@jax.jit
def exprel(x: Array) -> Array:
    """(e^x - 1) / x, which is 1 at 0."""
    _, top, bottom = _exprel_quotient(x)
    return top / bottom


@exprel.defjvp
def _exprel_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), value = primals, exprel(*primals)
    small = jnp.abs(x) < 1e-3
    series = polynomial([1 / 2, 1 / 3, 1 / 8, 1 / 30], x)
    slope = jnp.where(small, series, jnp.exp(x) - value) / jnp.where(small, 1, x)
    return value, slope * tangents[0]


def log_exprel(x: Array) -> Array:
    """log((e^x - 1) / x), for x of any size and sign."""
    positive = jnp.where(x > 0, x, 0)
    return positive + log(exprel(x - 2 * positive))


def log1mexp(x: Array) -> Array:
    """log(1 - e^x) for x < 0."""
    return log_near_one(-expm1(x), -jnp.exp(x))


@jax.custom_jvp
@jax.jit
def softplus(x: Array) -> Array:
    """log(1 + e^x)."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,) = primals
    decay = jnp.exp(-jnp.abs(x))
    return softplus(x), tangents[0] * (jnp.where(x >= 0, 1, decay) / (1 + decay))


def log1p_times_expm1(factor: Array, x: Array) -> Array:
    """log(1 + factor (e^x - 1)) for factor >= 0 and x >= 0, without overflow."""
    # At factor = 0 the value is 0 whatever is held; a low cap keeps the slope in factor usable.
    held = at_most(x, jnp.where(factor > 0, 1, 0.125).astype(x.dtype) * safe_exponent(x))
    return log1p(factor * expm1(held)) + jnp.where(factor > 0, x - held, 0)


def log_difference(larger: Array, smaller: Array, smaller_is_zero: Array) -> Array:
    """log(e^larger - e^smaller). A gap that underflows is held at the smallest float."""
    gap = at_most(jnp.where(smaller_is_zero, -1.0, smaller - larger), -tiny(larger))
    return larger + jnp.where(smaller_is_zero, 0, log1mexp(gap))
