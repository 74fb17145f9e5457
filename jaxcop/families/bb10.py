"""C = u v (1 - pi (1 - u^theta)(1 - v^theta))^(-1/theta)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start, Use, archimedean_tau
from jaxcop.numerics.logspace import (
    at_most,
    expm1,
    log,
    log1mexp,
    log1p_times_expm1,
    safe_exponent,
    softplus,
)
from jaxcop.numerics.unit import Unit


def _parts(params: Params, u: Unit, v: Unit) -> tuple[Array, Array]:
    """log(m / u^theta) and log(k / m), with m = 1 - pi (1 - u^theta) and k the bracket of C."""
    theta, pi = params
    x = -theta * u.log
    first = log1p_times_expm1(1 - pi, x)
    return first, softplus(log(pi) + log1mexp(-x) + x - first + theta * v.log)


class BB10(Family):
    name = "bb10"
    parameters = (
        Parameter("theta", (0.01, 100), "(0, inf)", below=0),
        Parameter("pi", (1e-10, 1), "(0, 1]", above=1 + 1e-13),
    )
    contains = ("clayton",)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        first, second = _parts(params, u, v)
        return jnp.exp(v.log - (first + second) / params[0])

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        first, second = _parts(params, u, v)
        return -(first + second) * (1 / params[0]) - second

    def tau(self, params: Params) -> Array:
        theta, pi = params

        def ratio(t: Unit) -> Array:
            # The generator is log1p(g) with g = (1 - pi)(t^-theta - 1).
            x = at_most(-theta * t.log, safe_exponent(theta))
            g = (1 - pi) * expm1(x)
            small = g < 1e-5
            generator = log1p_times_expm1(1 - pi, -theta * t.log)
            shrink = jnp.where(small, 1 - g / 2 + g * g / 3, generator / jnp.where(small, 1, g))
            return -t.p * expm1(-x) * (1 + g) * shrink / theta

        return archimedean_tau(ratio, theta)

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        theta, pi = params
        return jnp.where(pi == 1, 2 ** (-1 / theta), 0), 0.0

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        (clayton,) = fits["clayton"]
        moderate_theta = 1 + 1.2 * clayton
        large_theta = 5 + 3 * clayton
        return [
            Start((clayton, 1.0), Use.ANCHOR),
            Start((clayton, 1 - 1e-5), Use.ANCHOR),
            Start((moderate_theta, 1 - (1 - tau) ** (1.5 * moderate_theta**0.7))),
            Start((large_theta, 1 - (1 - tau) ** (0.5 * large_theta))),
            Start((100.0, 0.98), Use.AWKWARD),
            Start((100.0, 1 - 1e-8), Use.AWKWARD),
            Start((0.1, 1 - 1e-5), Use.AWKWARD),
            Start((clayton, 0.3), Use.AWKWARD),
            Start((large_theta, 0.8), Use.AWKWARD),
            # Each cutpoint can make a local optimum on the way to Clayton, at pi = 1.
            Start((clayton, 1 - 3e-5), Use.AWKWARD_STRONG),
            Start((clayton, 1 - 1e-8), Use.AWKWARD_STRONG),
            Start((clayton, 1 - 1e-13), Use.AWKWARD_STRONG),
        ]
