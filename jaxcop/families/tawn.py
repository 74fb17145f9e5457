"""The asymmetric Gumbel copula: u^(1 - psi1) v^(1 - psi2) Gumbel(u^psi1, v^psi2; theta)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop.families.base import Family, Parameter, Params, Start, Use
from jaxcop.families.gumbel import log_norm_ratio
from jaxcop.numerics.logspace import (
    at_most,
    expm1,
    log,
    log1p,
    log_near_one,
    safe_exponent,
)
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.unit import Unit, select


def _norm_ratio(params: Params, u: Unit, v: Unit) -> Array:
    psi1, psi2, theta = params
    return log_norm_ratio(theta, log(psi1) + log(-u.log), log(psi2) + log(-v.log))


def _across_kink(params: Params, integrand: Any) -> Array:
    """int_0^1 integrand(w, A(w), A'(w)) dw for the Pickands function A, split where it bends."""
    psi1, psi2, theta = params
    kink = psi2 / (psi1 + psi2)

    def at(w: Array, rest: Array) -> Array:
        log_x, log_y = log(psi1 * w), log(psi2 * rest)
        over_x, over_y = log_norm_ratio(theta, log_y, log_x), log_norm_ratio(theta, log_x, log_y)
        pickands = (1 - psi1) * w + (1 - psi2) * rest + jnp.exp(log_y + over_y)
        slope = psi1 * expm1((1 - theta) * over_x) - psi2 * expm1((1 - theta) * over_y)
        return integrand(w, pickands, slope)

    def both_sides(logit: Array) -> Array:
        t = Unit.from_logit(logit)
        left = at(kink * t.p, 1 - kink + kink * t.q)
        return kink * left + (1 - kink) * at(kink + (1 - kink) * t.p, (1 - kink) * t.q)

    return integrate(both_sides, tanh_sinh(121), theta.dtype)


class Tawn(Family):
    name = "tawn"
    parameters = (
        Parameter("psi1", (1e-4, 1), "(0, 1]", below=0, above=1.0001),
        Parameter("psi2", (1e-4, 1), "(0, 1]", below=0, above=1.0001),
        Parameter("theta", (1, 60), "[1, inf)", below=0.7),
    )
    contains = ("gumbel",)

    def transposed(self, params: Params, condition: Array) -> Params:
        psi1, psi2, theta = params
        return (*select(condition, (psi2, psi1), (psi1, psi2)), theta)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        psi1, psi2, _ = params
        return jnp.exp((1 - psi1) * u.log + v.log * (1 + psi2 * expm1(_norm_ratio(params, u, v))))

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        psi1, psi2, theta = params
        t = _norm_ratio(params, u, v)
        decay = (theta - 1) * t
        held = at_most(decay, safe_exponent(t))
        blend = log_near_one((1 - psi2) + psi2 * jnp.exp(-held), psi2 * expm1(-held))
        blend = blend - jnp.where(psi2 < 1, 0, decay - held)
        return (1 - psi1) * u.log + psi2 * v.log * expm1(t) + blend

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        # The slope of log h underflows across the ridge, so the density is summed in logs.
        psi1, psi2, theta = params
        over_y = _norm_ratio(params, u, v)
        over_x = _norm_ratio((psi2, psi1, theta), v, u)
        norm = -psi2 * v.log * jnp.exp(over_y)
        held = [at_most((theta - 1) * t, safe_exponent(t)) for t in (over_x, over_y)]
        sides = [
            log((1 - psi) + psi * jnp.exp(-h)) - jnp.where(psi < 1, 0, (theta - 1) * t - h)
            for psi, t, h in zip((psi1, psi2), (over_x, over_y), held, strict=True)
        ]
        share = jnp.exp((1 - theta) * (over_x + over_y) - sum(sides))
        ridge = log1p(psi1 * psi2 * (theta - 1) / norm * share)
        return -psi1 * u.log + psi2 * v.log * expm1(over_y) + sum(sides) + ridge

    def tau(self, params: Params) -> Array:
        # int w (1 - w) / A dA', by parts.
        return _across_kink(
            params, lambda w, a, da: da * (w * (1 - w) * da - (1 - 2 * w) * a) / a**2
        )

    def spearman(self, params: Params) -> Array:
        return 12 * _across_kink(params, lambda w, a, da: (1 + a) ** -2) - 3

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        psi1, psi2, theta = params
        return 0.0, psi1 + psi2 - psi2 * jnp.exp(log_norm_ratio(theta, log(psi1), log(psi2)))

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        (gumbel,) = fits["gumbel"]
        # As theta grows, the mass gathers on the curve u^psi1 = v^psi2. Each place for that curve
        # can be a local optimum.
        psi = jnp.clip(tau, 0.03, 1)
        middle = jnp.sqrt(psi)

        def both_ways(
            larger: ArrayLike, smaller: ArrayLike, theta: ArrayLike, use: Use = Use.ALWAYS
        ) -> list[Start]:
            return [Start((larger, smaller, theta), use), Start((smaller, larger, theta), use)]

        return [
            Start((1.0, 1.0, gumbel), Use.ANCHOR),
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
