"""C = (1 - (1 - A(u) A(v) / A(1))^(1/theta)) / delta, with A(u) = 1 - (1 - delta u)^theta."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start, Use, archimedean_tau
from jaxcop.numerics.logspace import (
    at_least,
    at_most,
    expm1,
    log,
    log1mexp,
    log1p,
    log_near_one,
    softplus,
    tiny,
)
from jaxcop.numerics.unit import Unit


def _log_rest(delta: Array, u: Unit) -> Array:
    """log(1 - delta u)."""
    return log_near_one((1 - delta) + delta * u.q, -delta * u.p)


def _shares(params: Params, u: Unit) -> tuple[Array, Array]:
    """log(A(u) / A(1)) and log(1 - A(u) / A(1))."""
    theta, delta = params
    # The tiny shift keeps the log and its derivative finite at delta = 1.
    end = jnp.where(delta < 1, 1 - delta, tiny(delta) ** 0.45)
    log_whole = log1mexp(theta * log_near_one(end, -delta))
    log_rest = theta * _log_rest(delta, u)
    upper = log_rest + log1mexp(-theta * log1p(delta * u.q / end)) - log_whole
    near_one = upper < -1
    lower = jnp.where(near_one, log1mexp(at_most(upper, -1.0)), log1mexp(log_rest) - log_whole)
    return lower, upper


def _lift(params: Params, u: Unit, v: Unit) -> Array:
    """log((1 - delta C) / (1 - delta v))."""
    theta, delta = params
    log_rest = theta * _log_rest(delta, v)
    return softplus(_shares(params, u)[1] + log1mexp(log_rest) - log_rest) * (1 / theta)


class BB8(Family):
    name = "bb8"
    parameters = (
        Parameter("theta", (1, 500), "[1, inf)", below=0),
        Parameter("delta", (1e-4, 1), "(0, 1]", below=0, above=1 + 1e-6),
    )
    contains = ("joe", "frank")
    edge_log = -200.0

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return -expm1(_log_rest(params[1], v) + _lift(params, u, v)) / params[1]

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        return _shares(params, u)[0] + (1 - params[0]) * _lift(params, u, v)

    def tau(self, params: Params) -> Array:
        theta, delta = params

        def ratio(t: Unit) -> Array:
            lower, upper = _shares(params, t)
            log_generator = jnp.where(upper < -30, upper, log(at_least(-lower, tiny(theta))))
            log_rest = _log_rest(delta, t)
            size = log_generator + log1mexp(theta * log_rest) - (theta - 1) * log_rest
            return jnp.exp(size) / (theta * delta)

        return archimedean_tau(ratio, theta)

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        theta, delta = params
        return 0.0, jnp.where(delta == 1, 2 - 2 ** (1 / theta), 0)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        (joe,) = fits["joe"]
        (signed_frank,) = fits["frank"]
        frank = jnp.abs(signed_frank)
        theta_between = joe + 0.2 * frank
        gap_between = jnp.exp(-0.9 * frank / theta_between) * jnp.sqrt(1 - joe / theta_between)
        # Frank is the limit of large theta, with Frank's parameter near theta * delta.
        return [
            Start((joe, 1.0), Use.ANCHOR),
            Start((500.0, frank / (500 + frank / 2)), Use.ANCHOR),
            Start((theta_between, 1 - gap_between)),
            Start((500.0, frank / 480), Use.AWKWARD),
            Start((1.15 * joe + 0.2, 0.93), Use.AWKWARD),
            Start((joe, 0.99), Use.AWKWARD),
            Start((joe, 1 - 1e-5), Use.AWKWARD),
        ]
