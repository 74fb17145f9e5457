"""Rotation of a copula, written once for all families.

A rotation is carried as data, in two flags, so that one compiled kernel serves all four.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Family, Params
from jaxcop.numerics.unit import Parts, Unit, select


class Rotated(NamedTuple):
    """A member of a family with either variable reflected, or both. `rotate` builds one.

    It is the law of (U, V) when (U', V') follows `family` at `params`. The methods are those of
    `Family`, without the argument `params`.

    Attributes:
        family: The family before rotation.
        params: Its parameters.
        flip_u: True where U' is 1 - U, and False where it is U.
        flip_v: True where V' is 1 - V, and False where it is V.
    """

    family: Family
    params: Params
    flip_u: Array
    flip_v: Array

    @property
    def quarter_turn(self) -> Array:
        """True where exactly one variable is reflected, which reverses the sign of dependence."""
        return self.flip_u ^ self.flip_v

    def swapped(self, condition: ArrayLike) -> "Rotated":
        """Return the copula of (V, U) where `condition` holds, and this one elsewhere."""
        flip_u, flip_v = select(condition, (self.flip_v, self.flip_u), (self.flip_u, self.flip_v))
        return Rotated(self.family, self.family.transposed(self.params, condition), flip_u, flip_v)

    def cdf(self, u: Unit, v: Unit) -> Array:
        """Return C(u, v), by undoing one reflection at a time."""
        unrotated = self.family.cdf(self.params, u.reflected(self.flip_u), v.reflected(self.flip_v))
        # This is P(U' <= u', V <= v).
        v_restored = jnp.where(self.flip_v, jnp.where(self.flip_u, u.q, u.p) - unrotated, unrotated)
        return jnp.where(self.flip_u, v.p - v_restored, v_restored)

    def log_h(self, u: Unit, v: Unit) -> Array:
        """Return log P(U <= u | V = v)."""
        unrotated = u.reflected(self.flip_u), v.reflected(self.flip_v)
        below, above = self.family.log_tails(self.params, *unrotated)
        return jnp.where(self.flip_u, above, below)

    def log_parts(self, cuts: Unit, v: Unit) -> Parts:
        """Return the log probabilities, given V = v, that U is below, between and above two cuts."""
        mirrored = Unit(*(field[::-1] for field in cuts)).reflected()
        own = self.family.log_parts(
            self.params, select(self.flip_u, mirrored, cuts), v.reflected(self.flip_v)
        )
        below, above = select(self.flip_u, (own.above, own.below), (own.below, own.above))
        return Parts(below, own.between, above)

    def logpdf(self, u: Unit, v: Unit) -> Array:
        """Return the log density at (u, v)."""
        return self.family.logpdf(self.params, u.reflected(self.flip_u), v.reflected(self.flip_v))

    def hinv(self, p: Unit, v: Unit) -> Unit:
        """Return the u with P(U <= u | V = v) = p."""
        u = self.family.hinv(self.params, p.reflected(self.flip_u), v.reflected(self.flip_v))
        return u.reflected(self.flip_u)

    def tau(self) -> Array:
        """Return Kendall's tau."""
        return jnp.where(self.quarter_turn, -1, 1) * self.family.tau(self.params)

    def spearman(self) -> Array:
        """Return Spearman's rho."""
        return jnp.where(self.quarter_turn, -1, 1) * self.family.spearman(self.params)

    def tail_dependence(self) -> tuple[Array, Array]:
        """Return the coefficients at (0, 0) and at (1, 1), each in the shape of the parameters."""
        diagonal = self.family.tail_dependence(self.params)
        counter = self.family.counter_tail_dependence(self.params)
        corners = select(self.quarter_turn, counter, diagonal)
        lower = jnp.where(self.flip_u, corners.upper, corners.lower)
        upper = jnp.where(self.flip_u, corners.lower, corners.upper)
        lower, upper, *_ = jnp.broadcast_arrays(lower, upper, *self.params)
        return lower, upper


def rotate(family: Family, params: Params, rotation: ArrayLike) -> Rotated:
    """Return the family's copula C at `params`, rotated by 0, 90, 180 or 270 degrees.

    The convention is vinecopulib's: 90 is v - C(v, 1 - u), 270 is u - C(1 - v, u), and 180 is the
    survival copula. A quarter turn thus swaps the arguments as well as reflecting one. `rotation`
    may be traced, and broadcasts with the parameters.
    """
    degrees = jnp.asarray(rotation)
    flip_u = (degrees == 90) | (degrees == 180)
    flip_v = degrees >= 180
    return Rotated(family, family.transposed(params, flip_u ^ flip_v), flip_u, flip_v)
