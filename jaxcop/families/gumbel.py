"""C = exp(-(x^delta + y^delta)^(1/delta)), with x = -log u and y = -log v."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start
from jaxcop.numerics.logspace import (
    expm1,
    log,
    softplus,
)
from jaxcop.numerics.unit import Unit


def log_norm_ratio(delta: Array, log_x: Array, log_y: Array) -> Array:
    """log((x^delta + y^delta)^(1/delta) / y)."""
    return softplus(delta * (log_x - log_y)) * (1 / delta)


class Gumbel(Family):
    name = "gumbel"
    parameters = (Parameter("delta", (1, 50), "[1, inf)", below=0.7),)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return jnp.exp(v.log * jnp.exp(log_norm_ratio(params[0], log(-u.log), log(-v.log))))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        (delta,) = params
        t = log_norm_ratio(delta, log(-u.log), log(-v.log))
        return v.log * expm1(t) - (delta - 1) * t

    def tau(self, params: Params) -> Array:
        return 1 - 1 / params[0]

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        return 0.0, 2 - 2 ** (1 / params[0])

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        return [Start((1 / (1 - tau),))]
