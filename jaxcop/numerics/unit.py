"""Points of (0, 1), held so that both tails keep their digits.

A float cannot tell 1 - 1e-20 from 1, and copulas differ most in their corners. So the families
take each probability as a `Unit`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxcop.numerics import normal
from jaxcop.numerics.logspace import (
    at_least,
    at_most,
    log,
    log1p,
    log_complement,
    log_difference,
    softplus,
    tiny,
)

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
    def from_tail(log_tail: Array, is_lower: Array) -> "Unit":
        """Build from the log of the smaller tail, and which tail that is."""
        # The families take the log of its size, so it must not underflow.
        log_rest = at_most(log_complement(log_tail), -tiny(log_tail))
        return Unit(log_tail, log_rest, normal.lower_quantile(log_tail)).reflected(~is_lower)

    @staticmethod
    def near_zero(like: Array, log_p: float) -> "Unit":
        """Build a point so far out that it stands for the limit at 0."""
        return Unit(
            log=jnp.full_like(like, log_p),
            # The true value underflows, but the families take the log of its size.
            log1m=jnp.full_like(like, -(tiny(like) ** 0.3)),
            # This far out, log p is -score^2 / 2 to leading order.
            score=jnp.full_like(like, -((-2 * log_p) ** 0.5)),
        )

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

    def before(self, rank: int) -> "Unit":
        """Return the same points, with their first axis placed before `rank` others."""
        return Unit(*(jnp.expand_dims(own, range(1, rank + 2 - own.ndim)) for own in self))

    def symmetric_quantile(self, lower_quantile: Callable[[Array], Array]) -> Array:
        """Return the quantile at p of a law that is symmetric about 0.

        `lower_quantile` maps log p to that law's quantile, and is called only for p <= 1/2.
        """
        below_half = self.log < self.log1m
        sign = jnp.where(below_half, 1, -1)
        return sign * lower_quantile(jnp.where(below_half, self.log, self.log1m))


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
