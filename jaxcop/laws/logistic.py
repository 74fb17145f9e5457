"""The logistic law."""

from __future__ import annotations

from jax import Array

from jaxcop.laws.base import Law
from jaxcop.numerics.logspace import softplus
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit


class Logistic(Law):
    """The law of loc + scale Z, where P(Z <= z) = 1 / (1 + exp(-z)).

    Args:
        loc: The location, a number or an array.
        scale: The scale, which broadcasts with `loc`.

    Examples:
        >>> jc.Logistic(loc=[0, 1]).cdf(1.0).round(4)
        array([0.7311, 0.5   ])
    """

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return -softplus(-z) - softplus(z)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return -softplus(-z), -softplus(z)

    def standard_quantile(self, u: Unit) -> Array:
        return u.log - u.log1m

    def standard_core(self) -> float:
        return 2.5
