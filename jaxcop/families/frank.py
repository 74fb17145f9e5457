"""C = -log(1 + (e^(-theta u) - 1)(e^(-theta v) - 1) / (e^-theta - 1)) / theta."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start
from jaxcop.numerics.logspace import (
    at_most,
    log1p,
    log_exprel,
    polynomial,
    softplus,
)
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.unit import Unit


class Frank(Family):
    name = "frank"
    parameters = (Parameter("theta", (-200, 200), "(-inf, inf)"),)
    rotations = (0,)
    positive_only = False

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        # C = -log1p(-theta g) / theta. Where theta g nears 1 or overflows, 1 - theta g is taken from h instead.
        first = u.log + log_exprel(-theta * u.p) - log_exprel(-theta)
        log_g = first + v.log + log_exprel(-theta * v.p)
        g = jnp.exp(at_most(log_g, 10.0))
        weak = jnp.abs(theta * g) < 1e-3
        series = g * polynomial([1 / k for k in range(1, 7)], jnp.where(weak, theta * g, 0))
        log_rest = first - theta * v.p - self.log_h(params, u, v)
        direct = jnp.abs(theta * g) < 0.5
        log_rest = jnp.where(direct, log1p(-jnp.where(direct, theta * g, 0)), log_rest)
        return jnp.where(weak, series, -log_rest / jnp.where(weak, 1, theta))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        by_u = u.log1m - u.log + log_exprel(-theta * u.q) - log_exprel(theta * u.p)
        return -softplus(theta * v.p + by_u)

    def tau(self, params: Params) -> Array:
        (theta,) = params
        return 4 * theta * _debye_moment(theta, lambda t: t**2)

    def spearman(self, params: Params) -> Array:
        (theta,) = params
        return 12 * theta * _debye_moment(theta, lambda t: t**2 * (2 * t - 1))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        return [Start((9 * tau / (1 - tau**2) ** 0.8,))]


def _debye_moment(theta: Array, weight: Any) -> Array:
    """int_0^1 weight(t) b(theta t) dt, with b(x) = (x / (e^x - 1) - 1 + x/2) / x^2.

    This is what is left of the Debye functions once the terms that cancel at 0 are taken out.
    """

    def term(logit: Array) -> Array:
        t = Unit.from_logit(logit).p
        x = theta * t
        small = jnp.abs(x) < 0.1
        far = jnp.where(small, 1, x)
        series = polynomial([1 / 12, -1 / 720, 1 / 30240, -1 / 1209600], x * x)
        return weight(t) * jnp.where(small, series, (far / 2 / jnp.tanh(far / 2) - 1) / far**2)

    return integrate(term, tanh_sinh(121), theta.dtype)
