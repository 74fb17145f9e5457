"""A parameter of a family: its range, and the coordinate in which the solver moves it."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.numerics.types import AnyArray, Flags, Floats
from jaxcop.runtime.arrays import FloatArray, array_module

# An unconstrained number this far outside the box stands for its bound.
_FARTHEST = 36


class Coordinate(NamedTuple):
    """The scale on which the solver moves a parameter.

    The solver does not move the parameter x itself, but a search coordinate s in which the
    likelihood is nearer to a parabola. Two optional poles, `below` and `above`, define it:

        both poles      s = log(x - below) - log(above - x)
        only `below`    s = log(x - below)
        only `above`    s = -log(above - x)
        neither         s = asinh(x / 2)

    The poles lie outside the box, so s is finite on each bound and a fit can end there.

    The poles are data, not branches, so that one compiled solver serves every family. In the
    methods, `xp` is `jax.numpy`, or `numpy` for numbers on the host.
    """

    has_below: ArrayLike
    has_above: ArrayLike
    below: ArrayLike
    above: ArrayLike

    def to_search(self, x: ArrayLike, xp: ModuleType = jnp) -> Array:
        """Return the search coordinate of x."""
        # With no pole, asinh(x / 2) is the log of this ratio or of its inverse.
        ratio = xp.abs(x) / 2 + xp.sqrt(1 + xp.square(x) / 4)
        has_pole = xp.logical_or(self.has_below, self.has_above)
        top = xp.where(self.has_below, xp.subtract(x, self.below), 1)
        bottom = xp.where(self.has_above, xp.subtract(self.above, x), 1)
        return xp.log(xp.where(has_pole, top / bottom, ratio)) * xp.where(has_pole, 1, xp.sign(x))

    def from_search(self, s: ArrayLike, xp: ModuleType = jnp) -> Array:
        """Return the parameter at the search coordinate s."""
        grown = xp.exp(s)
        gap = xp.where(self.has_below, xp.subtract(self.above, self.below) / (1 + grown), 1 / grown)
        unbounded = xp.where(self.has_below, self.below + grown, grown - 1 / grown)
        return xp.where(self.has_above, self.above - gap, unbounded)

    def slope(self, x: AnyArray, xp: ModuleType = jnp) -> Array:
        """Return dx / ds, the derivative of the parameter in its search coordinate, at x."""
        pull = xp.where(self.has_below, 1 / (x - self.below), 0)
        pull += xp.where(self.has_above, 1 / (self.above - x), 0)
        has_pole = xp.logical_or(self.has_below, self.has_above)
        return xp.where(has_pole, 1 / pull, xp.sqrt(4 + x * x))


@dataclass(frozen=True)
class Parameter:
    """One parameter of a copula family.

    Attributes:
        name: The name in messages and results.
        box: The least and the greatest value that a fit may return.
        valid: The range in which the family is a copula, written as an interval such as "(0, 1]".
        below: The pole of its Coordinate below the box, if there is one.
        above: The pole above the box, if there is one.
    """

    name: str
    box: tuple[float, float]
    valid: str
    below: float | None = None
    above: float | None = None

    @property
    def _valid_ends(self) -> list[float]:
        return [float(end) for end in self.valid[1:-1].split(",")]

    def admits(self, x: Floats | Array | float) -> Flags | Array | bool:
        """Return whether each x lies in the valid range. NaN does not."""
        low, high = self._valid_ends
        passes_low = x >= low if self.valid.startswith("[") else x > low
        passes_high = x <= high if self.valid.endswith("]") else x < high
        return passes_low & passes_high

    def is_in_box(self, x: FloatArray) -> FloatArray:
        # A bound may have been rounded to the precision of x.
        least, most = np.array(self.box, x.dtype)
        return (x >= least) & (x <= most)

    @property
    def search_ends(self) -> list[float]:
        """The search coordinates of the box."""
        return [float(self.coordinate.to_search(end, np)) for end in self.box]

    def from_unconstrained(self, eta: FloatArray) -> FloatArray:
        """Map the line onto the box. Well inside it, eta is the search coordinate."""
        xp = array_module(eta)
        low, high = self.search_ends
        # Farther out nothing changes but the rounding.
        held = xp.clip(eta, low - _FARTHEST, high + _FARTHEST)
        s = low + xp.logaddexp(0, held - low) - xp.logaddexp(0, held - high)
        return xp.clip(self.coordinate.from_search(s, xp), *self.box)

    def to_unconstrained(self, x: FloatArray) -> FloatArray:
        """Undo `from_unconstrained`. Outside the box it is NaN."""
        xp = array_module(x)
        low, high = self.search_ends
        s = self.coordinate.to_search(x, xp)
        past_low, short_of_high = (
            xp.maximum(gap, math.exp(-_FARTHEST)) for gap in (s - low, high - s)
        )
        eta = low + xp.log(xp.expm1(past_low)) - xp.log(-xp.expm1(-short_of_high))
        return xp.where(self.is_in_box(x), eta, np.nan)

    def text(self, value: float, digits: int = 4) -> str:
        """Write a value, with more digits if it would otherwise read as a bound that it is not on."""
        limits = [*self.box, *self._valid_ends]
        for shown in range(digits, 18):
            text = f"{value:.{shown}g}"
            if all(float(text) != limit or value == limit for limit in limits):
                break
        return text

    @property
    def _has_zero_limit(self) -> bool:
        low, _ = self.box
        return 0 < low < 0.01

    @property
    def may_need_float64(self) -> bool:
        """Whether `needs_float64` holds anywhere in the box."""
        return self._has_zero_limit or self.above is not None

    def needs_float64(self, x: Array) -> Array:
        """Return where float32 is too coarse to evaluate the family at x."""
        # Near a limit at 0, the derivative in the parameter cancels.
        near_zero_limit = (x < 0.01) & self._has_zero_limit
        if self.above is None:
            return near_zero_limit
        # Near the upper pole, rounding x loses its distance from the pole.
        return near_zero_limit | (x > self.above - 1e-3)

    @property
    def coordinate(self) -> Coordinate:
        return Coordinate(
            self.below is not None, self.above is not None, self.below or 0.0, self.above or 0.0
        )
