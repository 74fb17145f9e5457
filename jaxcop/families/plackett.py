"""The copula with a constant odds ratio theta."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start
from jaxcop.numerics.logspace import (
    at_least,
    log,
    log1mexp,
    log_near_one,
    tiny,
)
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.unit import Unit


def _root(theta: Array, u: Unit, v: Unit) -> tuple[Array, Array]:
    """n and r with h = (1 - n / r) / 2. Here r^2 is a sum of positive terms."""
    n = (v.q - u.p) + theta * jnp.where(u.log < u.log1m, v.p - u.p, u.q - v.q)
    return n, jnp.sqrt(n * n + 4 * theta * u.p * u.q)


class Plackett(Family):
    name = "plackett"
    parameters = (Parameter("theta", (1e-5, 1e5), "(0, inf)", below=0),)
    rotations = (0,)
    positive_only = False

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        b, r = 1 + (theta - 1) * (u.p + v.p), _root(theta, u, v)[1]
        rationalised = 2 * theta * u.p * v.p / jnp.where(b > 0, b + r, 1)
        return jnp.where(b > 0, rationalised, (b - r) / jnp.where(b > 0, 1, 2 * (theta - 1)))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        n, r = _root(theta, u, v)
        small = at_least(2 * theta * u.p * u.q / (r * (r + jnp.where(n > 0, n, -n))), tiny(r))
        return log_near_one(jnp.where(n > 0, small, 1 - small), jnp.where(n > 0, small - 1, -small))

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        top = u.p * v.p + u.q * v.q + theta * (u.p * v.q + u.q * v.p)
        return log(theta * top) - 3 * log(_root(theta, u, v)[1])

    def tau(self, params: Params) -> Array:
        # 1 - 4 int h1 h2 over the triangle u < v, twice, so that the ridge is at an end.
        (theta,) = params
        strong, rule = jnp.where(theta < 1, 1 / theta, theta), tanh_sinh(41)

        def product(v: Unit, share: Unit) -> Array:
            u = Unit(v.log + share.log, log1mexp(v.log + share.log), v.score)
            return jnp.exp(v.log + self.log_h((strong,), u, v) + self.log_h((strong,), v, u))

        def row(v: Unit) -> Array:
            return integrate(lambda t: product(v, Unit.from_logit(t)), rule, theta.dtype)

        area = integrate(lambda t: row(Unit.from_logit(t)), rule, theta.dtype)
        return jnp.where(theta < 1, -1, 1) * (1 - 8 * area)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        return [Start((((1 + tau) / (1 - tau)) ** 2.2,))]
