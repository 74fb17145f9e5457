"""The Gumbel copula, C(u, v) = exp(-(x^delta + y^delta)^(1/delta)).

Here x = -log u and y = -log v. The expression (x^delta + y^delta)^(1/delta) is called the norm of
(x, y), here and in the families that build on this one.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.base import Family, Params, Start, TailDependence
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import expm1, log, log1p_times_exp, softplus
from jaxcop.numerics.unit import Unit


def log_norm_ratio(delta: Array, log_x: Array, log_y: Array) -> Array:
    """Return log(norm / y), which keeps its digits where x is far smaller than y."""
    return softplus(delta * (log_x - log_y)) * (1 / delta)


class Gumbel(Family):
    """A family with dependence in the upper tail. It is independence at delta = 1."""

    name = "gumbel"
    parameters = (Parameter("delta", box=(1, 50), valid="[1, inf)", below=0.7),)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (delta,) = params
        log_ratio = log_norm_ratio(delta, log(-u.log), log(-v.log))
        return jnp.exp(v.log * jnp.exp(log_ratio))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = (C / v) (y / norm)^(delta - 1)."""
        (delta,) = params
        log_ratio = log_norm_ratio(delta, log(-u.log), log(-v.log))
        return v.log * expm1(log_ratio) - (delta - 1) * log_ratio

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = (C / uv) (x y / norm^2)^(delta - 1) (1 + (delta - 1) / norm)."""
        (delta,) = params
        log_x = log(-u.log)
        log_y = log(-v.log)
        log_norm = log_y + log_norm_ratio(delta, log_x, log_y)
        return (
            -(jnp.exp(log_norm) + u.log + v.log)
            + (delta - 1) * (log_x + log_y - 2 * log_norm)
            + log1p_times_exp(delta - 1, -log_norm)
        )

    def tau(self, params: Params) -> Array:
        (delta,) = params
        return 1 - 1 / delta

    def tail_dependence(self, params: Params) -> TailDependence:
        (delta,) = params
        return TailDependence(lower=0.0, upper=2 - 2 ** (1 / delta))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the exact inverse of tau."""
        return [Start((1 / (1 - tau),))]
