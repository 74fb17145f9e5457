"""C = 1 - (a + b - a b)^(1/theta), with a = (1 - u)^theta and b = (1 - v)^theta."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start, archimedean_tau
from jaxcop.numerics.logspace import (
    expm1,
    log,
    log1mexp,
    softplus,
)
from jaxcop.numerics.unit import Unit


def _lift(theta: Array, u: Unit, v: Unit) -> Array:
    """log((a + b - a b) / b)."""
    log_b = theta * v.log1m
    return softplus(theta * u.log1m - log_b + log1mexp(log_b))


def joe_margin(theta: Array, u: Unit) -> tuple[Array, Array]:
    """x = -log(1 - (1 - u)^theta), and log x, which stays finite where x underflows."""
    power = theta * u.log1m
    x, far = -log1mexp(power), power < -40
    return x, jnp.where(far, power, log(jnp.where(far, 1, x)))


def joe_generator_ratio(theta: Array, t: Unit) -> Array:
    """-x / (dx/dt), for the x of `joe_margin`."""
    x, log_x = joe_margin(theta, t)
    return jnp.exp(log_x - x - (theta - 1) * t.log1m) / theta


class Joe(Family):
    name = "joe"
    parameters = (Parameter("theta", (1, 100), "[1, inf)", below=0.6),)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return -expm1(v.log1m + _lift(params[0], u, v) / params[0])

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        return (1 / theta - 1) * _lift(theta, u, v) + log1mexp(theta * u.log1m)

    def tau(self, params: Params) -> Array:
        return archimedean_tau(lambda t: joe_generator_ratio(params[0], t), params[0])

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        return 0.0, 2 - 2 ** (1 / params[0])

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        return [Start((1 + 1.6 * tau / (1 - tau),))]
