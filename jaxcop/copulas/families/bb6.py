"""The BB6 copula, C(u, v) = 1 - (1 - exp(-(x^delta + y^delta)^(1/delta)))^(1/theta).

Here x = -log(1 - (1 - u)^theta) is Joe's generator at u, and y is the same at v. The norm is
(x^delta + y^delta)^(1/delta).
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.archimedean import archimedean_tau
from jaxcop.copulas.families.base import Family, Params, Start, TailDependence
from jaxcop.copulas.families.gumbel import log_norm_ratio
from jaxcop.copulas.families.joe import joe_generator, joe_generator_ratio
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import (
    at_most,
    expm1,
    exprel,
    log,
    log1p,
    log1p_times_exp,
    safe_exponent,
)
from jaxcop.numerics.unit import Unit


class _Terms(NamedTuple):
    """The terms that C and h share. None is negative."""

    log_complement_ratio: Array  # log((1 - C) / (1 - v))
    norm_minus_y: Array
    log_norm_over_y: Array


def _terms(params: Params, u: Unit, v: Unit) -> _Terms:
    theta, delta = params
    y = joe_generator(theta, v)
    x = joe_generator(theta, u)
    log_ratio = log_norm_ratio(delta, x.log, y.log)
    # Where y underflows, norm / y overflows. So its log is capped, and the excess is added back.
    capped = at_most(log_ratio, safe_exponent(log_ratio))
    norm_minus_y = jnp.exp((y.log + log_ratio) - capped) * expm1(capped)
    # ((1 - C) / (1 - v))^theta = 1 + (1 - e^(y - norm)) / (e^y - 1).
    excess = exprel(-norm_minus_y) / exprel(y.value) * expm1(capped)
    log_power = log1p(excess) + (log_ratio - capped)
    return _Terms(
        log_complement_ratio=log_power * (1 / theta),
        norm_minus_y=norm_minus_y,
        log_norm_over_y=log_ratio,
    )


class BB6(Family):
    """A family with upper tail dependence. It is Joe at delta = 1, and Gumbel at theta = 1."""

    name = "bb6"
    parameters = (
        Parameter("theta", box=(1, 100), valid="[1, inf)", below=0),
        Parameter("delta", box=(1, 50), valid="[1, inf)", below=0),
    )
    contains = ("joe", "gumbel")

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return -expm1(v.log1m + _terms(params, u, v).log_complement_ratio)

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = ((1 - C) / (1 - v))^(1 - theta) e^(y - norm) (y / norm)^(delta - 1)."""
        theta, delta = params
        terms = _terms(params, u, v)
        return (
            (1 - theta) * terms.log_complement_ratio
            - terms.norm_minus_y
            - (delta - 1) * terms.log_norm_over_y
        )

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = s^(1/theta - 2) ((1 - u)(1 - v))^(theta - 1) e^(x + y - norm) (x y / norm^2)^(delta - 1) k.

        Here s = 1 - e^-norm, and k = theta - 1 + s + theta (delta - 1) s / norm.
        """
        theta, delta = params
        x = joe_generator(theta, u)
        y = joe_generator(theta, v)
        log_norm = y.log + log_norm_ratio(delta, x.log, y.log)
        norm = jnp.exp(log_norm)
        s_over_norm = exprel(-norm)
        log_s = log_norm + log(s_over_norm)
        return (
            (theta - 1) * (u.log1m + v.log1m - log_s * (1 / theta))
            + (x.value + y.value - norm)
            + (delta - 1) * (x.log + y.log - 2 * log_norm)
            + log1p_times_exp(theta - 1 + theta * (delta - 1) * s_over_norm, -log_s)
        )

    def tau(self, params: Params) -> Array:
        theta, delta = params
        return archimedean_tau(lambda t: joe_generator_ratio(theta, t) / delta, theta)

    def tail_dependence(self, params: Params) -> TailDependence:
        theta, delta = params
        return TailDependence(lower=0.0, upper=2 - 2 ** (1 / (theta * delta)))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the Joe fit and at the Gumbel fit."""
        (joe,) = fits["joe"]
        (gumbel,) = fits["gumbel"]
        return [Start((joe, 1.0)), Start((1.0, gumbel))]
