"""What the Gaussian and t copulas share."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.families.base import Family, Parameter, Params
from jaxcop.numerics.quadrature import integrate, legendre
from jaxcop.numerics.unit import Unit

CORRELATION = Parameter("rho", (-0.9999, 0.9999), "(-1, 1)", below=-1, above=1)


class Elliptical(Family):
    rotations = (0,)
    positive_only = False

    def tau(self, params: Params) -> Array:
        return 2 / np.pi * jnp.arcsin(params[0])


def elliptical_cdf(
    rho: Array, u: Unit, v: Unit, x: Array, y: Array, radial_tail: Callable[[Array], Array]
) -> Array:
    """C(u, v) at scores x and y, by integrating dC/drho from the nearer Frechet bound.

    `radial_tail(q)` is P(R^2 > q). The angle is on a log scale, for the layer at |x - y|.
    """
    sign = jnp.where(rho < 0, -1, 1)
    y, widest, depth = sign * y, jnp.arccos(sign * rho), 28.0

    def term(t: Array) -> Array:
        angle = widest * jnp.exp(-depth * t)
        distance = (x - y) ** 2 + 4 * x * y * jnp.sin(angle / 2) ** 2
        return depth * angle * radial_tail(distance / jnp.sin(angle) ** 2)

    bound = jnp.where(rho < 0, jnp.maximum(u.p - v.q, 0), jnp.minimum(u.p, v.p))
    return bound - sign * integrate(term, legendre(12, 28), rho.dtype) / (2 * np.pi)
