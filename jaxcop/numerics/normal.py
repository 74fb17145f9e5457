"""The standard normal law in log space. Its density is written phi, and its CDF Phi."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.numerics.logspace import at_least, log, log_near_one, polynomial
from jaxcop.numerics.promotion import lenient

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# (x + 3) erfcx(x) in powers of (x - 3) / (x + 3), interpolated at 23 Chebyshev points.
_ERFCX = [
    1.0740069070883398, -0.8833944531698789, 0.5902283571041028,
    -0.3104672619009872, 0.11952776128720227, -0.026827234613604183,
    -0.001212416624961181, 0.0030340618712663184, -0.0005483097179670839,
    -0.00027677698538315214, 0.00010756165634878753, 3.0394688499270356e-05,
    -1.747124168043987e-05, -4.740259490871678e-06, 2.767135843716082e-06,
    9.838257880598297e-07, -4.109543240140726e-07, -2.171396373933342e-07,
    4.941639537397542e-08, 3.947900589482896e-08, -3.3413239238280602e-09,
    -4.021699936523258e-09, -3.409791530984343e-11,
]  # fmt: skip


@jax.custom_jvp
@jax.jit
def erfcx(x: Array) -> Array:
    """Return exp(x^2) erfc(x) for x >= 0, from one polynomial that covers the whole half line."""
    return polynomial(_ERFCX, (x - 3) / (x + 3)) / (x + 3)


@erfcx.defjvp
@lenient()
def _erfcx_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (d_x,) = tangents
    value = erfcx(x)
    # Far out, the slope 2 x erfcx(x) - 2 / sqrt(pi) cancels. Its asymptotic series does not.
    inverse_square = 1 / at_least(x, 30.0) ** 2
    series = [1, -3 / 2, 15 / 4, -105 / 8]
    far_slope = -inverse_square * polynomial(series, inverse_square) / math.sqrt(math.pi)
    return value, d_x * jnp.where(x > 30, far_slope, 2 * x * value - 2 / math.sqrt(math.pi))


def log_pdf(z: Array) -> Array:
    """Return log phi(z)."""
    return -0.5 * z * z - LOG_SQRT_2PI


@jax.custom_jvp
@jax.jit
def log_lower_tail(z: Array) -> Array:
    """Return log Phi(z) for z <= 0, which needs no exponential."""
    return log(0.5 * erfcx(-z * math.sqrt(0.5))) - 0.5 * z * z


@log_lower_tail.defjvp
@lenient()
def _log_lower_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    (dz,) = tangents
    hazard = math.sqrt(2 / math.pi) / erfcx(-z * math.sqrt(0.5))
    return log_lower_tail(z), dz * hazard


@jax.custom_jvp
@jax.jit
def log_cdf(z: Array) -> Array:
    """Return log Phi(z), to full relative accuracy in both tails.

    The smaller tail is a scaled tail times exp(-z^2 / 2). On the left the logs of those two
    factors are added, so that nothing underflows. On the right the result is log(1 - tail).
    """
    scaled_tail = 0.5 * erfcx(jnp.abs(z) * math.sqrt(0.5))
    tail = scaled_tail * jnp.exp(-0.5 * z * z)
    left = z < 0
    # One log serves both sides.
    log_factor = log_near_one(
        jnp.where(left, scaled_tail, 1 - tail), jnp.where(left, scaled_tail - 1, -tail)
    )
    return log_factor - jnp.where(left, 0.5 * z * z, 0)


@log_cdf.defjvp
@lenient()
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    (d_z,) = tangents
    scaled_tail = 0.5 * erfcx(jnp.where(z < 0, -z, z) * math.sqrt(0.5))
    bell = jnp.exp(-0.5 * z * z)
    # The slope is phi / Phi. On the left both hold the factor `bell`, which is divided out.
    ratio = jnp.where(z < 0, 1, bell) / jnp.where(z < 0, scaled_tail, 1 - scaled_tail * bell)
    return log_cdf(z), d_z * (ratio / math.sqrt(2 * math.pi))


@jax.custom_jvp
@jax.jit
def lower_quantile(log_p: Array) -> Array:
    """Return the z <= 0 with log Phi(z) = log_p, for p <= 1/2, even where p itself underflows.

    The start is formula 26.2.23 of Abramowitz and Stegun, which is good to 5e-4. Two steps of
    Halley's method follow, and each triples the number of correct digits.
    """
    t = jnp.sqrt(-2 * log_p)
    numerator = polynomial([2.515517, 0.802853, 0.010328], t)
    denominator = polynomial([1, 1.432788, 0.189269, 0.001308], t)
    z = jnp.minimum(numerator / denominator - t, 0)
    for _ in range(2):
        scaled_tail = 0.5 * erfcx(-z * math.sqrt(0.5))
        mills_ratio = scaled_tail * math.sqrt(2 * math.pi)
        miss = log(scaled_tail) - 0.5 * z * z - log_p
        z = z - miss * mills_ratio / (1 + 0.5 * miss * (z * mills_ratio + 1))
    return z


@lower_quantile.defjvp
@lenient()
def _lower_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (log_p,) = primals
    (d_log_p,) = tangents
    z = lower_quantile(log_p)
    mills_ratio = math.sqrt(math.pi / 2) * erfcx(-z * math.sqrt(0.5))
    return z, d_log_p * mills_ratio
