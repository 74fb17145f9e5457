"""The extreme-value law of maxima, also called Gumbel's law."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxcop.laws.base import Law
from jaxcop.numerics.logspace import at_least, at_most, log, log1mexp
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit

# Beyond this, log P(Z > z) is -z to rounding, and exp(-z) would later underflow.
_FAR_RIGHT = 40.0
# Below this there is no mass to speak of, and exp(-z) would soon overflow in float32.
_FAR_LEFT = -60.0


def _log_cdf(z: Array) -> Array:
    return -jnp.exp(-at_least(z, _FAR_LEFT))


class ExtremeValue(Law):
    """The law of loc + scale Z, where P(Z <= z) = exp(-exp(-z)). Its long tail is on the right.

    Args:
        loc: The location, a number or an array.
        scale: The scale, which broadcasts with `loc`.

    Examples:
        >>> jc.ExtremeValue(loc=[0, 1]).cdf(1.0).round(4)
        array([0.6922, 0.3679])
    """

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return -z + _log_cdf(z)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        capped = at_most(z, _FAR_RIGHT)
        log_above = log1mexp(_log_cdf(capped)) - (z - capped)
        return _log_cdf(z), log_above

    def standard_quantile(self, u: Unit) -> Array:
        return -log(-u.log)
