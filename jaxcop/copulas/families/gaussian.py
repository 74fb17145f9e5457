"""The Gaussian copula, which is that of two standard normal variables with correlation rho.

Given the normal score y of V, the score of U is normal with mean rho y and variance 1 - rho^2. The
variance is computed as (1 - rho)(1 + rho), which keeps its digits near rho = 1 or -1.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.families.base import Params, Start
from jaxcop.copulas.families.elliptical import CORRELATION, Elliptical, elliptical_cdf
from jaxcop.numerics import normal
from jaxcop.numerics.logspace import log
from jaxcop.numerics.unit import Parts, Unit, log_parts_of_tails
from jaxcop.runtime.arrays import array_module


class Gaussian(Elliptical):
    """A family of either sign with no tail dependence. It is independence at rho = 0."""

    name = "gaussian"
    parameters = (CORRELATION,)
    holds_any_tail = True

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (rho,) = params
        return elliptical_cdf(rho, u, v, u.score, v.score, lambda q: jnp.exp(-q / 2))

    def log_parts(self, params: Params, cuts: Unit, v: Unit) -> Parts:
        (rho,) = params
        inverse_scale = 1 / jnp.sqrt((1 - rho) * (1 + rho))
        z = (cuts.score - rho * v.score) * inverse_scale
        return log_parts_of_tails(normal.log_lower_tail(jnp.where(z < 0, z, -z)), z < 0)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (rho,) = params
        variance = (1 - rho) * (1 + rho)
        return (u.score**2 - (u.score - rho * v.score) ** 2 / variance - log(variance)) / 2

    def hinv(self, params: Params, p: Unit, v: Unit) -> Unit:
        (rho,) = params
        return Unit.from_score(rho * v.score + jnp.sqrt((1 - rho) * (1 + rho)) * p.score)

    def spearman(self, params: Params) -> Array:
        (rho,) = params
        return 6 / np.pi * jnp.arcsin(rho / 2)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the exact inverse of tau."""
        return [Start((array_module(tau).sin(np.pi / 2 * tau),))]
