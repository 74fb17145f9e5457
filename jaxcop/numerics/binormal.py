"""The CDF of two correlated standard normal variables, Phi_2(a, b; rho), in log space."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.numerics import normal
from jaxcop.numerics.derivatives import kept_jvp
from jaxcop.numerics.logspace import log, log_difference, softplus, tiny
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.quadrature import integrate, legendre

# The integral is cut where the integrand has fallen to e^-_DEPTH of its peak, about 2e-12.
_DEPTH = 27.0


def _log_gain_from_minus_one(a: Array, b: Array, s: Array) -> Array:
    """Return log(Phi_2(a, b; tanh s) - Phi_2(a, b; -1)).

    By Plackett's identity, the derivative of Phi_2 in rho is the joint density. In r = atanh(rho)
    it is a constant times exp(-left e^-2r - right e^2r) / cosh(r), where `left` and `right` set
    how fast it falls on each side. That is log-concave, so one Gauss-Legendre panel on each side
    of its mode is enough.
    """
    left = (a + b) ** 2 / 8 + tiny(a) ** 0.4
    right = (a - b) ** 2 / 8 + tiny(a) ** 0.4

    # The mode is approximate. The added 0.5 stands for the pull of 1 / cosh toward r = 0.
    smaller = jnp.minimum(left, right)
    larger = jnp.maximum(left, right) + 0.5
    mode = 0.5 * log((1 + jnp.sqrt(1 + 16 * smaller * larger)) / (4 * larger))
    mode = jnp.minimum(jnp.where(left < right, mode, -mode), s)
    growth = jnp.exp(2 * mode)
    exponent_at_mode = left / growth + right * growth

    # The ends, where the exponent has risen by _DEPTH, solve a quadratic equation in e^2r.
    level = exponent_at_mode + _DEPTH
    root = level + jnp.sqrt(jnp.maximum(level * level - 4 * left * right, 0))
    start = jnp.maximum(0.5 * log(2 * left / root), jnp.minimum(mode, 0) - _DEPTH)
    stop = jnp.minimum(0.5 * log(root / (2 * right)), s)

    def panel(width: Array, t: Array) -> Array:
        # The quadratic map crowds the nodes at the mode, near the poles of 1 / cosh.
        exp_r = jnp.exp(mode + width * t * (0.5 + 0.5 * t))
        log_height = exponent_at_mode - left / (exp_r * exp_r) - right * exp_r * exp_r
        height = jnp.exp(jnp.minimum(log_height, 10.0))
        return jnp.abs(width) * (0.5 + t) * height * exp_r / (1 + exp_r * exp_r)

    def both_panels(t: Array) -> Array:
        return panel(start - mode, t) + panel(stop - mode, t)

    area = integrate(both_panels, legendre(32), a.dtype)
    return log(area / math.pi + tiny(a)) - exponent_at_mode - (a * a + b * b) / 4


@kept_jvp
@jax.jit
def log_cdf(a: Array, b: Array, s: Array) -> Array:
    """Return log Phi_2(a, b; rho) with rho = tanh(s), to a relative 1e-9 in every tail.

    The value at rho = -1 is added to the gain from there to rho. Both are positive, so nothing
    cancels. Passing s in place of rho keeps the digits of a correlation near 1 or -1.
    """
    a, b, s = jnp.broadcast_arrays(a, b, s)
    log_gain = _log_gain_from_minus_one(a, b, s)
    # At rho = -1 the event is -b < Z <= a, which is empty unless a + b > 0.
    # It has the probability of -a < Z <= b too. Of the two, the one further left does not cancel.
    at_minus_one = log_difference(
        normal.log_cdf(jnp.minimum(a, b)), normal.log_cdf(-jnp.maximum(a, b))
    )
    log_sum = jnp.maximum(at_minus_one, log_gain) + softplus(-jnp.abs(at_minus_one - log_gain))
    return jnp.minimum(jnp.where(a + b > 0, log_sum, log_gain), 0)


@log_cdf.defjvp
@lenient()
def _log_cdf_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    a, b, s = primals
    d_a, d_b, d_s = tangents
    value = log_cdf(a, b, s)
    grow = jnp.exp(s)
    shrink = jnp.exp(-s)
    # These are (b - rho a) / sqrt(1 - rho^2) and its mirror image, without forming 1 - rho^2.
    b_given_a = ((a + b) * shrink + (b - a) * grow) / 2
    a_given_b = ((a + b) * shrink + (a - b) * grow) / 2

    def over_cdf(log_slope: Array) -> Array:
        # A true ratio is far below e^60. The cap only stops rounding in huge logs from overflowing.
        return jnp.exp(jnp.minimum(log_slope - value, 60.0))

    by_a = over_cdf(normal.log_pdf(a) + normal.log_cdf(b_given_a))
    by_b = over_cdf(normal.log_pdf(b) + normal.log_cdf(a_given_b))
    by_s = over_cdf(normal.log_pdf(a) + normal.log_pdf(b_given_a)) * 2 / (grow + shrink)
    return value, by_a * d_a + by_b * d_b + by_s * d_s
