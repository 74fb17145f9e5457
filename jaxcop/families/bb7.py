"""C = 1 - (1 - (e^(delta x) + e^(delta y) - 1)^(-1/delta))^(1/theta), x = -log(1 - (1 - u)^theta)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start, Use, archimedean_tau
from jaxcop.families.clayton import log_clayton_excess
from jaxcop.families.joe import joe_generator_ratio, joe_margin
from jaxcop.numerics.logspace import (
    at_most,
    expm1,
    exprel,
    log1p,
    safe_exponent,
    softplus,
)
from jaxcop.numerics.unit import Unit


def _parts(params: Params, u: Unit, v: Unit) -> tuple[Array, Array]:
    """log((1 - C) / (1 - v)), and how far -log of the inner Clayton copula exceeds y."""
    theta, delta = params
    x, log_x = joe_margin(theta, u)
    y = joe_margin(theta, v)[0]
    excess = log_clayton_excess(delta, log_x, x, y)
    gain, far = softplus(excess) * (1 / delta), excess < -40
    # Far to the left the gain is e^excess / delta, which underflows while its share of 1 - C does not.
    power = jnp.where(far, excess, 0) - (theta * v.log1m + y)
    held = at_most(power, 1.5 * safe_exponent(power))
    share = exprel(-gain) * jnp.where(far, 1 / delta, gain) * jnp.exp(held)
    return (log1p(share) + (power - held)) * (1 / theta), gain


class BB7(Family):
    name = "bb7"
    parameters = (
        Parameter("theta", (1, 100), "[1, inf)", below=0.5),
        Parameter("delta", (1e-10, 500), "(0, inf)", below=-0.5),
    )
    contains = ("clayton", "joe")

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return -expm1(v.log1m + _parts(params, u, v)[0])

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        theta, delta = params
        lift, gain = _parts(params, u, v)
        return (1 - theta) * lift - (1 + delta) * gain

    def tau(self, params: Params) -> Array:
        theta, delta = params

        def ratio(t: Unit) -> Array:
            return joe_generator_ratio(theta, t) * exprel(-delta * joe_margin(theta, t)[0])

        return archimedean_tau(ratio, theta)

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        theta, delta = params
        return 2 ** (-1 / delta), 2 - 2 ** (1 / theta)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        (clayton,) = fits["clayton"]
        (joe,) = fits["joe"]
        return [
            Start((1.0, clayton), Use.ANCHOR),
            Start((joe, 0.0), Use.ANCHOR),
            Start((0.25 + 0.75 * joe, 0.7 * clayton)),
            Start((joe, 3 * clayton**1.5), Use.AWKWARD),
            Start((1.1, 1.0), Use.AWKWARD),
        ]
