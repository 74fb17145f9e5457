"""What the Archimedean families share.

Such a copula solves phi(C) = phi(u) + phi(v) for a decreasing function phi, its generator.
"""

from collections.abc import Callable

from jax import Array

from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.unit import Unit


def archimedean_tau(generator_ratio: Callable[[Unit], Array], like: Array) -> Array:
    """Return Kendall's tau, which is 1 - 4 times the integral of -phi / phi' over (0, 1).

    Args:
        generator_ratio: Returns -phi(t) / phi'(t).
        like: An array whose dtype the quadrature takes.
    """

    def integrand(logit: Array) -> Array:
        return generator_ratio(Unit.from_logit(logit))

    return 1 - 4 * integrate(integrand, tanh_sinh(241), like.dtype)
