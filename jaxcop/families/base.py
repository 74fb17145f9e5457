"""What a family must state, and the generic formulas that follow from it."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.numerics.logspace import at_least, log, log_difference, tiny
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.roots import find_root
from jaxcop.numerics.unit import Interval, Unit, select

Params = tuple[Array, ...]


class Use(enum.Enum):
    """When the search descends from a start.

    A table is the data or the model being fitted. It is awkward if it is likely to have several
    local optima: a small sample, many categories, a rare one, or very weak or strong dependence.
    """

    ALWAYS = enum.auto()
    # The start sits at the flat end of a coordinate, which a descent is slow to leave. It is only
    # evaluated, and is descended from only if no other start does better.
    ANCHOR = enum.auto()
    # Only for awkward tables.
    AWKWARD = enum.auto()
    # Only for awkward tables whose dependence is not weak.
    AWKWARD_STRONG = enum.auto()


class Start(NamedTuple):
    """A point from which to search, with one number or array for each parameter.

    It may lie outside the search box. The search moves it onto the box.
    """

    params: tuple[ArrayLike, ...]
    use: Use = Use.ALWAYS


@dataclass(frozen=True)
class Parameter:
    """A parameter's search box, its valid range, and the coordinate that the solver moves in.

    The coordinate is log(x - below) - log(above - x), less the terms whose pole is None. Poles
    lie outside the box, so nothing saturates at a bound. With no pole it is asinh(x / 2).
    """

    name: str
    box: tuple[float, float]
    valid: str
    below: float | None = None
    above: float | None = None

    def admits(self, x: np.ndarray) -> np.ndarray:
        """Whether x is in `valid`, an interval written as "(0, 1]"."""
        low, high = (float(end) for end in self.valid[1:-1].split(","))
        return (x >= low if self.valid[0] == "[" else x > low) & (
            x <= high if self.valid[-1] == "]" else x < high
        )

    def needs_float64(self, x: np.ndarray) -> np.ndarray:
        """Near a limit at 0, where the score cancels, or so near the upper pole that float32 blurs x."""
        vanishing = (x < 0.01) & (0 < self.box[0] < 0.01)
        return vanishing | (self.above is not None and x > self.above - 1e-3)

    def to_search(self, x: Any, xp: Any = np) -> Any:
        if self.below is None:
            return xp.arcsinh(x / 2) if self.above is None else -xp.log(self.above - x)
        return xp.log(x - self.below) - (0 if self.above is None else xp.log(self.above - x))

    def from_search(self, s: Any, xp: Any = np) -> Any:
        if self.below is None:
            return 2 * xp.sinh(s) if self.above is None else self.above - xp.exp(-s)
        if self.above is None:
            return self.below + xp.exp(s)
        return self.above - (self.above - self.below) / (1 + xp.exp(s))

    def slope(self, x: np.ndarray) -> Any:
        """dx / ds at x."""
        poles = [np.abs(x - pole) for pole in (self.below, self.above) if pole is not None]
        return 1 / sum(1 / gap for gap in poles) if poles else np.sqrt(4 + x * x)


class Family:
    """A copula family, unrotated. A subclass gives `cdf`, and `log_h` or `log_cell`.

    Parameters arrive as a tuple of arrays, and everything broadcasts elementwise.
    """

    name: str
    parameters: tuple[Parameter, ...] = ()
    # The rotations that give distinct families.
    rotations: tuple[int, ...] = (0, 90, 180, 270)
    # False where one rotation covers both signs of dependence.
    positive_only = True
    # Families in the box or at its limit. Their fits are handed to `starts`.
    contains: ClassVar[tuple[str, ...]] = ()
    # The log v that stands for v = 0 in an h-function. Some limits are reached only slowly.
    edge_log = -1e16

    def __repr__(self) -> str:
        return f"<{self.name} family>"

    def __eq__(self, other: object) -> bool:
        """A family that went through pickle, to a worker, must find its compiled kernels there."""
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.name)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        raise NotImplementedError

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """log dC/dv, accurate relative to itself: near 0 it then carries 1 - h as well."""
        raise NotImplementedError

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Return the points from which to search for the best parameters.

        Write it in jax.numpy, since the arguments may be traced. The number of starts and their
        uses must not depend on the arguments' values.

        Args:
            tau: A rough value of Kendall's tau, with any rotation undone. It is positive for a
                family that is `positive_only`.
            fits: The fitted parameters of each family in `contains`, each of the shape of `tau`.
        """
        raise NotImplementedError

    def transposed(self, params: Params, condition: Array) -> Params:
        """The parameters of C(v, u) where `condition` holds."""
        return params

    def log_cell(self, params: Params, cell: Interval, v: Unit) -> Array:
        """log P(U in cell | V = v)."""
        upper = jnp.where(cell.to_one, 0, self.log_h(params, cell.upper, v))
        return log_difference(upper, self.log_h(params, cell.lower, v), cell.from_zero)

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        # With the smaller argument first, 1 - h is large and its slope cannot underflow.
        swap = u.score > v.score
        u, v = select(swap, (v, u), (u, v))
        params = self.transposed(params, swap)
        by_logit = Unit(u.q, -u.p, jnp.zeros_like(u.score))
        value, slope = jax.jvp(lambda w: self.log_h(params, w, v), (u,), (by_logit,))
        return value + log(at_least(slope, tiny(slope))) - u.log - u.log1m

    def hinv(self, params: Params, p: Unit, v: Unit) -> Unit:
        """The u with P(U <= u | V = v) = p."""
        low = p.log < p.log1m

        def miss(logit: Array) -> Array:
            u = Unit.from_logit(logit)
            mass = self.log_cell(params, Interval(u, u, low, ~low), v)
            return jnp.where(low, mass - p.log, p.log1m - mass)

        start = jnp.broadcast_arrays(v.log - v.log1m, p.log, *params)[0]
        reach = -0.97 * np.log(tiny(start)).item()
        return Unit.from_logit(find_root(miss, start, -reach, 0.3 * reach))

    def tau(self, params: Params) -> Array:
        return 4 * self._expect(params, lambda u, v: self.cdf(params, u, v)) - 1

    def spearman(self, params: Params) -> Array:
        return 12 * self._expect(params, lambda u, v: u.p * v.p) - 3

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        """The lower and the upper coefficient."""
        return 0.0, 0.0

    def counter_tail_dependence(self, params: Params) -> tuple[Any, Any]:
        """The coefficients of the corners (0, 1) and (1, 0), which a quarter turn brings round."""
        return 0.0, 0.0

    def _expect(self, params: Params, function: Any) -> Array:
        """E function(U, V), over (p, v) with u = hinv(p, v), where the integrand has no ridge."""
        dtype, rule = params[0].dtype, tanh_sinh(81)

        def given(v: Unit) -> Array:
            return integrate(
                lambda t: function(self.hinv(params, Unit.from_logit(t), v), v), rule, dtype
            )

        return integrate(lambda t: given(Unit.from_logit(t)), rule, dtype)


def archimedean_tau(generator_ratio: Any, like: Array) -> Array:
    """1 - 4 int_0^1 generator_ratio(t) dt, where the ratio is -phi / phi' of the generator."""
    return 1 - 4 * integrate(
        lambda logit: generator_ratio(Unit.from_logit(logit)), tanh_sinh(241), like.dtype
    )
