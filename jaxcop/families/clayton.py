"""C = (u^-theta + v^-theta - 1)^(-1/theta)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start
from jaxcop.numerics.logspace import (
    log,
    log_exprel,
    softplus,
)
from jaxcop.numerics.unit import Unit


def log_clayton_excess(theta: Array, log_x: Array, x: Array, y: Array) -> Array:
    """log(e^(-theta y) (e^(theta x) - 1)); C = v (1 + excess)^(-1/theta) at x, y = -log u, -log v."""
    return log(theta) + log_x + log_exprel(theta * x) - theta * y


def _drop(theta: Array, u: Unit, v: Unit) -> Array:
    """log(v / C)."""
    return softplus(log_clayton_excess(theta, log(-u.log), -u.log, -v.log)) / theta


class Clayton(Family):
    name = "clayton"
    parameters = (Parameter("theta", (1e-10, 100), "(0, inf)", below=-0.5),)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return jnp.exp(v.log - _drop(params[0], u, v))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        return -(1 + params[0]) * _drop(params[0], u, v)

    def tau(self, params: Params) -> Array:
        return params[0] / (params[0] + 2)

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        return 2 ** (-1 / params[0]), 0.0

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        return [Start((1.7 * tau / (1 - tau),))]
