"""What a copula family must state, and the generic formulas that follow from it.

A copula C(u, v) is the joint CDF of two uniform variables U and V. Its h-function is
h(u | v) = dC/dv = P(U <= u | V = v). The probability of an interval of U given V = v is a difference
of two values of h, and is what fits and projections add up.
"""

import enum
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import NOTHING, at_least, log, tiny
from jaxcop.numerics.quadrature import integrate, tanh_sinh
from jaxcop.numerics.roots import find_root
from jaxcop.numerics.types import Flags, Floats
from jaxcop.numerics.unit import Parts, Unit, log_parts_of_cdf, select

# One array for each parameter of a family, in the order of `Family.parameters`.
Params: TypeAlias = tuple[Array, ...]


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


class Rival(NamedTuple):
    """A further start, chosen by the best optimum so far, and tried only where `when` holds."""

    params: tuple[ArrayLike, ...]
    when: ArrayLike


class Effort(NamedTuple):
    """Which fits are worth more rivals. On the rows of a sample they would cost too much."""

    hard_model: Array  # one with many categories, or a rare one
    doubtful_fit: Array  # any fit of such a model, or a poor fit of another


class TailDependence(NamedTuple):
    """The coefficients of tail dependence at two opposite corners of the unit square.

    Each is the limit, as t falls to 0, of the mass in the corner's square of side t, divided by t.
    """

    lower: ArrayLike  # at the corner where u = 0
    upper: ArrayLike  # at the corner where u = 1


class Family:
    """A parametric family of copulas, before any rotation.

    A subclass gives `name`, `parameters`, `cdf`, `starts`, and `log_h`. The other methods have
    generic formulas, which it overrides where it knows better ones. It may give `log_parts` and
    `logpdf` in place of `log_h`. The parameters and the points all broadcast elementwise.

    Attributes:
        name: The name that users write.
        parameters: The description of each parameter.
        rotations: The rotations, in degrees, that give distinct families.
        positive_only: True if negative dependence needs a rotation, and False if the parameters
            cover both signs.
        contains: The names of the families that lie in this one's box or at its limit. They are
            nested in it and fitted first, and their fits are handed to `starts`.
        edge_log: The log v that stands for v = 0 as the condition of an h-function. It is far
            out by default, because some limits are reached only slowly.
        largest_score: The solver holds each derivative of a log cell within this size.
        costly: True if each value of h takes a quadrature.
        cdf_error: The absolute error of `cdf`, if it is more than rounding.
        holds_any_tail: True if the formulas hold even for probabilities that a float cannot.
    """

    name: str
    parameters: tuple[Parameter, ...] = ()
    rotations: tuple[int, ...] = (0, 90, 180, 270)
    positive_only: bool = True
    contains: ClassVar[tuple[str, ...]] = ()
    edge_log: float = -1e16
    largest_score: float = math.inf
    costly: bool = False
    cdf_error: float = 0.0
    holds_any_tail: bool = False

    def __init_subclass__(cls) -> None:
        # A family can then stand beside its parameters in a pytree.
        jax.tree_util.register_static(cls)

    def __repr__(self) -> str:
        return f"<{self.name} family>"

    def __eq__(self, other: object) -> bool:
        """Compare by `repr`, so that a family pickled to a worker finds its compiled kernels."""
        return repr(self) == repr(other)

    def __lt__(self, other: "Family") -> bool:
        """JAX sorts the keys of a dict."""
        return self.name < other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Return C(u, v)."""
        raise NotImplementedError

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        """Return log P(U <= u | V = v).

        The result must have a small relative error even where it is near 0, because 1 - h is
        recovered from it there. So write it as a sum of terms of one sign, not as a difference.
        """
        raise NotImplementedError

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Return the points from which to search for the best parameters.

        The arguments may be NumPy's or traced, so take any function from `array_module(tau)`. The number
        of starts and their uses must not depend on the arguments' values.

        Args:
            tau: A rough value of Kendall's tau, with any rotation undone. It is positive for a
                family that is `positive_only`.
            fits: The fitted parameters of each family in `contains`, each of the shape of `tau`.
        """
        raise NotImplementedError

    def rivals(self, best: Params, effort: Effort) -> list[Rival]:
        """Return the points from which a better optimum than `best`, which `starts` led to, may be found.

        They are descended from on an accurate table, so they also find what a short one cannot show.
        """
        return []

    def may_hide_a_ridge(self, best: Sequence[Floats]) -> Flags | bool:
        """Return where a better optimum than `best` may be too sharp for the rule of the search to show."""
        return False

    def admits(self, params: Params) -> Array:
        """Return where every parameter lies in its valid range."""
        flags = map(Parameter.admits, self.parameters, params)
        return functools.reduce(jnp.logical_and, flags, jnp.array(True))

    def least_log_tail(self, params: Params, like: Array) -> ArrayLike:
        """Return the log of the least distance from 0 or 1 at which the formulas hold in this precision."""
        return NOTHING if self.holds_any_tail else math.log(tiny(like))

    def log_floors(self, like: Array) -> tuple[float, ...]:
        """Return the values at which `log_parts` holds a log that it cannot compute in this precision."""
        # Where 1 - h underflows, `log_difference` stops here.
        return (math.log(tiny(like)),)

    def transposed(self, params: Params, condition: ArrayLike) -> Params:
        """Return the parameters of the copula of (V, U) where `condition` holds.

        The default suits an exchangeable family, in which C(u, v) = C(v, u).
        """
        return params

    def log_parts(self, params: Params, cuts: Unit, v: Unit) -> Parts:
        """Return the log probabilities, given V = v, that U is below, between and above two cuts.

        The cuts lie along a first axis of length 2, so what depends on v alone is computed once.
        """
        return log_parts_of_cdf(self.log_h(params, cuts, v))

    def log_tails(self, params: Params, u: Unit, v: Unit) -> tuple[Array, Array]:
        """Return log P(U <= u | V = v) and log P(U > u | V = v)."""
        rank = max(map(jnp.ndim, jax.tree.leaves((params, u, v))))
        cuts = Unit(*(jnp.stack([field, field]) for field in u)).before(rank)
        below, _, above = self.log_parts(params, cuts, v)
        return below, above

    def logpdf(self, params: Params, u: Unit, v: Unit) -> Array:
        """Return the log density, log dh/du, by differentiating `log_h` in the logit of u."""
        # With the smaller argument first, 1 - h is large and its slope cannot underflow.
        swap = u.score > v.score
        u, v = select(swap, (v, u), (u, v))
        params = self.transposed(params, swap)
        # These are the derivatives of u's fields in its logit. `log_h` must not use the score.
        by_logit = Unit(log=u.q, log1m=-u.p, score=jnp.zeros_like(u.score))
        log_h, slope = jax.jvp(lambda point: self.log_h(params, point, v), (u,), (by_logit,))
        return log_h + log(at_least(slope, tiny(slope))) - u.log - u.log1m

    def hinv(self, params: Params, p: Unit, v: Unit) -> Unit:
        """Return the u with P(U <= u | V = v) = p, by a root search in the logit of u."""
        # The smaller tail is matched: the mass below u if p < 1/2, and the mass above it if not.
        below_half = p.log < p.log1m

        def miss(logit: Array) -> Array:
            below, above = self.log_tails(params, Unit.from_logit(logit), v)
            return jnp.where(below_half, below - p.log, p.log1m - above)

        # The search starts at u = v, and its bracket is about the range of `Unit.from_probability`.
        start, *_ = jnp.broadcast_arrays(v.log - v.log1m, p.log, *params)
        reach = -0.97 * np.log(tiny(start)).item()
        return Unit.from_logit(find_root(miss, start, -reach, 0.3 * reach))

    def tau(self, params: Params) -> Array:
        """Return Kendall's tau, which is 4 E C(U, V) - 1."""
        return 4 * self._expectation(params, lambda u, v: self.cdf(params, u, v)) - 1

    def spearman(self, params: Params) -> Array:
        """Return Spearman's rho, which is 12 E UV - 3."""
        return 12 * self._expectation(params, lambda u, v: u.p * v.p) - 3

    def tail_dependence(self, params: Params) -> TailDependence:
        """Return the coefficients at the corners (0, 0) and (1, 1)."""
        return TailDependence(lower=0.0, upper=0.0)

    def counter_tail_dependence(self, params: Params) -> TailDependence:
        """Return the coefficients at (0, 1) and (1, 0), which a quarter turn brings into use."""
        return TailDependence(lower=0.0, upper=0.0)

    def _expectation(self, params: Params, function: Callable[[Unit, Unit], Array]) -> Array:
        """Return E function(U, V) by quadrature.

        The integral runs over independent uniforms p and v, with u = hinv(p, v). In those
        variables the integrand has no ridge, however strong the dependence.
        """
        dtype = params[0].dtype
        rule = tanh_sinh(81)

        def given_v(v_logit: Array) -> Array:
            v = Unit.from_logit(v_logit)

            def at_p(p_logit: Array) -> Array:
                u = self.hinv(params, Unit.from_logit(p_logit), v)
                return function(u, v)

            return integrate(at_p, rule, dtype)

        return integrate(given_v, rule, dtype)
