"""The Laplace law, also called the double exponential."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxcop.laws.base import Law
from jaxcop.numerics.logspace import LOG_2, both_log_tails
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit


class Laplace(Law):
    """The law of loc + scale Z, where Z has the density exp(-|z|) / 2.

    Args:
        loc: The location, a number or an array.
        scale: The scale, which broadcasts with `loc`.

    Examples:
        >>> jc.Laplace(loc=[0, 1]).cdf(1.0).round(4)
        array([0.8161, 0.5   ])
    """

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return -jnp.abs(z) - LOG_2

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        left = z < 0
        log_tail = jnp.where(left, z, -z) - LOG_2
        return both_log_tails(log_tail, left)

    def standard_quantile(self, u: Unit) -> Array:
        return u.symmetric_quantile(lambda log_p: log_p + LOG_2)

    def standard_core(self) -> float:
        return 2.0

    def standard_kinks(self) -> tuple[float]:
        return (0.0,)
