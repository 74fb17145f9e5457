"""C = (1 + (a^delta + b^delta)^(1/delta))^(-1/theta), with a = u^-theta - 1, b = v^-theta - 1."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start, Use
from jaxcop.families.gumbel import log_norm_ratio
from jaxcop.numerics.logspace import (
    exprel,
    log,
    log1p_times_expm1,
)
from jaxcop.numerics.unit import Unit


def _parts(params: Params, u: Unit, v: Unit) -> tuple[Array, Array]:
    """log(v / C), and the log of the delta-norm of (a, b) over b."""
    theta, delta = params
    # log(a / theta), which stays smooth as theta tends to 0.
    log_a, log_b = (log(-w.log * exprel(theta * w.log)) - theta * w.log for w in (u, v))
    t = log_norm_ratio(delta, log_a, log_b)
    return log1p_times_expm1(-theta * v.log * exprel(theta * v.log), t) * (1 / theta), t


class BB1(Family):
    name = "bb1"
    parameters = (
        Parameter("theta", (1e-10, 50), "(0, inf)", below=-0.5),
        Parameter("delta", (1, 50), "[1, inf)", below=0.5),
    )
    contains = ("clayton", "gumbel")

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return jnp.exp(v.log - _parts(params, u, v)[0])

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        theta, delta = params
        drop, t = _parts(params, u, v)
        return -(1 + theta) * drop - (delta - 1) * t

    def tau(self, params: Params) -> Array:
        theta, delta = params
        return 1 - 2 / (delta * (theta + 2))

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        theta, delta = params
        return 2 ** (-1 / (theta * delta)), 2 - 2 ** (1 / delta)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        (clayton,) = fits["clayton"]
        (gumbel,) = fits["gumbel"]
        return [
            Start((clayton, 1.0)),
            Start((0.0, gumbel)),
            Start((0.4 * clayton, 0.4 + 0.6 * gumbel), Use.AWKWARD),
        ]
