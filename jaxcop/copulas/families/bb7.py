"""The BB7 copula, C(u, v) = 1 - (1 - K)^(1/theta).

Here K = (e^(delta x) + e^(delta y) - 1)^(-1/delta) is a Clayton copula at (e^-x, e^-y), where
x = -log(1 - (1 - u)^theta) is Joe's generator at u, and y is the same at v.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.archimedean import archimedean_tau
from jaxcop.copulas.families.base import Family, Params, Start, TailDependence, Use
from jaxcop.copulas.families.clayton import log_clayton_excess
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
    softplus,
)
from jaxcop.numerics.unit import Unit


class _Terms(NamedTuple):
    """The terms that C and h share. Neither is negative."""

    log_complement_ratio: Array  # log((1 - C) / (1 - v))
    clayton_drop: Array  # log(e^-y / K)


def _terms(params: Params, u: Unit, v: Unit) -> _Terms:
    theta, delta = params
    x = joe_generator(theta, u)
    y = joe_generator(theta, v)
    log_excess = log_clayton_excess(delta, x.log, x.value, y.value)
    drop = softplus(log_excess) * (1 / delta)

    # ((1 - C) / (1 - v))^theta = 1 + share, with share = (1 - e^-drop) e^-y / (1 - v)^theta.
    # A tiny drop is excess / delta, and can underflow while the share does not. The excess is
    # then moved into the exponent.
    tiny_drop = log_excess < -40
    exponent = jnp.where(tiny_drop, log_excess, 0) - (theta * v.log1m + y.value)
    # Beyond the cap, log(1 + share) is linear in the exponent, so the rest is added back.
    capped = at_most(exponent, 1.5 * safe_exponent(exponent))
    share = exprel(-drop) * jnp.where(tiny_drop, 1 / delta, drop) * jnp.exp(capped)
    log_power = log1p(share) + (exponent - capped)
    return _Terms(log_complement_ratio=log_power * (1 / theta), clayton_drop=drop)


class BB7(Family):
    """A family with a parameter for each tail: theta for the upper, and delta for the lower.

    It is Clayton at theta = 1, and tends to Joe as delta falls to 0.
    """

    name = "bb7"
    parameters = (
        Parameter("theta", box=(1, 100), valid="[1, inf)", below=0.5),
        Parameter("delta", box=(1e-10, 500), valid="(0, inf)", below=-0.5),
    )
    contains = ("clayton", "joe")

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return -expm1(v.log1m + _terms(params, u, v).log_complement_ratio)

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = ((1 - C) / (1 - v))^(1 - theta) (K / e^-y)^(1 + delta)."""
        theta, delta = params
        terms = _terms(params, u, v)
        return (1 - theta) * terms.log_complement_ratio - (1 + delta) * terms.clayton_drop

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = s^(1/theta - 2) ((1 - u)(1 - v))^(theta - 1) K^(1 + 2 delta) e^((1 + delta)(x + y)) k.

        Here s = 1 - K, and k = theta - 1 + (1 + theta delta) s.
        """
        theta, delta = params
        terms = _terms(params, u, v)
        x = joe_generator(theta, u).value
        y = joe_generator(theta, v).value
        log_complement = v.log1m + terms.log_complement_ratio
        constant = 1 + theta * delta
        return (
            (theta - 1) * (u.log1m + v.log1m - log_complement)
            - (1 + 2 * delta) * (y + terms.clayton_drop)
            + (1 + delta) * (x + y)
            + log(constant)
            + log1p_times_exp((theta - 1) / constant, -theta * log_complement)
        )

    def tau(self, params: Params) -> Array:
        theta, delta = params

        def generator_ratio(t: Unit) -> Array:
            # The generator is e^(delta x) - 1, for Joe's generator x.
            return joe_generator_ratio(theta, t) * exprel(-delta * joe_generator(theta, t).value)

        return archimedean_tau(generator_ratio, theta)

    def tail_dependence(self, params: Params) -> TailDependence:
        theta, delta = params
        return TailDependence(lower=2 ** (-1 / delta), upper=2 - 2 ** (1 / theta))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the Clayton fit, at the Joe fit, and at points with some of each tail."""
        (clayton,) = fits["clayton"]
        (joe,) = fits["joe"]
        return [
            Start((1.0, clayton), Use.ANCHOR),
            Start((joe, 0.0), Use.ANCHOR),
            Start((0.25 + 0.75 * joe, 0.7 * clayton)),
            Start((joe, 3 * clayton**1.5), Use.AWKWARD),
            Start((1.1, 1.0), Use.AWKWARD),
        ]
