"""The splines along one side of the unit square, and the patterns in which they may be weighted."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.place import Place
from jaxcop.copulas.scores import normal_cdf
from jaxcop.numerics.quadrature import legendre
from jaxcop.numerics.types import Floats
from jaxcop.pairs.spline.basis import cardinal_splines, modes
from jaxcop.runtime.arrays import FloatArray, array_module

# The knots of a smooth side. They resolve a correlation of up to 0.99.
_SCORES = np.linspace(-3.25, 3.25, 30)
_BENDS = 4
_BEND_REACH = 2.5
# So many of a nominal column's commonest levels have an effect of their own.
_MOST_EFFECTS = 30


class Basis(NamedTuple):
    """Functions on (0, 1) that sum to 1. Each hands over to the next along a straight ramp.

    Ramps that meet make linear B-splines, and ramps of no length make the indicators of levels.
    """

    starts: Float[np.ndarray, "ramps"]
    ends: Float[np.ndarray, "ramps"]

    @property
    def masses(self) -> Float[np.ndarray, "functions"]:
        """The integral of each function."""
        return array_module(self).diff((self.starts + self.ends) / 2, prepend=0, append=1)

    def means(self, lower: FloatArray, upper: FloatArray) -> Float[np.ndarray, "*places functions"]:
        """The mean of each function over each interval, or its value at each point."""
        xp = array_module((self, lower, upper))
        lower, upper = lower[..., None], upper[..., None]
        length = self.ends - self.starts
        slope = xp.where(length > 0, 1 / xp.where(length > 0, length, 1), 0)
        low, high = (xp.clip(end, self.starts, self.ends) for end in (lower, upper))
        height = ((low + high) / 2 - self.starts) * slope
        area = (high - low) * height + xp.maximum(upper - self.ends, 0)
        straddling = area / xp.where(upper > lower, upper - lower, 1)
        risen = xp.where(lower >= self.ends, 1, xp.where(upper > lower, straddling, height))
        return xp.maximum(-xp.diff(risen, prepend=1, append=0), 0)

    def precedence(self) -> Float[np.ndarray, "functions functions"]:
        """P(A > B) - P(A < B), for independent A and B whose densities are two of the functions."""
        breaks = np.unique([0, *self.starts, *self.ends, 1])
        # Between breaks the integrand is a cubic.
        nodes, weights = legendre(2)
        gaps = np.diff(breaks)[:, None]
        points = (breaks[:-1, None] + gaps * nodes).ravel()
        density = self.means(points, points) / self.masses
        cdf = points[:, None] * self.means(0 * points, points) / self.masses
        return 2 * (density.T * (gaps * weights).ravel()) @ cdf - 1


class Side(NamedTuple):
    """A basis, and the patterns over its functions of which the log density is made.

    A smooth side's first pattern is the normal score, and the others are ever smaller bends of it.
    """

    basis: Basis
    patterns: Float[np.ndarray, "functions patterns"]
    nominal: bool

    def means(self, place: Place) -> Float[np.ndarray, "rows functions"]:
        return self.basis.means(place.lower, place.upper)


@cache
def smooth_side() -> Side:
    knots = np.concatenate([[0], normal_cdf(_SCORES[1:-1]), [1]])
    basis = Basis(knots[:-1], knots[1:])
    # Few rows can show a bend in the tails, so there it levels off.
    squeezed = _BEND_REACH * np.tanh(_SCORES / _BEND_REACH)
    bends = cardinal_splines(squeezed) @ modes().at_knots[:, 1 : _BENDS + 1]
    patterns = np.column_stack([_SCORES, bends])
    patterns -= basis.masses @ patterns
    patterns[:, 1:] /= np.sqrt(basis.masses @ patterns[:, 1] ** 2)
    return Side(basis, patterns, nominal=False)


def nominal_side(cutpoints: Floats) -> Side:
    """Each level has an effect of its own, whatever the order. `cutpoints` run from 0 to 1."""
    shares = np.diff(cutpoints)
    commonest = np.sort(np.argsort(-shares, kind="stable")[:_MOST_EFFECTS])
    patterns = (np.eye(len(shares)) - shares)[:, commonest]
    return Side(Basis(cutpoints[1:-1], cutpoints[1:-1]), patterns, nominal=True)
