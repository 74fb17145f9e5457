"""The Plackett copula, in which every split of the square into four has the odds ratio theta."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.families.base import Family, Params, Start
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import at_least, log, log1mexp, log_near_one, tiny
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.unit import Unit


class _Terms(NamedTuple):
    """The two terms of h = (1 - numerator / root) / 2."""

    numerator: Array
    root: Array


def _terms(theta: Array, u: Unit, v: Unit) -> _Terms:
    """Return the terms of h. The square of the root is written as a sum, so it cannot cancel."""
    # The difference v - u is taken at the end of (0, 1) where it keeps its digits.
    v_minus_u = jnp.where(u.log < u.log1m, v.p - u.p, u.q - v.q)
    numerator = (v.q - u.p) + theta * v_minus_u
    return _Terms(numerator, root=jnp.sqrt(numerator * numerator + 4 * theta * u.p * u.q))


class Plackett(Family):
    """A family of either sign with no tail dependence. It is independence at theta = 1."""

    name = "plackett"
    parameters = (Parameter("theta", box=(1e-5, 1e5), valid="(0, inf)", below=0),)
    rotations = (0,)
    positive_only = False

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Solve the quadratic equation for C in the form that does not cancel."""
        (theta,) = params
        b = 1 + (theta - 1) * (u.p + v.p)
        root = _terms(theta, u, v).root
        positive = b > 0
        rationalised = 2 * theta * u.p * v.p / jnp.where(positive, b + root, 1)
        textbook = (b - root) / jnp.where(positive, 1, 2 * (theta - 1))
        return jnp.where(positive, rationalised, textbook)

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Compute the smaller of h and 1 - h, rationalised so that it has no subtraction."""
        (theta,) = params
        numerator, root = _terms(theta, u, v)
        below_half = numerator > 0
        size = jnp.where(below_half, numerator, -numerator)
        smaller = at_least(2 * theta * u.p * u.q / (root * (root + size)), tiny(root))
        h = jnp.where(below_half, smaller, 1 - smaller)
        h_minus_1 = jnp.where(below_half, smaller - 1, -smaller)
        return log_near_one(h, h_minus_1)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        (theta,) = params
        bracket = u.p * v.p + u.q * v.q + theta * (u.p * v.q + u.q * v.p)
        return log(theta * bracket) - 3 * log(_terms(theta, u, v).root)

    def tau(self, params: Params) -> Array:
        """Integrate tau = 1 - 4 int (dC/du)(dC/dv) over the unit square.

        By symmetry the integral is twice that over the triangle u < v. There the ridge u = v lies
        at an end of the inner integral, where the nodes crowd.
        """
        (theta,) = params
        # Inverting theta only changes the sign of tau.
        positive_params = (jnp.where(theta < 1, 1 / theta, theta),)
        rule = tanh_sinh(41)

        def along_row(v_logit: Array) -> Array:
            v = Unit.from_logit(v_logit)

            def product(share_logit: Array) -> Array:
                # Here u is a share of v, so du = v d(share). `log_h` does not read u's score.
                log_u = v.log + Unit.from_logit(share_logit).log
                u = Unit(log_u, log1mexp(log_u), v.score)
                log_by_v = self.log_h(positive_params, u, v)
                log_by_u = self.log_h(positive_params, v, u)
                return jnp.exp(v.log + log_by_v + log_by_u)

            return integrate(product, rule, theta.dtype)

        triangle = integrate(along_row, rule, theta.dtype)
        return jnp.where(theta < 1, -1, 1) * (1 - 8 * triangle)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at a rough inverse of tau."""
        return [Start((((1 + tau) / (1 - tau)) ** 2.2,))]
