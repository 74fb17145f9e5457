"""Points and intervals of (0, 1), held so that both tails keep their digits.

A float cannot tell 1 - 1e-20 from 1, and copulas differ most in their corners. So the families
take each probability as a `Unit`, and the range of an ordinal category as an `Interval`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxcop.numerics import normal
from jaxcop.numerics.logspace import at_least, log, log1p, log_complement, log_difference, softplus

Tree = TypeVar("Tree")


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


class Unit(NamedTuple):
    """An array of probabilities p in (0, 1), in three forms.

    Attributes:
        log: log p.
        log1m: log(1 - p).
        score: The normal score of p, which is its standard normal quantile.
    """

    log: Array
    log1m: Array
    score: Array

    @staticmethod
    def from_logs(log_p: Array, log1m_p: Array) -> "Unit":
        """Build from log p and log(1 - p). The score comes from the smaller tail."""
        below_half = log_p < log1m_p
        score = normal.lower_quantile(jnp.where(below_half, log_p, log1m_p))
        return Unit(log_p, log1m_p, jnp.where(below_half, score, -score))

    @staticmethod
    def from_probability(p: Array) -> "Unit":
        """Build from p in [0, 1].

        Exactly 0 and 1 are moved just inside, by about 1e-92 in float64, where every family's
        formulas are finite.
        """
        smallest = float(jnp.finfo(p.dtype).tiny)
        inset = smallest**0.3
        q = at_least(1 - p, inset)
        p = jnp.where(p == 0, inset, at_least(p, smallest**0.97))
        # Both logs are taken from the smaller of p and q. The unused side is given 0.5.
        below_half = p < 0.5
        log_p = jnp.where(below_half, log(p), log1p(-jnp.where(below_half, 0.5, q)))
        log_q = jnp.where(below_half, log1p(-jnp.where(below_half, p, 0.5)), log(q))
        return Unit.from_logs(log_p, log_q)

    @staticmethod
    def from_logit(logit: Array) -> "Unit":
        """Build from log(p / (1 - p))."""
        return Unit.from_logs(-softplus(-logit), -softplus(logit))

    @staticmethod
    def from_score(score: Array) -> "Unit":
        """Build from the normal score."""
        return Unit(normal.log_cdf(score), normal.log_cdf(-score), score)

    @property
    def p(self) -> Array:
        """The probability itself."""
        return jnp.exp(self.log)

    @property
    def q(self) -> Array:
        """The complement, 1 - p."""
        return jnp.exp(self.log1m)

    def reflected(self, condition: ArrayLike = True) -> "Unit":
        """Return 1 - p where `condition` holds, and p elsewhere. No digits are lost."""
        return select(condition, Unit(self.log1m, self.log, -self.score), self)

    def symmetric_quantile(self, lower_quantile: Callable[[Array], Array]) -> Array:
        """Return the quantile at p of a law that is symmetric about 0.

        `lower_quantile` maps log p to that law's quantile, and is called only for p <= 1/2.
        """
        below_half = self.log < self.log1m
        sign = jnp.where(below_half, 1, -1)
        return sign * lower_quantile(jnp.where(below_half, self.log, self.log1m))


class Interval(NamedTuple):
    """An array of intervals (lower, upper] within [0, 1].

    A `Unit` cannot hold 0 or 1, so such an end is marked by a flag. Its `Unit` is then ignored,
    but must still be finite.

    Attributes:
        lower: The lower end.
        upper: The upper end.
        from_zero: True where the lower end is 0.
        to_one: True where the upper end is 1.
    """

    lower: Unit
    upper: Unit
    from_zero: Array
    to_one: Array

    @staticmethod
    def below(u: Unit) -> "Interval":
        """Return the interval (0, u]."""
        return Interval(u, u, from_zero=jnp.array(True), to_one=jnp.array(False))

    def cuts(self, shape: tuple[int, ...]) -> Unit:
        """Return both ends along a new first axis, before as many axes as `shape` has.

        An end at 0 or 1 is replaced by the other one.
        """
        lower = select(self.from_zero, self.upper, self.lower)
        upper = select(self.to_one, self.lower, self.upper)

        def stack(*ends: Array) -> Array:
            both = jnp.stack(jnp.broadcast_arrays(*ends))
            return jnp.expand_dims(both, range(1, len(shape) + 2 - both.ndim))

        return jax.tree.map(stack, lower, upper)

    def part(self, logs: "Parts") -> Array:
        """Return this interval's own among the log probabilities of the parts that `cuts` makes."""
        from_zero = jnp.where(self.to_one, 0, logs.below)
        return jnp.where(
            self.from_zero, from_zero, jnp.where(self.to_one, logs.above, logs.between)
        )

    def reflected(self, condition: ArrayLike = True) -> "Interval":
        """Return (1 - upper, 1 - lower] where `condition` holds, and this interval elsewhere."""
        mirror = Interval(
            lower=self.upper.reflected(),
            upper=self.lower.reflected(),
            from_zero=self.to_one,
            to_one=self.from_zero,
        )
        return select(condition, mirror, self)


class Parts(NamedTuple):
    """A value for each of the three parts into which two cutpoints split a line."""

    below: Array
    between: Array
    above: Array


def log_parts_of_cdf(log_cdf: Float[Array, "2 *points"]) -> Parts:
    """Return the log probabilities of the parts, from the log CDF at the two cutpoints.

    The log CDF must be accurate relative to itself, since near 0 it stands for the upper tail.
    """
    at_lower, at_upper = log_cdf
    return Parts(at_lower, log_difference(at_upper, at_lower), log_complement(at_upper))


def log_parts_of_tails(
    log_tail: Float[Array, "2 *points"], is_left: Bool[Array, "2 *points"]
) -> Parts:
    """Return the log probabilities of the parts, from the smaller tail at each cutpoint.

    `is_left` tells which tail that is. Unlike a log CDF, this holds an upper tail that underflows.
    """
    log_rest = log_complement(log_tail)
    below_lower, below_upper = jnp.where(is_left, log_tail, log_rest)
    above_lower, above_upper = jnp.where(is_left, log_rest, log_tail)
    # On the right of the law, two values of the CDF are both near 1 and their difference cancels.
    on_right = below_lower > above_upper
    larger = jnp.where(on_right, above_lower, below_upper)
    smaller = jnp.where(on_right, above_upper, below_lower)
    return Parts(below_lower, log_difference(larger, smaller), above_upper)
