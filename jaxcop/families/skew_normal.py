"""The copula of Z_j = delta_j |Z_0| + sqrt(1 - delta_j^2) W_j, with cor(W_1, W_2) = psi."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.families.base import Family, Parameter, Params, Start
from jaxcop.numerics import binormal, normal
from jaxcop.numerics.logspace import (
    log,
)
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.unit import Interval, Unit, log_mass, select


def _spread(delta: Array) -> Array:
    return jnp.sqrt((1 - delta) * (1 + delta))


def _score(u: Unit, delta: Array) -> Array:
    return binormal.skew_quantile(u, delta / _spread(delta))


def _conditional(params: Params) -> tuple[Array, Array, Array]:
    """Before Z_0 is folded: cor(Z_1, Z_2), sd(Z_1 | Z_2), and atanh cor(Z_1, Z_0 | Z_2)."""
    psi, delta1, delta2 = params
    spread1, spread2 = _spread(delta1), _spread(delta2)
    shared, own = delta1 * spread2 - psi * spread1 * delta2, spread1 * _spread(psi)
    return (
        delta1 * delta2 + psi * spread1 * spread2,
        jnp.hypot(shared, own),
        jnp.arcsinh(shared / own),
    )


class SkewNormal(Family):
    name = "skew_normal"
    parameters = tuple(
        Parameter(name, (-0.999, 0.999), "(-1, 1)", below=-1, above=1)
        for name in ("psi", "delta1", "delta2")
    )
    rotations = (0,)
    positive_only = False
    contains = ("gaussian",)
    edge_log = -1e4

    def transposed(self, params: Params, condition: Array) -> Params:
        psi, delta1, delta2 = params
        return (psi, *select(condition, (delta2, delta1), (delta1, delta2)))

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        # Over T = |Z_0|, in panels that end where either argument of Phi_2 is 0 or the two are of one size.
        psi, delta1, delta2 = params
        a, b = _score(u, delta1) / _spread(delta1), _score(v, delta2) / _spread(delta2)
        skew1, skew2, sign = delta1 / _spread(delta1), delta2 / _spread(delta2), jnp.sign(psi)
        crossings = [(a, skew1), (b, skew2), (a - sign * b, skew1 - sign * skew2)]
        inner = [jnp.clip(top / jnp.where(rate == 0, 1, rate), 0, 7.5) for top, rate in crossings]
        edges = jnp.sort(
            lax.stop_gradient(jnp.stack(jnp.broadcast_arrays(0, 7.5, *inner, psi * 0))), axis=0
        )
        widths = jnp.diff(edges, axis=0)

        def term(logit: Array) -> Array:
            t = edges[:-1] + widths * Unit.from_logit(logit).p
            joint = binormal.log_cdf(a - skew1 * t, b - skew2 * t, jnp.arctanh(psi))
            return 2 * jnp.sum(widths * jnp.exp(joint + normal.log_pdf(t)), axis=0)

        return integrate(term, tanh_sinh(161), psi.dtype)

    def log_cell(self, params: Params, cell: Interval, v: Unit) -> Array:
        _, delta1, delta2 = params
        rho, scale, partial = _conditional(params)
        y = _score(v, delta2)
        fold = y * delta2 / _spread(delta2)
        lower, upper = ((_score(end, delta1) - rho * y) / scale for end in cell[:2])
        log_kept = normal.log_cdf(fold)
        mean = jnp.tanh(partial) * jnp.exp(normal.log_pdf(fold) - log_kept)

        def log_tail(z: Array, sign: Array) -> Array:
            return binormal.log_cdf(z, fold, -sign * partial) - log_kept

        return log_mass(log_tail, lower, upper, cell.from_zero, cell.to_one, mean)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        _, delta1, delta2 = params
        rho, scale, partial = _conditional(params)
        x, y = _score(u, delta1), _score(v, delta2)
        fold, z = y * delta2 / _spread(delta2), (x - rho * y) / scale
        kept = normal.log_cdf(fold * jnp.cosh(partial) + z * jnp.sinh(partial)) - normal.log_cdf(
            fold
        )
        return (
            normal.log_pdf(z)
            - log(scale)
            + kept
            - binormal.skew_log_pdf(x, delta1 / _spread(delta1))
        )

    def tau(self, params: Params) -> Array:
        # D = (|Z_0| - |Z_0'|) / sqrt(2) has the density 4 phi(d) Phi(-|d|), and the sign of D does not matter.
        psi, delta1, delta2 = params

        def concordance(logit: Array) -> Array:
            d = 6 * Unit.from_logit(logit).p
            a, b, s = d * delta1 / _spread(delta1), d * delta2 / _spread(delta2), jnp.arctanh(psi)
            same_side = jnp.exp(binormal.log_cdf(a, b, s)) + jnp.exp(binormal.log_cdf(-a, -b, s))
            return 48 * jnp.exp(normal.log_pdf(d) + normal.log_cdf(-d)) * same_side

        return 2 * integrate(concordance, tanh_sinh(81), psi.dtype) - 1

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        (rho,) = fits["gaussian"]

        def with_skews(delta1: float, delta2: Array | float) -> Start:
            """Choose the psi that keeps the correlation of (Z_1, Z_2) at rho."""
            variance1 = 1 - 2 / np.pi * delta1 * delta1
            variance2 = 1 - 2 / np.pi * delta2 * delta2
            covariance = rho * jnp.sqrt(variance1 * variance2)
            through_fold = delta1 * delta2 * (1 - 2 / np.pi)
            spreads = jnp.sqrt((1 - delta1 * delta1) * (1 - delta2 * delta2))
            psi = (covariance - through_fold) / spreads
            return Start((jnp.clip(psi, -0.99, 0.99), delta1, delta2))

        grid = [
            with_skews(delta1, delta2)
            for delta1 in (-0.8, 0.05, 0.8)
            for delta2 in (-0.8, -0.05, 0.8)
        ]
        strong_skews = [(0.95, 0.995), (0.995, 0.95), (0.98, 0.1), (0.75, 0.998), (0.998, 0.75)]
        near_edges = [
            with_skews(sign * delta1, sign * delta2 * jnp.sign(rho))
            for sign in (-1, 1)
            for delta1, delta2 in strong_skews
        ]
        return [Start((rho, 0.0, 0.0)), *grid, *near_edges]
