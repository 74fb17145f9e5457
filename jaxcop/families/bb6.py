"""C = 1 - (1 - exp(-(x^delta + y^delta)^(1/delta)))^(1/theta), x = -log(1 - (1 - u)^theta)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start, archimedean_tau
from jaxcop.families.gumbel import log_norm_ratio
from jaxcop.families.joe import joe_generator_ratio, joe_margin
from jaxcop.numerics.logspace import (
    at_most,
    expm1,
    exprel,
    log1p,
    safe_exponent,
)
from jaxcop.numerics.unit import Unit


def _parts(params: Params, u: Unit, v: Unit) -> tuple[Array, Array, Array]:
    """log((1 - C) / (1 - v)), the norm of (x, y) less y, and the log of that norm over y."""
    theta, delta = params
    y, log_y = joe_margin(theta, v)
    t = log_norm_ratio(delta, joe_margin(theta, u)[1], log_y)
    held = at_most(t, safe_exponent(t))
    gain = jnp.exp((log_y + t) - held) * expm1(held)
    lift = log1p(exprel(-gain) / exprel(y) * expm1(held)) + (t - held)
    return lift * (1 / theta), gain, t


class BB6(Family):
    name = "bb6"
    parameters = (
        Parameter("theta", (1, 100), "[1, inf)", below=0),
        Parameter("delta", (1, 50), "[1, inf)", below=0),
    )
    contains = ("joe", "gumbel")

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return -expm1(v.log1m + _parts(params, u, v)[0])

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        theta, delta = params
        lift, gain, t = _parts(params, u, v)
        return (1 - theta) * lift - gain - (delta - 1) * t

    def tau(self, params: Params) -> Array:
        theta, delta = params
        return archimedean_tau(lambda t: joe_generator_ratio(theta, t) / delta, theta)

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        return 0.0, 2 - 2 ** (1 / (params[0] * params[1]))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        (joe,) = fits["joe"]
        (gumbel,) = fits["gumbel"]
        return [Start((joe, 1.0)), Start((1.0, gumbel))]
