"""What the Gaussian and t copulas share.

Each is the copula of a pair (X, Y) with elliptical contours and the correlation parameter rho. The
quantiles x and y of the pair's margins at u and v are called scores.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.quadrature import Rule, integrate, legendre
from jaxcop.numerics.unit import Unit

CORRELATION = Parameter("rho", box=(-0.9999, 0.9999), valid="(-1, 1)", below=-1, above=1)

# The integral for the CDF leaves out angles below e^-_DEPTH of the widest, about 7e-13.
_DEPTH = 28
# Smaller angles are lost in the rounding of a float32, and would overflow a derivative.
_FLOAT32_DEPTH = 17


@functools.cache
def _graded_rule(depth: int) -> Rule:
    """A panel of (0, 1) for each factor e in the angle. Each adds less than the last, so it needs fewer nodes."""
    counts = np.linspace(12, 2, depth).round().astype(int).tolist()
    panels = [legendre(count) for count in counts]
    nodes = np.concatenate([place + own for place, (own, _) in enumerate(panels)])
    weights = np.concatenate([own for _, own in panels])
    return nodes / depth, weights / depth


class Elliptical(Family):
    """A family whose first parameter is rho. A rotation can only change the sign of rho."""

    rotations = (0,)
    positive_only = False
    cdf_error = 1e-12

    def tau(self, params: Params) -> Array:
        rho, *_ = params
        return 2 / np.pi * jnp.arcsin(rho)


def elliptical_cdf(
    rho: Array, u: Unit, v: Unit, x: Array, y: Array, radial_tail: Callable[[Array], Array]
) -> Array:
    """Return C(u, v), by integrating dC/drho from rho = 1 or -1, whichever is nearer.

    At those ends C is min(u, v) and max(u + v - 1, 0). The variable of integration is the angle
    arccos |rho|, on a log scale, because the integrand turns sharply at an angle near |x - y|.

    Args:
        rho: The correlation parameter.
        u: The first argument of C.
        v: The second argument of C.
        x: The score of u.
        y: The score of v.
        radial_tail: Maps q to P(R^2 > q), where R is the length of the pair at rho = 0.
    """
    sign = jnp.where(rho < 0, -1, 1)
    y = sign * y
    depth = _DEPTH if rho.dtype == np.float64 else _FLOAT32_DEPTH
    widest_angle = jnp.arccos(sign * rho)

    def integrand(t: Array) -> Array:
        angle = widest_angle * jnp.exp(-depth * t)
        # This is x^2 - 2 x y cos(angle) + y^2, in a form that does not cancel at small angles.
        squared_distance = (x - y) ** 2 + 4 * x * y * jnp.sin(angle / 2) ** 2
        # A quotient by the square would have the fourth power in its derivative, which underflows.
        inverse = 1 / jnp.sin(angle)
        return depth * angle * radial_tail(squared_distance * inverse * inverse)

    at_end = jnp.where(rho < 0, jnp.maximum(u.p - v.q, 0), jnp.minimum(u.p, v.p))
    return at_end - sign * integrate(integrand, _graded_rule(depth), rho.dtype) / (2 * np.pi)
