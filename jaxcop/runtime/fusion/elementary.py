"""The forms of exp and log that fused kernels use in float64.

A hasty kernel takes the short forms, at the end. The rest are the fast ones.

A loop of dependent operations waits for each in turn, so its speed is set by the length of the
chain. These forms have shorter chains than XLA's exp and the functions of `numerics.logspace`, and
the same accuracy. They cannot serve unfused kernels: they end in cheap operations, which XLA would
copy, with all that leads to them, into each of their consumers.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from jaxcop.numerics.logspace import LOG_2, MANTISSA_BITS, at_least, at_most, split_log

# log 2 in two parts. The first has few bits, so its product with a whole number is exact.
_LOG_2_HEAD = 6.93147180369123816490e-01
_LOG_2_TAIL = 1.90821492927058770002e-10
# Adding this to a whole number leaves it, with the bias of an exponent, in the low bits of the sum.
_TO_LOW_BITS = 2.0**MANTISSA_BITS + 1023


def _economised(taylor: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """The polynomial of `terms` coefficients that is about the nearest to a series on an interval."""
    # Only the dropped terms pass through the change of basis, so its rounding cannot reach the rest.
    tail = Polynomial([0.0] * terms + list(taylor[terms:])).convert([low, high], Chebyshev)
    correction = tail.truncate(terms).convert(kind=Polynomial).coef
    return [a + b for a, b in zip(taylor, correction.real.tolist(), strict=False)]


# (e^r - 1) / r, and (atanh(s) / s - 1) / s^2 in powers of s^2, each to 2e-17.
_EXPREL = _economised([1 / math.factorial(k + 1) for k in range(18)], -LOG_2 / 2, LOG_2 / 2, 11)
_ATANH = _economised([1 / (2 * k + 3) for k in range(14)], 0, 0.0295, 7)


def _estrin(coefficients: Sequence[Array | float], x: Array) -> Array:
    """A polynomial by Estrin's scheme, whose chain grows with the log of the degree."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = [*pairs, *terms[2 * len(pairs) :]]
        x = x * x
    return jnp.asarray(terms[0])


def _exponential(x: Array) -> tuple[Array, Array, Array]:
    """e^x as 2^k e^r, whether k is 0, and (e^r - 1) / r. The rewrite merges the repeats of it."""
    # At these ends the bits of 2^k are those of 0 and of infinity.
    held = at_most(at_least(x, -1023 * LOG_2), 1024 * LOG_2)
    k = lax.round(held * (1 / LOG_2), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (held - k * _LOG_2_HEAD) - k * _LOG_2_TAIL
    bits = lax.bitcast_convert_type(k + _TO_LOW_BITS, jnp.int64) << MANTISSA_BITS
    ratio = _estrin(_EXPREL, r)
    return lax.bitcast_convert_type(bits, jnp.float64) * (1 + r * ratio), k == 0, ratio


def exp(x: Array) -> Array:
    return _exponential(x)[0]


def expm1(x: Array) -> Array:
    value, near_zero, ratio = _exponential(x)
    return jnp.where(near_zero, x * ratio, value - 1)


def exprel(x: Array) -> Array:
    value, near_zero, ratio = _exponential(x)
    return jnp.where(near_zero, ratio, (value - 1) / x)


def log_near_one(w: Array, w_minus_1: Array) -> Array:
    """log(1 + f) is 2 atanh(s), with s = f / (2 + f)."""
    doublings, f = split_log(w, w_minus_1)
    s = f / (2 + f)
    twice = s + s
    square = s * s
    return (doublings * LOG_2 + twice) + (twice * square) * _estrin(_ATANH, square)


def _library_log_near_one(w: Array, w_minus_1: Array) -> Array:
    # As in the other forms, the log of 0 is finite.
    held = at_least(w, float(jnp.finfo(w.dtype).tiny))
    return jnp.where(jnp.abs(w_minus_1) < 0.3, lax.log1p(w_minus_1), lax.log(held))


def _library_exprel(x: Array) -> Array:
    return jnp.where(x == 0, 1, lax.expm1(x) / x)


# By the name of the primitive, or "jit" and that of the jitted function, that each replaces.
Forms: TypeAlias = Mapping[str, Callable[..., Array]]

FAST_FORMS: Forms = {
    "exp": exp,
    "expm1": expm1,
    "jit expm1": expm1,
    "jit exprel": exprel,
    "jit log_near_one": log_near_one,
}
# The compiler's time goes by the number of operations, and XLA's own functions are one each.
SHORT_FORMS: Forms = {
    "jit expm1": lax.expm1,
    "jit exprel": _library_exprel,
    "jit log_near_one": _library_log_near_one,
}
