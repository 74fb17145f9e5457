"""The t copula, which is that of a bivariate t pair (X, Y) with real degrees of freedom nu.

Given Y = y, X is t with nu + 1 degrees of freedom, centred at rho y, with a scale that grows with
the size of y.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Params, Start, TailDependence, Use
from jaxcop.copulas.families.elliptical import CORRELATION, Elliptical, elliptical_cdf
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics import student
from jaxcop.numerics.logspace import at_least, log, log1p, safe_exponent, tiny
from jaxcop.numerics.unit import Parts, Unit, log_parts_of_tails


def _score(u: Unit, nu: Array) -> Array:
    """Return the quantile at u of the t law with nu degrees of freedom."""
    return u.symmetric_quantile(lambda log_p: student.lower_quantile(log_p, nu))


def _scores(cuts: Unit, v: Unit, nu: Array) -> tuple[Array, Array]:
    """Return the quantiles at two cuts and at v.

    Where the cuts serve a whole column of v, one call finds them all, and is compiled only once.
    """
    if jnp.ndim(nu) >= v.log.ndim or cuts.log.shape != (2, 1, *v.log.shape[1:]):
        return _score(cuts, nu), _score(v, nu)
    both = _score(Unit(*(jnp.concatenate([a[:, 0], b]) for a, b in zip(cuts, v, strict=True))), nu)
    return both[:2, None], both[2:]


def _conditional_scale(rho: Array, nu: Array, y: Array) -> Array:
    """Return the scale of X given Y = y."""
    return jnp.sqrt((nu + y * y) * ((1 - rho) * (1 + rho) / (nu + 1)))


class Student(Elliptical):
    """A family with tail dependence in all four corners. It tends to the Gaussian as nu grows."""

    name = "student"
    parameters = (CORRELATION, Parameter("nu", box=(0.5, 1000), valid="(0, inf)", below=0))
    contains = ("gaussian",)
    edge_log = -1e5

    def least_log_tail(self, params: Params, like: Array) -> ArrayLike:
        """Farther out, the scores are capped."""
        _, nu = params
        return jnp.maximum(-nu * safe_exponent(like), super().least_log_tail(params, like))

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        rho, nu = params

        def radial_tail(q: Array) -> Array:
            return jnp.exp(-nu / 2 * log1p(q / nu))

        # The cap keeps q finite. It binds only where u or v is within 1e-17 of an edge.
        cap = tiny(rho) ** -0.2
        x = jnp.clip(_score(u, nu), -cap, cap)
        y = jnp.clip(_score(v, nu), -cap, cap)
        return elliptical_cdf(rho, u, v, x, y, radial_tail)

    def log_parts(self, params: Params, cuts: Unit, v: Unit) -> Parts:
        rho, nu = params
        x, y = _scores(cuts, v, nu)
        inverse_scale = 1 / _conditional_scale(rho, nu, y)
        t = (x - rho * y) * inverse_scale
        parts = log_parts_of_tails(student.log_lower_tail(jnp.where(t < 0, t, -t), nu + 1), t < 0)

        # Far out in v, every inner cell is a sliver of the conditional law, and the difference of
        # its CDF at the two ends cancels.
        x_lower, x_upper = x
        width = (x_upper - x_lower) * inverse_scale
        middle = ((x_lower + x_upper) / 2 - rho * y) * inverse_scale
        by_midpoint = log(at_least(width, tiny(width))) + student.log_pdf(middle, nu + 1)
        # That is 3e-6 in float64, on the scale of the conditional law.
        narrow = width < float(jnp.finfo(width.dtype).eps) ** 0.353
        return parts._replace(between=jnp.where(narrow, by_midpoint, parts.between))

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
