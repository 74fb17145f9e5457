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

from jaxcop.numerics import normal
from jaxcop.numerics.logspace import at_least, log, log1p, log_difference, softplus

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

    def reflected(self, condition: ArrayLike = True) -> "Interval":
        """Return (1 - upper, 1 - lower] where `condition` holds, and this interval elsewhere."""
        mirror = Interval(
            lower=self.upper.reflected(),
            upper=self.lower.reflected(),
            from_zero=self.to_one,
            to_one=self.from_zero,
        )
        return select(condition, mirror, self)


def log_mass(
    log_tail: Callable[[Array, Array], Array],
    lower: Array,
    upper: Array,
    from_start: Array,
    to_end: Array,
    centre: Array | float = 0.0,
) -> Array:
    """Return log P(lower < Z <= upper) for a continuous variable Z on the line.

    On the right of the law, two values of the CDF are both near 1 and their difference cancels.
    An interval there is measured as the mirrored interval of -Z.

    Args:
        log_tail: `log_tail(z, sign)` is log P(sign Z <= z), where sign is 1 or -1. A law that is
            symmetric about 0 can ignore the sign.
        lower: The lower end.
        upper: The upper end.
        from_start: True where the lower end is to be read as -inf.
        to_end: True where the upper end is to be read as +inf.
        centre: A point in the bulk of the law, which divides its left from its right.
    """
    mirrored = to_end | (~from_start & (lower + upper > 2 * centre))
    sign = jnp.where(mirrored, -1, 1).astype(lower.dtype)
    larger = log_tail(jnp.where(mirrored, -lower, upper), sign)
    smaller = log_tail(jnp.where(mirrored, -upper, lower), sign)
    return jnp.where(from_start & to_end, 0, log_difference(larger, smaller, from_start | to_end))
