"""The BB10 copula, C(u, v) = u v k^(-1/theta), with k = 1 - pi (1 - u^theta)(1 - v^theta).

The formulas also use m = 1 - pi (1 - u^theta), which is k at v = 0.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas.families.archimedean import archimedean_tau
from jaxcop.copulas.families.base import Effort, Family, Params, Rival, Start, TailDependence, Use
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import (
    at_most,
    expm1,
    log,
    log1mexp,
    log1p_times_exp,
    log1p_times_expm1,
    safe_exponent,
    softplus,
)
from jaxcop.numerics.types import Flags, Floats
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import array_module

# The least 1 - pi, other than 0, that a float can hold.
_LEAST_GAP = 2.0**-53


class _Terms(NamedTuple):
    """The terms that C and h share. Neither is negative, and they sum to theta log(v / C)."""

    log_m_over_power: Array  # log(m / u^theta)
    log_k_over_m: Array


def _terms(params: Params, u: Unit, v: Unit) -> _Terms:
    theta, pi = params
    x = -theta * u.log
    # m / u^theta = 1 + (1 - pi)(e^x - 1).
    log_m_over_power = log1p_times_expm1(1 - pi, x)
    # k / m = 1 + pi (1 - u^theta) v^theta / m.
    log_k_over_m = softplus(log(pi) + log1mexp(-x) + x - log_m_over_power + theta * v.log)
    return _Terms(log_m_over_power, log_k_over_m)


class BB10(Family):
    """A family that is Clayton at pi = 1, and tends to independence as pi falls to 0.

    It has tail dependence only at pi = 1.
    """

    name = "bb10"
    parameters = (
        Parameter("theta", box=(0.01, 100), valid="(0, inf)", below=0),
        # The copula feels 1 - pi on the scale of u^theta, so the pole is the next float after 1.
        Parameter("pi", box=(1e-10, 1), valid="(0, 1]", above=1 + 2**-52),
    )
    contains = ("clayton",)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        theta, _ = params
        terms = _terms(params, u, v)
        return jnp.exp(v.log - (terms.log_m_over_power + terms.log_k_over_m) / theta)

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use h = (C / v)(m / k)."""
        theta, _ = params
        terms = _terms(params, u, v)
        return -(terms.log_m_over_power + terms.log_k_over_m) * (1 / theta) - terms.log_k_over_m

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Use c = k^(-1/theta - 1) (r + 1 - pi), with r = pi (1 + theta) (u v)^theta / k."""
        theta, pi = params
        terms = _terms(params, u, v)
        log_k_over_power = terms.log_m_over_power + terms.log_k_over_m
        log_k = log_k_over_power + theta * u.log
        log_r = log(pi * (1 + theta)) + theta * v.log - log_k_over_power
        return -(1 + 1 / theta) * log_k + log_r + log1p_times_exp(1 - pi, -log_r)

    def tau(self, params: Params) -> Array:
        theta, pi = params

        def generator_ratio(t: Unit) -> Array:
            # The generator is log(1 + g), with g = (1 - pi)(t^-theta - 1).
            x = at_most(-theta * t.log, safe_exponent(theta))
            g = (1 - pi) * expm1(x)
            generator = log1p_times_expm1(1 - pi, -theta * t.log)
            # At pi = 1 both vanish, so their quotient comes from its series.
            small = g < 1e-5
            series = 1 - g / 2 + g * g / 3
            generator_over_g = jnp.where(small, series, generator / jnp.where(small, 1, g))
            return -t.p * expm1(-x) * (1 + g) * generator_over_g / theta

        return archimedean_tau(generator_ratio, theta)

    def tail_dependence(self, params: Params) -> TailDependence:
        theta, pi = params
        return TailDependence(lower=jnp.where(pi == 1, 2 ** (-1 / theta), 0), upper=0.0)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Start at the Clayton fit, at two larger thetas, and at points spread over the box."""
        (clayton,) = fits["clayton"]
        moderate_theta = 1 + 1.2 * clayton
        large_theta = 5 + 3 * clayton
        return [
            Start((clayton, 1.0), Use.ANCHOR),
            Start((clayton, 1 - 1e-5), Use.ANCHOR),
            Start((moderate_theta, 1 - (1 - tau) ** (1.5 * moderate_theta**0.7))),
            Start((large_theta, 1 - (1 - tau) ** (0.5 * large_theta))),
            Start((100.0, 0.98), Use.AWKWARD),
            Start((100.0, 1 - 1e-8), Use.AWKWARD),
            Start((0.1, 1 - 1e-5), Use.AWKWARD),
            Start((clayton, 0.3), Use.AWKWARD),
            Start((large_theta, 0.8), Use.AWKWARD),
            # Each cutpoint can make a local optimum on the way to Clayton, at pi = 1.
            Start((clayton, 1 - 3e-5), Use.AWKWARD_STRONG),
            Start((clayton, 1 - 1e-8), Use.AWKWARD_STRONG),
            Start((clayton, 1 - 1e-13), Use.AWKWARD_STRONG),
        ]

    def rivals(self, best: Params, effort: Effort) -> list[Rival]:
        """Try the floats next to pi, distant basins, and the neighbourhood."""
        xp = array_module(best)
        theta, pi = best
        hard, doubtful = effort
        gap = xp.maximum(1 - pi, _LEAST_GAP)

        def along_valley(new_gap: Array | float) -> tuple[Array, ArrayLike]:
            """Keep the u at which u^theta = 1 - pi, below which the dependence fades."""
            return theta * xp.log(new_gap) / xp.log(xp.minimum(gap, 0.5)), 1 - new_gap

        distant = [
            # A step back from Clayton.
            Rival((theta, 1 - 3e-5), (gap < 1e-7) & (doubtful | (theta > 5))),
            # Dependence in the upper corner alone.
            Rival((100.0, xp.clip(pi, 0.01, 0.98)), doubtful | (pi < 0.01)),
            Rival((25.0, 0.93), doubtful),
            Rival((xp.minimum(0.3 * theta, 2), 1 - gap / 4), doubtful),
            Rival((theta, 1 - gap**0.4), hard),
        ]
        # The solver cannot follow a curved valley in steps as long as the gaps between these floats.
        few_floats = (pi < 1) & (gap < 1e-14)
        next_floats = [gap + _LEAST_GAP, xp.maximum(gap - _LEAST_GAP, _LEAST_GAP)]
        # Otherwise no u that matters has a small enough u^theta to feel the last float before 1.
        at_end = (gap < 1e-12) & ((theta > 5) | (pi < 1))
        floats = [Rival(along_valley(new_gap), few_floats) for new_gap in next_floats]
        floats.append(Rival(along_valley(_LEAST_GAP), at_end))
        last_float = [Rival((share * theta, 1 - _LEAST_GAP), at_end) for share in (0.95, 0.9, 0.85)]
        neighbours = [
            Rival((2.5 * theta, 1 - gap**2), doubtful),
            Rival((0.75 * theta, pi), hard),
            Rival((1.35 * theta, pi), hard),
        ]
        nearest = jax.tree.map(partial(xp.where, at_end), last_float, neighbours)
        return [*distant, *floats, *nearest]

    def may_hide_a_ridge(self, best: Sequence[Floats]) -> Flags:
        theta, pi = best
        # The dependence then fades abruptly, at a u that may lie between the nodes.
        return (theta > 8) & (pi > 1 - 1e-5) & (pi < 1)
