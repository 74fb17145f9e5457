"""The t copula, which is that of a bivariate t pair (X, Y) with real degrees of freedom nu.

Given Y = y, X is t with nu + 1 degrees of freedom, centred at rho y, with a scale that grows with
the size of y.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Params, Start, TailDependence, Use
from jaxcop.families.elliptical import CORRELATION, Elliptical, elliptical_cdf
from jaxcop.families.parameter import Parameter
from jaxcop.numerics import student
from jaxcop.numerics.logspace import at_least, log, log1p, tiny
from jaxcop.numerics.unit import Interval, Unit, log_mass

# On the scale of the conditional law, a cell narrower than this is measured by the midpoint rule.
_SLIVER_WIDTH = 3e-6


def _score(u: Unit, nu: Array) -> Array:
    """Return the quantile at u of the t law with nu degrees of freedom."""
    return u.symmetric_quantile(lambda log_p: student.lower_quantile(log_p, nu))


def _conditional_scale(rho: Array, nu: Array, y: Array) -> Array:
    """Return the scale of X given Y = y."""
    return jnp.sqrt((nu + y * y) * ((1 - rho) * (1 + rho) / (nu + 1)))


class Student(Elliptical):
    """A family with tail dependence in all four corners. It tends to the Gaussian as nu grows."""

    name = "student"
    parameters = (CORRELATION, Parameter("nu", box=(0.5, 1000), valid="(0, inf)", below=0))
    contains = ("gaussian",)
    edge_log = -1e5

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        rho, nu = params

        def radial_tail(q: Array) -> Array:
            return jnp.exp(-nu / 2 * log1p(q / nu))

        # The cap keeps q finite. It binds only where u or v is within 1e-17 of an edge.
        cap = tiny(rho) ** -0.2
        x = jnp.clip(_score(u, nu), -cap, cap)
        y = jnp.clip(_score(v, nu), -cap, cap)
        return elliptical_cdf(rho, u, v, x, y, radial_tail)

    def log_cell(self, params: Params, cell: Interval, v: Unit) -> Array:
        rho, nu = params
        y = _score(v, nu)
        x_lower = _score(cell.lower, nu)
        x_upper = _score(cell.upper, nu)
        inverse_scale = 1 / _conditional_scale(rho, nu, y)
        lower = (x_lower - rho * y) * inverse_scale
        upper = (x_upper - rho * y) * inverse_scale
        by_difference = log_mass(
            lambda t, _: student.log_cdf(t, nu + 1), lower, upper, cell.from_zero, cell.to_one
        )

        # Far out in v, every inner cell is a sliver of the conditional law, and the difference of
        # its CDF at the two ends cancels.
        width = (x_upper - x_lower) * inverse_scale
        middle = (lower + upper) / 2
        sliver = ~(cell.from_zero | cell.to_one) & (width < _SLIVER_WIDTH)
        by_midpoint = log(at_least(width, tiny(width))) + student.log_pdf(middle, nu + 1)
        return jnp.where(sliver, by_midpoint, by_difference)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Divide the density of X given Y by the density of X."""
        rho, nu = params
        x = _score(u, nu)
        y = _score(v, nu)
        scale = _conditional_scale(rho, nu, y)
        return student.log_pdf((x - rho * y) / scale, nu + 1) - log(scale) - student.log_pdf(x, nu)

    def hinv(self, params: Params, p: Unit, v: Unit) -> Unit:
        rho, nu = params
        y = _score(v, nu)
        x = rho * y + _conditional_scale(rho, nu, y) * _score(p, nu + 1)
        return Unit.from_logs(student.log_cdf(x, nu), student.log_cdf(-x, nu))

    def tail_dependence(self, params: Params) -> TailDependence:
        rho, nu = params
        threshold = -jnp.sqrt((nu + 1) * (1 - rho) / (1 + rho))
        coefficient = 2 * jnp.exp(student.log_cdf(threshold, nu + 1))
        return TailDependence(lower=coefficient, upper=coefficient)

    def counter_tail_dependence(self, params: Params) -> TailDependence:
        rho, nu = params
        return self.tail_dependence((-rho, nu))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the Gaussian fit's rho, with the lightest tails and with fairly heavy ones."""
        (rho,) = fits["gaussian"]
        return [Start((rho, 1000.0), Use.ANCHOR), Start((rho, 6.0))]
