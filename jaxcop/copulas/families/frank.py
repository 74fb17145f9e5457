"""The Frank copula.

C(u, v) = -log(1 + (e^(-theta u) - 1)(e^(-theta v) - 1) / (e^-theta - 1)) / theta.

The formulas are written with exprel(x) = (e^x - 1) / x, so they pass smoothly through theta = 0.
"""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.base import Family, Params, Start
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import at_most, exprel, log, log1p, log_exprel, polynomial, softplus
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.unit import Unit


def _debye_moment(theta: Array, weight: Callable[[Array], Array]) -> Array:
    """Return the integral of weight(t) b(theta t) over (0, 1).

    Here b(x) = (x / (e^x - 1) - 1 + x/2) / x^2. The textbook formulas for tau and rho use Debye
    functions, whose leading terms cancel at theta = 0. This is what is left without those terms.
    """

    def integrand(logit: Array) -> Array:
        t = Unit.from_logit(logit).p
        x = theta * t
        near_zero = jnp.abs(x) < 0.1
        safe_x = jnp.where(near_zero, 1, x)
        # The coefficients are the Bernoulli numbers B_2k over (2k)!.
        series = polynomial([1 / 12, -1 / 720, 1 / 30240, -1 / 1209600], x * x)
        closed_form = (safe_x / 2 / jnp.tanh(safe_x / 2) - 1) / safe_x**2
        return weight(t) * jnp.where(near_zero, series, closed_form)

    return integrate(integrand, tanh_sinh(121), theta.dtype)


class Frank(Family):
    """A family of either sign with no tail dependence. It is independence at theta = 0."""

    name = "frank"
    parameters = (Parameter("theta", box=(-200, 200), valid="(-inf, inf)"),)
    rotations = (0,)
    positive_only = False

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Write C = -log(1 - theta g) / theta, and take the log in one of three ways."""
        (theta,) = params
        log_u_factor = u.log + log_exprel(-theta * u.p) - log_exprel(-theta)
        log_g = log_u_factor + v.log + log_exprel(-theta * v.p)
        g = jnp.exp(at_most(log_g, 10.0))
        theta_g = theta * g

        # Near 0, a series avoids the division by theta.
        small = jnp.abs(theta_g) < 1e-3
        series = g * polynomial([1 / k for k in range(1, 7)], jnp.where(small, theta_g, 0))

        # Where theta g nears 1 or overflows, 1 - theta g is recovered as the denominator of h.
        moderate = jnp.abs(theta_g) < 0.5
        through_h = log_u_factor - theta * v.p - self.log_h(params, u, v)
        directly = log1p(-jnp.where(moderate, theta_g, 0))
        log_bracket = jnp.where(moderate, directly, through_h)
        return jnp.where(small, series, -log_bracket / jnp.where(small, 1, theta))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use the fact that the log odds of h are linear in v, with slope -theta."""
        (theta,) = params
        intercept = u.log1m - u.log + log_exprel(-theta * u.q) - log_exprel(theta * u.p)
        return -softplus(theta * v.p + intercept)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = exprel(-theta) / (a e^(d/2) + b e^(-d/2))^2, with d = theta (u - v).

        Here a = u exprel(-theta u), and b is the same of 1 - u. A negative theta reflects v.
        """
        (signed,) = params
        theta = jnp.where(signed < 0, -signed, signed)
        d = theta * (u.p - jnp.exp(jnp.where(signed < 0, v.log1m, v.log)))
        a, b = (p * exprel(-theta * p) for p in (u.p, u.q))
        # The larger exponential is taken out of the sum, so that nothing overflows.
        size = jnp.where(d < 0, -d, d)
        decay = jnp.exp(-size)
        return log(exprel(-theta)) - size - 2 * log(jnp.where(d < 0, a * decay + b, a + b * decay))

    def tau(self, params: Params) -> Array:
        (theta,) = params
        return 4 * theta * _debye_moment(theta, lambda t: t**2)

    def spearman(self, params: Params) -> Array:
        (theta,) = params
        return 12 * theta * _debye_moment(theta, lambda t: t**2 * (2 * t - 1))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at a rough inverse of tau, which is theta / 9 near independence."""
        return [Start((9 * tau / (1 - tau**2) ** 0.8,))]
