"""A parameter of a family: its range, and the coordinate in which the solver moves it."""

from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import numpy as np
from jax import Array

from jaxcop.numerics.types import Flags, Floats

Values = TypeVar("Values", float, Floats, Array)


@dataclass(frozen=True)
class Parameter:
    """One parameter of a copula family.

    The solver does not move the parameter x itself, but a search coordinate s in which the
    likelihood is nearer to a parabola. Two optional poles, `below` and `above`, define it:

        both poles      s = log(x - below) - log(above - x)
        only `below`    s = log(x - below)
        only `above`    s = -log(above - x)
        neither         s = asinh(x / 2)

    The poles lie outside the box, so s is finite on each bound and a fit can end there.

    Attributes:
        name: The name in messages and results.
        box: The least and the greatest value that a fit may return.
        valid: The range in which the family is a copula, written as an interval such as "(0, 1]".
        below: The pole below the box, if there is one.
        above: The pole above the box, if there is one.
    """

    name: str
    box: tuple[float, float]
    valid: str
    below: float | None = None
    above: float | None = None

    def admits(self, x: Floats | float) -> Flags:
        """Return whether each x lies in the valid range. NaN does not."""
        low, high = (float(end) for end in self.valid[1:-1].split(","))
        passes_low = x >= low if self.valid.startswith("[") else x > low
        passes_high = x <= high if self.valid.endswith("]") else x < high
        return np.logical_and(passes_low, passes_high)

    def needs_float64(self, x: Floats) -> Flags:
        """Return where float32 is too coarse to evaluate the family at x."""
        low, _ = self.box
        # Near a limit at 0, the derivative in the parameter cancels.
        near_zero_limit = (x < 0.01) & (0 < low < 0.01)
        if self.above is None:
            return near_zero_limit
        # Near the upper pole, rounding x loses its distance from the pole.
        return near_zero_limit | (x > self.above - 1e-3)

    def to_search(self, x: Values, xp: ModuleType = np) -> Values:
        """Return the search coordinate of x. `xp` is `numpy` or `jax.numpy`."""
        if self.below is not None and self.above is not None:
            return xp.log(x - self.below) - xp.log(self.above - x)
        if self.below is not None:
            return xp.log(x - self.below)
        if self.above is not None:
            return -xp.log(self.above - x)
        return xp.arcsinh(x / 2)

    def from_search(self, s: Values, xp: ModuleType = np) -> Values:
        """Return the parameter at the search coordinate s. `xp` is `numpy` or `jax.numpy`."""
        if self.below is not None and self.above is not None:
            return self.above - (self.above - self.below) / (1 + xp.exp(s))
        if self.below is not None:
            return self.below + xp.exp(s)
        if self.above is not None:
            return self.above - xp.exp(-s)
        return 2 * xp.sinh(s)

    def slope(self, x: Floats) -> Floats:
        """Return dx / ds, the derivative of the parameter in its search coordinate, at x."""
        gaps = [np.abs(x - pole) for pole in (self.below, self.above) if pole is not None]
        if not gaps:
            return np.sqrt(4 + x * x)
        return 1 / np.sum([1 / gap for gap in gaps], axis=0)
