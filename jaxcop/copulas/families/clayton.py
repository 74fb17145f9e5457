"""The Clayton copula, C(u, v) = (u^-theta + v^-theta - 1)^(-1/theta)."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.base import Family, Params, Start, TailDependence
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import log, log1p, log_exprel, softplus
from jaxcop.numerics.unit import Unit


def log_clayton_excess(theta: Array, log_x: Array, x: Array, y: Array) -> Array:
    """Return the log of the excess in C = v (1 + excess)^(-1/theta).

    With x = -log u and y = -log v, the excess is e^(-theta y) (e^(theta x) - 1). The caller gives
    log x as well, since it may know it where x underflows.
    """
    return log(theta) + log_x + log_exprel(theta * x) - theta * y


def _log_v_over_cdf(theta: Array, u: Unit, v: Unit) -> Array:
    """Return log(v / C), which keeps its digits where C is near v."""
    return softplus(log_clayton_excess(theta, log(-u.log), -u.log, -v.log)) / theta


class Clayton(Family):
    """A family with dependence in the lower tail. It tends to independence as theta falls to 0."""

    name = "clayton"
    parameters = (Parameter("theta", box=(1e-10, 100), valid="(0, inf)", below=-0.5),)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        return jnp.exp(v.log - _log_v_over_cdf(theta, u, v))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = (C / v)^(1 + theta)."""
        (theta,) = params
        return -(1 + theta) * _log_v_over_cdf(theta, u, v)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = (1 + theta) C^(1 + 2 theta) (u v)^(-1 - theta)."""
        (theta,) = params
        log_cdf = v.log - _log_v_over_cdf(theta, u, v)
        return log1p(theta) + (1 + 2 * theta) * log_cdf - (1 + theta) * (u.log + v.log)

    def tau(self, params: Params) -> Array:
        (theta,) = params
        return theta / (theta + 2)

    def tail_dependence(self, params: Params) -> TailDependence:
        (theta,) = params
        return TailDependence(lower=2 ** (-1 / theta), upper=0.0)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start a little below the exact inverse of tau, which is 2 tau / (1 - tau)."""
        return [Start((1.7 * tau / (1 - tau),))]
