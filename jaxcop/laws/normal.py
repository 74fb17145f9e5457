"""The normal law."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxcop.laws.base import Law
from jaxcop.numerics import normal
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit


class Normal(Law):
    """The normal law with mean `loc` and standard deviation `scale`.

    The parameters of a law broadcast with each other, and with the points of its methods.

    Args:
        loc: The mean.
        scale: The standard deviation.

    Examples:
        >>> jc.Normal(loc=[0, 1], scale=2).cdf(1.0).round(4)
        array([0.6915, 0.5   ])
    """

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return normal.log_pdf(z)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return normal.log_cdf(z), normal.log_cdf(-z)

    def standard_tails(self, z: Array) -> tuple[Array, Array]:
        # Computing the smaller tail directly saves two logs and two exponentials.
        left = z < 0
        size = jnp.where(left, -z, z)
        tail = 0.5 * normal.erfcx(size * math.sqrt(0.5)) * jnp.exp(-0.5 * z * z)
        return jnp.where(left, tail, 1 - tail), jnp.where(left, 1 - tail, tail)

    def standard_quantile(self, u: Unit) -> Array:
        return u.score

    def standard_core(self) -> float:
        return 2.0
