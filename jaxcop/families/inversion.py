"""The parameter of a one-parameter family that has a given Kendall's tau."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.families.base import Family
from jaxcop.families.parameter import Parameter
from jaxcop.families.rotation import rotate
from jaxcop.numerics.roots import find_root
from jaxcop.runtime.arrays import nan_unless
from jaxcop.runtime.kernels import traceable

# How far the search may pass each end of the box, in the search coordinate.
_OVERSHOOT = 5


def _bracket_end(parameter: Parameter, bound: float, overshoot: float) -> float:
    """Return a bound's search coordinate, moved by `overshoot` if the family is valid there."""
    end = float(parameter.coordinate.to_search(bound, np))
    if parameter.admits(float(parameter.coordinate.from_search(end + overshoot, np))):
        return end + overshoot
    return end


@traceable(static=2)
def invert_tau(family: Family, rotation: int, tau: Array) -> Array:
    """Find the parameter at which the rotated family has this tau, by a root search. Out of reach it is NaN."""
    (parameter,) = family.parameters
    least, greatest = parameter.box
    low = _bracket_end(parameter, least, -_OVERSHOOT)
    high = _bracket_end(parameter, greatest, _OVERSHOOT)
    # The root finder needs an increasing function, and after a quarter turn tau decreases.
    sign = -1 if rotation in (90, 270) else 1

    def miss(s: Array) -> Array:
        copula = rotate(family, (parameter.coordinate.from_search(s),), rotation)
        return sign * (copula.tau() - tau)

    root = find_root(miss, jnp.zeros_like(tau), low, high)
    value = parameter.coordinate.from_search(root)
    # At the lower end, rounding could take the value just outside the valid range.
    value = jnp.where(root <= low, jnp.maximum(value, least), value)
    tolerance = max(1e-6, 1e3 * float(jnp.finfo(tau.dtype).eps))
    return nan_unless(jnp.abs(miss(root)) < tolerance, value)
