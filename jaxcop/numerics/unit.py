"""Points and intervals of the unit interval, held so that both tails keep their digits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.numerics import normal
from jaxcop.numerics.logspace import at_least, log, log1p, log_difference, softplus


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """jnp.where over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


class Unit(NamedTuple):
    """A probability p in (0, 1) as log p, log(1 - p) and its normal score."""

    log: Array
    log1m: Array
    score: Array

    @staticmethod
    def from_logs(log_p: Array, log1m_p: Array) -> "Unit":
        low = log_p < log1m_p
        score = normal.lower_quantile(jnp.where(low, log_p, log1m_p))
        return Unit(log_p, log1m_p, jnp.where(low, score, -score))

    @staticmethod
    def from_probability(p: Array) -> "Unit":
        """0 and 1 are moved just inside, where every formula is finite."""
        least = float(jnp.finfo(p.dtype).tiny)
        rest = at_least(1 - p, least**0.3)
        p = jnp.where(p == 0, least**0.3, at_least(p, least**0.97))
        return Unit.from_logs(
            jnp.where(p < 0.5, log(p), log1p(-jnp.where(p < 0.5, 0.5, rest))),
            jnp.where(p < 0.5, log1p(-jnp.where(p < 0.5, p, 0.5)), log(rest)),
        )

    @staticmethod
    def from_logit(logit: Array) -> "Unit":
        return Unit.from_logs(-softplus(-logit), -softplus(logit))

    @staticmethod
    def from_score(score: Array) -> "Unit":
        return Unit(normal.log_cdf(score), normal.log_cdf(-score), score)

    @property
    def p(self) -> Array:
        return jnp.exp(self.log)

    @property
    def q(self) -> Array:
        """1 - p."""
        return jnp.exp(self.log1m)

    def reflected(self, condition: Any = True) -> "Unit":
        """1 - p where `condition` holds: a swap, so nothing is lost."""
        return select(condition, Unit(self.log1m, self.log, -self.score), self)

    def symmetric_quantile(self, lower_quantile: Callable[[Array], Array]) -> Array:
        """The quantile of a symmetric law, given its quantile of log p for p <= 1/2."""
        low = self.log < self.log1m
        return jnp.where(low, 1, -1) * lower_quantile(jnp.where(low, self.log, self.log1m))


class Interval(NamedTuple):
    """(lower, upper]. An end at 0 or 1 is a flag, and its Unit is a finite stand-in."""

    lower: Unit
    upper: Unit
    from_zero: Array
    to_one: Array

    @staticmethod
    def below(u: Unit) -> "Interval":
        return Interval(u, u, jnp.array(True), jnp.array(False))

    def reflected(self, condition: Any = True) -> "Interval":
        mirror = Interval(
            self.upper.reflected(), self.lower.reflected(), self.to_one, self.from_zero
        )
        return select(condition, mirror, self)


def log_mass(
    log_tail: Callable[[Array, Array], Array],
    lower: Array,
    upper: Array,
    from_start: Array,
    to_end: Array,
    centre: Any = 0.0,
) -> Array:
    """log P(lower < Z <= upper), from the tail on the side of `centre` that does not cancel.

    `log_tail(z, sign)` is log P(sign Z <= z). The flags replace an end by -inf or +inf.
    """
    right = to_end | (~from_start & (lower + upper > 2 * centre))
    sign = jnp.where(right, -1, 1).astype(lower.dtype)
    near = log_tail(jnp.where(right, -lower, upper), sign)
    far = log_tail(jnp.where(right, -upper, lower), sign)
    return jnp.where(from_start & to_end, 0, log_difference(near, far, from_start | to_end))
