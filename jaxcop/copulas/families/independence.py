"""The independence copula, C(u, v) = u v."""

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.base import Family, Params
from jaxcop.numerics.unit import Unit


class Independence(Family):
    """The family with no parameters, whose one member makes U and V independent."""

    name = "independence"
    rotations = (0,)
    positive_only = False

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return u.p * v.p

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        # The zeros give the result the shape to which u and v broadcast.
        return u.log + jnp.zeros_like(v.log)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return jnp.zeros_like(u.log + v.log)

    def tau(self, params: Params) -> Array:
        return jnp.zeros(())

    def spearman(self, params: Params) -> Array:
        return jnp.zeros(())
