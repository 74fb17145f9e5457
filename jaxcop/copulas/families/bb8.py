"""The BB8 copula, C(u, v) = (1 - (1 - A(u) A(v) / A(1))^(1/theta)) / delta.

Here A(u) = 1 - (1 - delta u)^theta. The ratio A(u) / A(1) is called the share of u.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.archimedean import archimedean_tau
from jaxcop.copulas.families.base import Family, Params, Start, TailDependence, Use
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import (
    at_least,
    at_most,
    expm1,
    log,
    log1mexp,
    log1p,
    log1p_times_exp,
    log_near_one,
    softplus,
    tiny,
)
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import array_module


def _log_rest(delta: Array, u: Unit) -> Array:
    """Return log(1 - delta u), which keeps its digits where both delta and u are near 1."""
    return log_near_one((1 - delta) + delta * u.q, -delta * u.p)


class _Share(NamedTuple):
    """The share A(u) / A(1), as its log and the log of its complement."""

    log: Array
    log1m: Array


def _rest_at_one(delta: Array) -> Array:
    # The tiny stand-in for 0 keeps the log and its derivative finite at delta = 1.
    return jnp.where(delta < 1, 1 - delta, tiny(delta) ** 0.45)


def _log_a_at_one(params: Params) -> Array:
    theta, delta = params
    return log1mexp(theta * log_near_one(_rest_at_one(delta), -delta))


def _share(params: Params, u: Unit) -> _Share:
    theta, delta = params
    log_a_at_one = _log_a_at_one(params)
    log_power = theta * _log_rest(delta, u)
    # A(1) - A(u) is written with 1 - u, since the plain difference cancels near u = 1.
    log_gap = log_power + log1mexp(-theta * log1p(delta * u.q / _rest_at_one(delta)))
    log1m_share = log_gap - log_a_at_one
    # A share near 1 takes its log from its complement.
    near_one = log1m_share < -1
    from_complement = log1mexp(at_most(log1m_share, -1.0))
    log_share = jnp.where(near_one, from_complement, log1mexp(log_power) - log_a_at_one)
    return _Share(log_share, log1m_share)


def _log_rest_ratio(params: Params, u: Unit, v: Unit) -> Array:
    """Return log((1 - delta C) / (1 - delta v))."""
    theta, delta = params
    log_power = theta * _log_rest(delta, v)
    return softplus(_share(params, u).log1m + log1mexp(log_power) - log_power) * (1 / theta)


class BB8(Family):
    """A family that is Joe at delta = 1, and tends to Frank as theta grows with theta delta fixed.

    It has tail dependence only at delta = 1.
    """

    name = "bb8"
    parameters = (
        Parameter("theta", box=(1, 500), valid="[1, inf)", below=0),
        Parameter("delta", box=(1e-4, 1), valid="(0, 1]", below=0, above=1 + 1e-6),
    )
    contains = ("joe", "frank")
    # The formulas use v and 1 - v themselves, which must not underflow.
    edge_log = -200.0

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        _, delta = params
        return -expm1(_log_rest(delta, v) + _log_rest_ratio(params, u, v)) / delta

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = (A(u) / A(1)) ((1 - delta C) / (1 - delta v))^(1 - theta)."""
        theta, _ = params
        return _share(params, u).log + (1 - theta) * _log_rest_ratio(params, u, v)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = (delta / A(1)) s^(1/theta - 2) (theta - 1 + s) ((1 - delta u)(1 - delta v))^(theta - 1).

        Here s = (1 - delta C)^theta.
        """
        theta, delta = params
        log_ratio = _log_rest_ratio(params, u, v)
        log_s = theta * (_log_rest(delta, v) + log_ratio)
        return (
            (log(delta) - _log_a_at_one(params))
            + (theta - 1) * (_log_rest(delta, u) - log_ratio)
            + log1p_times_exp(theta - 1, -log_s)
        )

    def tau(self, params: Params) -> Array:
        theta, delta = params

        def generator_ratio(t: Unit) -> Array:
            # The generator is -log(share), which near 1 is the share's complement.
            share = _share(params, t)
            near_one = share.log1m < -30
            log_generator = jnp.where(near_one, share.log1m, log(at_least(-share.log, tiny(theta))))
            log_rest = _log_rest(delta, t)
            log_ratio = log_generator + log1mexp(theta * log_rest) - (theta - 1) * log_rest
            return jnp.exp(log_ratio) / (theta * delta)

        return archimedean_tau(generator_ratio, theta)

    def tail_dependence(self, params: Params) -> TailDependence:
        theta, delta = params
        return TailDependence(lower=0.0, upper=jnp.where(delta == 1, 2 - 2 ** (1 / theta), 0))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the Joe fit, at the Frank fit, between them, and just inside each."""
        xp = array_module(tau)
        (joe,) = fits["joe"]
        (signed_frank,) = fits["frank"]
        frank = xp.abs(signed_frank)
        theta_between = joe + 0.2 * frank
        gap_between = xp.exp(-0.9 * frank / theta_between) * xp.sqrt(1 - joe / theta_between)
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
