"""The log-gamma law."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammainc, gammaincc, gammaln

from jaxcop.laws.base import Law
from jaxcop.numerics.logspace import at_least, at_most, both_log_tails
from jaxcop.numerics.roots import find_root
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray

# Below this, P(Z <= z) is the first term of its series in exp(z), to rounding.
_FAR_LEFT = -40.0
# Beyond this there is no mass to speak of, and exp(z) would soon overflow in float32.
_FAR_RIGHT = 60.0


class LogGamma(Law):
    """The law of loc + scale Z, where exp(Z) is gamma with the shape `alpha`.

    It is skewed to the left: strongly for a small alpha, and ever less as alpha grows.

    Args:
        alpha: The shape, which is positive. All three parameters broadcast.
        loc: The location.
        scale: The scale.

    Examples:
        >>> jc.LogGamma(alpha=[1, 2]).cdf(0.0).round(4)
        array([0.6321, 0.2642])
    """

    alpha: FloatArray

    def __init__(self, alpha: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(alpha=alpha, loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        z = at_most(z, _FAR_RIGHT)
        return z * self.alpha - jnp.exp(z) - gammaln(self.alpha)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        alpha, z = jnp.broadcast_arrays(self.alpha, at_most(z, _FAR_RIGHT))
        x = jnp.exp(at_least(z, _FAR_LEFT))
        left = x < alpha
        # The tail away from the mean is computed. Where that underflows, its leading term stands in.
        tail = jnp.where(left, gammainc(alpha, x), gammaincc(alpha, x))
        leading = self.standard_logpdf(z) - jnp.where(left, jnp.log(alpha), z)
        usable = (tail > float(jnp.finfo(z.dtype).tiny) ** 0.8) & (z > _FAR_LEFT)
        log_tail = jnp.where(usable, jnp.log(jnp.where(usable, tail, 0.5)), leading)
        return both_log_tails(log_tail, left)

    def standard_quantile(self, u: Unit) -> Array:
        def excess(z: Array) -> Array:
            log_below, log_above = self.standard_log_tails(z)
            return jnp.where(u.log < u.log1m, log_below - u.log, u.log1m - log_above)

        # The first term of the series overstates the lower tail, and Chernoff's bound the upper.
        least = (u.log + gammaln(self.alpha + 1)) / self.alpha
        most = jnp.log(2 * (self.alpha - u.log1m))
        start = jnp.clip(jnp.log(self.alpha) + u.score / jnp.sqrt(self.alpha), least, most)
        return find_root(excess, start, least, most)
