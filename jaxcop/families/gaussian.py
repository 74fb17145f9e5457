"""The Gaussian copula."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.families.base import Params, Start
from jaxcop.families.elliptical import CORRELATION, Elliptical, elliptical_cdf
from jaxcop.numerics import normal
from jaxcop.numerics.logspace import (
    log,
)
from jaxcop.numerics.unit import Interval, Unit, log_mass


class Gaussian(Elliptical):
    name = "gaussian"
    parameters = (CORRELATION,)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return elliptical_cdf(params[0], u, v, u.score, v.score, lambda q: jnp.exp(-q / 2))

    def log_cell(self, params: Params, cell: Interval, v: Unit) -> Array:
        (rho,) = params
        precision = 1 / jnp.sqrt((1 - rho) * (1 + rho))
        lower, upper = ((end.score - rho * v.score) * precision for end in cell[:2])
        return log_mass(lambda z, _: normal.log_cdf(z), lower, upper, cell.from_zero, cell.to_one)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (rho,) = params
        variance = (1 - rho) * (1 + rho)
        return (u.score**2 - (u.score - rho * v.score) ** 2 / variance - log(variance)) / 2

    def hinv(self, params: Params, p: Unit, v: Unit) -> Unit:
        (rho,) = params
        return Unit.from_score(rho * v.score + jnp.sqrt((1 - rho) * (1 + rho)) * p.score)

    def spearman(self, params: Params) -> Array:
        return 6 / np.pi * jnp.arcsin(params[0] / 2)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        return [Start((jnp.sin(np.pi / 2 * tau),))]
