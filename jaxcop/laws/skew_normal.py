"""The skew-normal law."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxcop.laws.base import Law
from jaxcop.numerics import skew_normal
from jaxcop.numerics.logspace import both_log_tails
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray


class SkewNormal(Law):
    """The law of loc + scale Z, where Z has the density 2 phi(z) Phi(skew z).

    Here phi and Phi are the standard normal density and CDF.

    Args:
        skew: The shape, where 0 gives the normal law. All three parameters broadcast.
        loc: The location.
        scale: The scale.

    Examples:
        >>> jc.SkewNormal(skew=[0, 1]).cdf(0.0).round(4)
        array([0.5 , 0.25])
    """

    skew: FloatArray

    def __init__(self, skew: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(skew=skew, loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return skew_normal.log_pdf(z, jnp.asarray(self.skew))

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        # The tail that leads away from the mean is computed, and the other is its complement.
        mean = math.sqrt(2 / math.pi) * self.skew / jnp.sqrt(1 + self.skew**2)
        left = z < mean
        sign = jnp.where(left, 1, -1)
        log_tail = skew_normal.log_cdf(sign * z, sign * self.skew)
        return both_log_tails(log_tail, left)

    def standard_quantile(self, u: Unit) -> Array:
        return skew_normal.quantile(u, jnp.asarray(self.skew))

    def standard_core(self) -> Array:
        # The short side of the density falls over a distance of about 1 / skew.
        return 2 / jnp.sqrt(1 + self.skew**2)
