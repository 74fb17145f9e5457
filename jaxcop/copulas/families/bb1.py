"""The BB1 copula, C(u, v) = (1 + (a^delta + b^delta)^(1/delta))^(-1/theta).

Here a = u^-theta - 1 and b = v^-theta - 1. The norm is (a^delta + b^delta)^(1/delta).
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.base import Family, Params, Start, TailDependence, Use
from jaxcop.copulas.families.gumbel import log_norm_ratio
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import exprel, log, log1p_times_exp, log1p_times_expm1
from jaxcop.numerics.unit import Unit


class _Terms(NamedTuple):
    """The terms that C and h share. Neither is negative."""

    log_v_over_cdf: Array
    log_norm_over_b: Array


def _log_generator(theta: Array, u: Unit) -> Array:
    """Return log((u^-theta - 1) / theta). The division keeps it smooth as theta tends to 0."""
    return log(-u.log * exprel(theta * u.log)) - theta * u.log


def _terms(params: Params, u: Unit, v: Unit) -> _Terms:
    theta, delta = params
    log_norm_over_b = log_norm_ratio(delta, _log_generator(theta, u), _log_generator(theta, v))
    # (v / C)^theta = 1 + (1 - v^theta)(norm / b - 1).
    one_minus_power = -theta * v.log * exprel(theta * v.log)
    log_v_over_cdf = log1p_times_expm1(one_minus_power, log_norm_over_b) * (1 / theta)
    return _Terms(log_v_over_cdf, log_norm_over_b)


class BB1(Family):
    """A family with dependence in both tails.

    It is Clayton at delta = 1, and tends to Gumbel as theta falls to 0.
    """

    name = "bb1"
    parameters = (
        Parameter("theta", box=(1e-10, 50), valid="(0, inf)", below=-0.5),
        Parameter("delta", box=(1, 50), valid="[1, inf)", below=0.5),
    )
    contains = ("clayton", "gumbel")

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return jnp.exp(v.log - _terms(params, u, v).log_v_over_cdf)

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = (C / v)^(1 + theta) (b / norm)^(delta - 1)."""
        theta, delta = params
        terms = _terms(params, u, v)
        return -(1 + theta) * terms.log_v_over_cdf - (delta - 1) * terms.log_norm_over_b

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = C^(1 + 2 theta) (u v)^(-1 - theta) (a b / norm^2)^(delta - 1) k.

        Here k = 1 + theta delta + theta (delta - 1) / norm.
        """
        theta, delta = params
        terms = _terms(params, u, v)
        log_a = _log_generator(theta, u)
        log_b = _log_generator(theta, v)
        log_norm = log_b + terms.log_norm_over_b
        constant = 1 + theta * delta
        return (
            (1 + 2 * theta) * (v.log - terms.log_v_over_cdf)
            - (1 + theta) * (u.log + v.log)
            + (delta - 1) * (log_a + log_b - 2 * log_norm)
            + log(constant)
            + log1p_times_exp((delta - 1) / constant, -log_norm)
        )

    def tau(self, params: Params) -> Array:
        theta, delta = params
        return 1 - 2 / (delta * (theta + 2))

    def tail_dependence(self, params: Params) -> TailDependence:
        theta, delta = params
        return TailDependence(lower=2 ** (-1 / (theta * delta)), upper=2 - 2 ** (1 / delta))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the Clayton fit, at the Gumbel fit, and between them."""
        (clayton,) = fits["clayton"]
        (gumbel,) = fits["gumbel"]
        return [
            Start((clayton, 1.0)),
            Start((0.0, gumbel)),
            Start((0.4 * clayton, 0.4 + 0.6 * gumbel), Use.AWKWARD),
        ]
