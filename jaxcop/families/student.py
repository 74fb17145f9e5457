"""The t copula, with real degrees of freedom nu."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Parameter, Params, Start, Use
from jaxcop.families.elliptical import CORRELATION, Elliptical, elliptical_cdf
from jaxcop.numerics import student
from jaxcop.numerics.logspace import (
    at_least,
    log,
    log1p,
    tiny,
)
from jaxcop.numerics.unit import Interval, Unit, log_mass


def _score(u: Unit, nu: Array) -> Array:
    return u.symmetric_quantile(lambda log_p: student.lower_quantile(log_p, nu))


def _conditional_scale(rho: Array, nu: Array, y: Array) -> Array:
    """Given Y = y, (X - rho y) / scale is t with nu + 1 degrees of freedom."""
    return jnp.sqrt((nu + y * y) * ((1 - rho) * (1 + rho) / (nu + 1)))


class Student(Elliptical):
    name = "student"
    parameters = (CORRELATION, Parameter("nu", (0.5, 1000), "(0, inf)", below=0))
    contains = ("gaussian",)
    edge_log = -1e5

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        rho, nu = params

        def radial_tail(q: Array) -> Array:
            return jnp.exp(-nu / 2 * log1p(q / nu))

        # The cap keeps q finite; it binds only where u or v is within 1e-17 of an edge.
        cap = tiny(rho) ** -0.2
        x, y = (jnp.clip(_score(w, nu), -cap, cap) for w in (u, v))
        return elliptical_cdf(rho, u, v, x, y, radial_tail)

    def log_cell(self, params: Params, cell: Interval, v: Unit) -> Array:
        rho, nu = params
        y, x_lower, x_upper = (_score(w, nu) for w in (v, cell.lower, cell.upper))
        precision = 1 / _conditional_scale(rho, nu, y)
        lower, upper = (x_lower - rho * y) * precision, (x_upper - rho * y) * precision
        wide = log_mass(
            lambda t, _: student.log_cdf(t, nu + 1), lower, upper, cell.from_zero, cell.to_one
        )
        # Far out in v every inner cell is a sliver of the conditional law, and h(u+) - h(u-) cancels.
        width = (x_upper - x_lower) * precision
        middle = (lower + upper) / 2
        sliver = ~(cell.from_zero | cell.to_one) & (width < 3e-6)
        narrow = log(at_least(width, tiny(width))) + student.log_pdf(middle, nu + 1)
        return jnp.where(sliver, narrow, wide)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        rho, nu = params
        x, y = _score(u, nu), _score(v, nu)
        scale = _conditional_scale(rho, nu, y)
        return student.log_pdf((x - rho * y) / scale, nu + 1) - log(scale) - student.log_pdf(x, nu)

    def hinv(self, params: Params, p: Unit, v: Unit) -> Unit:
        rho, nu = params
        y = _score(v, nu)
        x = rho * y + _conditional_scale(rho, nu, y) * _score(p, nu + 1)
        return Unit.from_logs(student.log_cdf(x, nu), student.log_cdf(-x, nu))

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        rho, nu = params
        both = 2 * jnp.exp(student.log_cdf(-jnp.sqrt((nu + 1) * (1 - rho) / (1 + rho)), nu + 1))
        return both, both

    def counter_tail_dependence(self, params: Params) -> tuple[Any, Any]:
        return self.tail_dependence((-params[0], params[1]))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        (rho,) = fits["gaussian"]
        return [Start((rho, 1000.0), Use.ANCHOR), Start((rho, 6.0))]
