"""The skew-normal copula, which is that of the pair (Z_1, Z_2) defined by

    Z_j = delta_j |Z_0| + sqrt(1 - delta_j^2) W_j.

Z_0, W_1 and W_2 are standard normal, cor(W_1, W_2) = psi, and Z_0 is independent of the other two.
Taking |Z_0| is called folding. It gives the same law as using Z_0 itself and conditioning on
Z_0 > 0, so every probability here is a ratio of normal ones. Phi_2 is the bivariate normal CDF.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Family, Params, Start
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics import binormal, normal, skew_normal
from jaxcop.numerics.logspace import log
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.unit import Parts, Unit, log_parts_of_tails, select
from jaxcop.runtime.arrays import array_module

# The CDF integrates |Z_0| up to this, which leaves out a mass of 6e-14.
_REACH = 7.5


def _spread(delta: Array) -> Array:
    """Return sqrt(1 - delta^2), in the form that keeps its digits near delta = 1 or -1."""
    return jnp.sqrt((1 - delta) * (1 + delta))


def _skew(delta: Array) -> Array:
    """Return the skew parameter of the margin Z_j that has this delta."""
    return delta / _spread(delta)


def _score(u: Unit, delta: Array) -> Array:
    """Return the quantile at u of the margin Z_j that has this delta."""
    return skew_normal.quantile(u, _skew(delta))


class _Unfolded(NamedTuple):
    """The normal law of Z_1 given Z_2, with Z_0 in place of |Z_0|."""

    rho: Array  # cor(Z_1, Z_2)
    scale: Array  # sd(Z_1 | Z_2)
    atanh_partial: Array  # atanh cor(Z_1, Z_0 | Z_2)


def _unfolded(params: Params) -> _Unfolded:
    psi, delta1, delta2 = params
    spread1 = _spread(delta1)
    spread2 = _spread(delta2)
    # Given Z_2, Z_1 has one part that it shares with Z_0, and an independent part of its own.
    shared = delta1 * spread2 - psi * spread1 * delta2
    own = spread1 * _spread(psi)
    return _Unfolded(
        rho=delta1 * delta2 + psi * spread1 * spread2,
        scale=jnp.hypot(shared, own),
        atanh_partial=jnp.arcsinh(shared / own),
    )


def _fold_score(y: Array, delta2: Array) -> Array:
    """Return the normal score of P(Z_0 > 0 | Z_2 = y), before folding."""
    return y * delta2 / _spread(delta2)


class SkewNormal(Family):
    """A family of either sign, exchangeable if delta1 = delta2 and Gaussian if both are 0."""

    name = "skew_normal"
    parameters = tuple(
        Parameter(name, box=(-0.999, 0.999), valid="(-1, 1)", below=-1, above=1)
        for name in ("psi", "delta1", "delta2")
    )
    rotations = (0,)
    positive_only = False
    contains = ("gaussian",)
    edge_log = -1e4
    costly = True
    cdf_error = 1e-11

    def transposed(self, params: Params, condition: ArrayLike) -> Params:
        psi, delta1, delta2 = params
        delta1, delta2 = select(condition, (delta2, delta1), (delta1, delta2))
        return psi, delta1, delta2

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Integrate Phi_2(a - skew1 t, b - skew2 t; psi) over the law of t = |Z_0|."""
        psi, delta1, delta2 = params
        a = _score(u, delta1) / _spread(delta1)
        b = _score(v, delta2) / _spread(delta2)
        skew1 = _skew(delta1)
        skew2 = _skew(delta2)
        sign = jnp.sign(psi)

        def zero_of(intercept: Array, rate: Array) -> Array:
            return jnp.clip(intercept / jnp.where(rate == 0, 1, rate), 0, _REACH)

        # The integrand can turn sharply where either argument of Phi_2 is 0, and where the two
        # are of one size. The range is cut into panels at those points.
        turns = [
            zero_of(a, skew1),
            zero_of(b, skew2),
            zero_of(a - sign * b, skew1 - sign * skew2),
        ]
        edges = jnp.stack(jnp.broadcast_arrays(0, _REACH, *turns, psi * 0))
        # The integral does not depend on where it is cut, so the edges need no derivative.
        edges = jnp.sort(lax.stop_gradient(edges), axis=0)
        widths = jnp.diff(edges, axis=0)

        def all_panels(logit: Array) -> Array:
            t = edges[:-1] + widths * Unit.from_logit(logit).p
            log_joint = binormal.log_cdf(a - skew1 * t, b - skew2 * t, jnp.arctanh(psi))
            return 2 * jnp.sum(widths * jnp.exp(log_joint + normal.log_pdf(t)), axis=0)

        return integrate(all_panels, tanh_sinh(161), psi.dtype)

    def log_parts(self, params: Params, cuts: Unit, v: Unit) -> Parts:
        """Divide P(Z_1 in a tail, Z_0 > 0 | Z_2) by P(Z_0 > 0 | Z_2), both before folding."""
        _, delta1, delta2 = params
        unfolded = _unfolded(params)
        y = _score(v, delta2)
        fold = _fold_score(y, delta2)
        z = (_score(cuts, delta1) - unfolded.rho * y) / unfolded.scale
        log_positive = normal.log_cdf(fold)
        mean = jnp.tanh(unfolded.atanh_partial) * jnp.exp(normal.log_pdf(fold) - log_positive)
        # The tail away from the mean is the smaller one.
        is_left = z < mean
        sign = jnp.where(is_left, 1, -1).astype(z.dtype)
        log_joint = binormal.log_cdf(sign * z, fold, -sign * unfolded.atanh_partial)
        return log_parts_of_tails(log_joint - log_positive, is_left)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Divide the density of Z_1 given Z_2 by the density of Z_1."""
        _, delta1, delta2 = params
        unfolded = _unfolded(params)
        x = _score(u, delta1)
        y = _score(v, delta2)
        z = (x - unfolded.rho * y) / unfolded.scale
        # Folding multiplies the normal density by P(Z_0 > 0 | Z_1, Z_2) / P(Z_0 > 0 | Z_2).
        fold = _fold_score(y, delta2)
        partial = unfolded.atanh_partial
        fold_given_both = fold * jnp.cosh(partial) + z * jnp.sinh(partial)
        log_fold_factor = normal.log_cdf(fold_given_both) - normal.log_cdf(fold)
        log_conditional = normal.log_pdf(z) - log(unfolded.scale) + log_fold_factor
        return log_conditional - skew_normal.log_pdf(x, _skew(delta1))

    def tau(self, params: Params) -> Array:
        """Integrate the chance that two independent draws are concordant.

        Given D = (|Z_0| - |Z_0'|) / sqrt(2), the difference of the draws is bivariate normal. D
        has the density 4 phi(d) Phi(-|d|), and its sign does not matter.
        """
        psi, delta1, delta2 = params

        def concordance(logit: Array) -> Array:
            d = 6 * Unit.from_logit(logit).p
            a = d * delta1 / _spread(delta1)
            b = d * delta2 / _spread(delta2)
            s = jnp.arctanh(psi)
            same_side = jnp.exp(binormal.log_cdf(a, b, s)) + jnp.exp(binormal.log_cdf(-a, -b, s))
            # 48 is the density's 4, times 2 for the two signs, times 6 for the range of d.
            return 48 * jnp.exp(normal.log_pdf(d) + normal.log_cdf(-d)) * same_side

        return 2 * integrate(concordance, tanh_sinh(81), psi.dtype) - 1

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the Gaussian fit, and at many pairs of deltas with the same correlation."""
        xp = array_module(tau)
        (rho,) = fits["gaussian"]

        def with_skews(delta1: float, delta2: Array | float) -> Start:
            """Choose the psi that keeps the correlation of (Z_1, Z_2) at rho."""
            variance1 = 1 - 2 / np.pi * delta1 * delta1
            variance2 = 1 - 2 / np.pi * delta2 * delta2
            covariance = rho * xp.sqrt(variance1 * variance2)
            through_fold = delta1 * delta2 * (1 - 2 / np.pi)
            spreads = xp.sqrt((1 - delta1 * delta1) * (1 - delta2 * delta2))
            psi = (covariance - through_fold) / spreads
            return Start((xp.clip(psi, -0.99, 0.99), delta1, delta2))

        grid = [
            with_skews(delta1, delta2)
            for delta1 in (-0.8, 0.05, 0.8)
            for delta2 in (-0.8, -0.05, 0.8)
        ]
        strong_skews = [(0.95, 0.995), (0.995, 0.95), (0.98, 0.1), (0.75, 0.998), (0.998, 0.75)]
        near_edges = [
            with_skews(sign * delta1, sign * delta2 * xp.sign(rho))
            for sign in (-1, 1)
            for delta1, delta2 in strong_skews
        ]
        return [Start((rho, 0.0, 0.0)), *grid, *near_edges]
