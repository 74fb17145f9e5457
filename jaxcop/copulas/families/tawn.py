"""The Tawn copula, C(u, v) = u^(1 - psi1) v^(1 - psi2) Gumbel(u^psi1, v^psi2; theta).

The Gumbel factor is exp(-norm), where the norm of x = -psi1 log u and y = -psi2 log v is
(x^theta + y^theta)^(1/theta).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Effort, Family, Params, Rival, Start, TailDependence, Use
from jaxcop.copulas.families.gumbel import log_norm_ratio
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import at_most, expm1, log, log1p, log_near_one, safe_exponent
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.types import Flags, Floats
from jaxcop.numerics.unit import Unit, select
from jaxcop.runtime.arrays import array_module


def _log_norm_over_y(params: Params, u: Unit, v: Unit) -> Array:
    """Return log(norm / y)."""
    psi1, psi2, theta = params
    return log_norm_ratio(theta, log(psi1) + log(-u.log), log(psi2) + log(-v.log))


def _log_blend(psi: Array, decay: Array) -> Array:
    """Return log(1 - psi + psi e^-decay), even at psi = 1 where the exponential underflows."""
    capped = at_most(decay, safe_exponent(decay))
    return log((1 - psi) + psi * jnp.exp(-capped)) - jnp.where(psi < 1, 0, decay - capped)


class _Pickands(NamedTuple):
    """Pickands' function A at a point w. It defines C = (u v)^A(w), with w = log u / log(u v)."""

    w: Array
    value: Array
    slope: Array


def _integrate_pickands(params: Params, integrand: Callable[[_Pickands], Array]) -> Array:
    """Integrate a function of w, A(w) and A'(w) over (0, 1).

    For a large theta, A bends sharply where psi1 w = psi2 (1 - w). The integral is split there.
    """
    psi1, psi2, theta = params
    kink = psi2 / (psi1 + psi2)

    def at(w: Array, one_minus_w: Array) -> Array:
        log_x = log(psi1 * w)
        log_y = log(psi2 * one_minus_w)
        over_x = log_norm_ratio(theta, log_y, log_x)
        over_y = log_norm_ratio(theta, log_x, log_y)
        value = (1 - psi1) * w + (1 - psi2) * one_minus_w + jnp.exp(log_y + over_y)
        slope = psi1 * expm1((1 - theta) * over_x) - psi2 * expm1((1 - theta) * over_y)
        return integrand(_Pickands(w, value, slope))

    def both_sides(logit: Array) -> Array:
        t = Unit.from_logit(logit)
        left = at(kink * t.p, 1 - kink + kink * t.q)
        right = at(kink + (1 - kink) * t.p, (1 - kink) * t.q)
        return kink * left + (1 - kink) * right

    return integrate(both_sides, tanh_sinh(121), theta.dtype)


class Tawn(Family):
    """The asymmetric Gumbel family, which is exchangeable only if psi1 = psi2.

    It is Gumbel where both are 1, and tends to independence as either falls to 0.
    """

    name = "tawn"
    parameters = (
        Parameter("psi1", box=(1e-4, 1), valid="(0, 1]", below=0, above=1.0001),
        Parameter("psi2", box=(1e-4, 1), valid="(0, 1]", below=0, above=1.0001),
        Parameter("theta", box=(1, 60), valid="[1, inf)", below=0.7),
    )
    contains = ("gumbel",)
    # At psi = 1 the score of an all but empty cell is vast. However small its weight, it would make
    # every step look too short to matter. With this cap a step reaches 1 - psi = 1e-7.
    largest_score = 1e7

    def transposed(self, params: Params, condition: ArrayLike) -> Params:
        psi1, psi2, theta = params
        psi1, psi2 = select(condition, (psi2, psi1), (psi1, psi2))
        return psi1, psi2, theta

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        psi1, psi2, _ = params
        log_ratio = _log_norm_over_y(params, u, v)
        return jnp.exp((1 - psi1) * u.log + v.log * (1 + psi2 * expm1(log_ratio)))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = (C / v)(1 - psi2 + psi2 (y / norm)^(theta - 1))."""
        psi1, psi2, theta = params
        log_ratio = _log_norm_over_y(params, u, v)
        decay = (theta - 1) * log_ratio
        # This is `_log_blend`, but with the relative accuracy near 0 that `log_h` must have.
        capped = at_most(decay, safe_exponent(log_ratio))
        log_blend = log_near_one((1 - psi2) + psi2 * jnp.exp(-capped), psi2 * expm1(-capped))
        log_blend = log_blend - jnp.where(psi2 < 1, 0, decay - capped)
        return (1 - psi1) * u.log + psi2 * v.log * expm1(log_ratio) + log_blend

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use the closed form, since the slope of log h underflows across the ridge x = y.

        The density is C / (u v) times a sum: the product of a blend for each variable, as in
        `log_h`, and a term that gathers on the ridge.
        """
        psi1, psi2, theta = params
        over_y = _log_norm_over_y(params, u, v)
        over_x = _log_norm_over_y((psi2, psi1, theta), v, u)
        norm = -psi2 * v.log * jnp.exp(over_y)
        log_blends = _log_blend(psi1, (theta - 1) * over_x) + _log_blend(psi2, (theta - 1) * over_y)
        ridge_over_blends = jnp.exp((1 - theta) * (over_x + over_y) - log_blends)
        log_ridge_factor = log1p(psi1 * psi2 * (theta - 1) / norm * ridge_over_blends)
        return -psi1 * u.log + psi2 * v.log * expm1(over_y) + log_blends + log_ridge_factor

    def tau(self, params: Params) -> Array:
        """Integrate w (1 - w) / A against dA', by parts, since A'' is a spike at the kink."""

        def integrand(a: _Pickands) -> Array:
            return a.slope * (a.w * (1 - a.w) * a.slope - (1 - 2 * a.w) * a.value) / a.value**2

        return _integrate_pickands(params, integrand)

    def spearman(self, params: Params) -> Array:
        return 12 * _integrate_pickands(params, lambda a: (1 + a.value) ** -2) - 3

    def tail_dependence(self, params: Params) -> TailDependence:
        psi1, psi2, theta = params
        norm = psi2 * jnp.exp(log_norm_ratio(theta, log(psi1), log(psi2)))
        return TailDependence(lower=0.0, upper=psi1 + psi2 - norm)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the Gumbel fit, at other exchangeable points, and at lopsided ones."""
        xp = array_module(tau)
        (gumbel,) = fits["gumbel"]
        # As theta grows, the mass gathers on the curve u^psi1 = v^psi2. Each place for that curve
        # can be a local optimum.
        psi = xp.clip(tau, 0.03, 1)
        middle = xp.sqrt(psi)

        def both_ways(
            larger: ArrayLike, smaller: ArrayLike, theta: ArrayLike, use: Use = Use.ALWAYS
        ) -> list[Start]:
            return [Start((larger, smaller, theta), use), Start((smaller, larger, theta), use)]

        return [
            Start((1.0, 1.0, gumbel)),
            Start((0.99, 0.99, 1.1 * gumbel)),
            Start((middle, middle, 2 * gumbel)),
            Start((middle, middle, 5 * gumbel)),
            *both_ways(0.97, psi**0.7, 2 * gumbel),
            *both_ways(middle, 0.3 * middle, 5 * gumbel),
            *both_ways(0.97, 0.02, 4.0),
            *both_ways(0.97, 0.001, 15.0),
            *both_ways(0.97, 2e-4, 30.0, Use.AWKWARD),
            *both_ways(0.7, 0.004, 60.0, Use.AWKWARD),
            *both_ways(0.015, 0.002, 60.0, Use.AWKWARD),
        ]

    def rivals(self, best: Params, effort: Effort) -> list[Rival]:
        """Try sharper ridges and a softer one in the same place."""
        xp = array_module(best)
        psi1, psi2, theta = best
        larger = xp.maximum(psi1, psi2)
        dependent = theta > 1
        return [
            Rival((0.9 * psi1, 0.9 * psi2, 2.5 * theta), dependent),
            Rival((0.7 * psi1, 0.7 * psi2, 2.5 * theta), dependent),
            Rival((0.99 * psi1 / larger, 0.99 * psi2 / larger, theta**0.5), dependent),
            Rival((0.9 * psi1, 0.9 * psi1, 3 * theta), effort.hard_model),
            Rival((0.85 * psi1, 0.93 * psi2, 3 * theta), effort.hard_model),
            Rival((0.93 * psi1, 0.85 * psi2, 3 * theta), effort.hard_model),
        ]

    def may_hide_a_ridge(self, best: Sequence[Floats]) -> Flags:
        psi1, psi2, theta = best
        # Below 1, the psis let a cell lie far from the ridge, which is then free to sharpen.
        return (theta > 4) & (np.minimum(psi1, psi2) > 0.5) & (np.maximum(psi1, psi2) < 0.99)
