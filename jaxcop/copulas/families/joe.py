"""The Joe copula, C(u, v) = 1 - (a + b - a b)^(1/theta).

Here a = (1 - u)^theta and b = (1 - v)^theta.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.archimedean import archimedean_tau
from jaxcop.copulas.families.base import Family, Params, Start, TailDependence
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import expm1, log, log1mexp, log1p_times_exp, softplus
from jaxcop.numerics.unit import Unit


class JoeGenerator(NamedTuple):
    """Joe's generator, -log(1 - (1 - u)^theta), and its log, finite where it underflows."""

    value: Array
    log: Array


def joe_generator(theta: Array, u: Unit) -> JoeGenerator:
    """Return the generator at u. BB6 and BB7 are built on it too."""
    log_a = theta * u.log1m
    value = -log1mexp(log_a)
    # Below e^-40, -log(1 - a) is a to rounding.
    negligible = log_a < -40
    return JoeGenerator(value, jnp.where(negligible, log_a, log(jnp.where(negligible, 1, value))))


def joe_generator_ratio(theta: Array, t: Unit) -> Array:
    """Return -phi(t) / phi'(t) for Joe's generator phi, as `archimedean_tau` takes it."""
    generator = joe_generator(theta, t)
    return jnp.exp(generator.log - generator.value - (theta - 1) * t.log1m) / theta


def _log_bracket_over_b(theta: Array, u: Unit, v: Unit) -> Array:
    """Return log((a + b - a b) / b), computed as log(1 + a (1 - b) / b)."""
    log_b = theta * v.log1m
    return softplus(theta * u.log1m - log_b + log1mexp(log_b))


class Joe(Family):
    """A family with dependence in the upper tail. It is independence at theta = 1."""

    name = "joe"
    parameters = (Parameter("theta", box=(1, 100), valid="[1, inf)", below=0.6),)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        return -expm1(v.log1m + _log_bracket_over_b(theta, u, v) / theta)

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = ((a + b - a b) / b)^(1/theta - 1) (1 - a)."""
        (theta,) = params
        return (1 / theta - 1) * _log_bracket_over_b(theta, u, v) + log1mexp(theta * u.log1m)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = s^(1/theta - 2) (theta - 1 + s) ((1 - u)(1 - v))^(theta - 1), with s = a + b - a b."""
        (theta,) = params
        log_s = theta * v.log1m + _log_bracket_over_b(theta, u, v)
        return (theta - 1) * (u.log1m + v.log1m - log_s * (1 / theta)) + log1p_times_exp(
            theta - 1, -log_s
        )

    def tau(self, params: Params) -> Array:
        (theta,) = params
        return archimedean_tau(lambda t: joe_generator_ratio(theta, t), theta)

    def tail_dependence(self, params: Params) -> TailDependence:
        (theta,) = params
        return TailDependence(lower=0.0, upper=2 - 2 ** (1 / theta))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at a rough inverse of tau."""
        return [Start((1 + 1.6 * tau / (1 - tau),))]
