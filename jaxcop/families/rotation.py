"""Rotation, written once and carried as data, so that one compiled kernel serves all four."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Params
from jaxcop.numerics.unit import Interval, Unit, select


class Rotated(NamedTuple):
    """The law of (U, V) when (U or 1 - U, V or 1 - V) follows the family at `params`."""

    family: Family
    params: Params
    flip_u: Array
    flip_v: Array

    def swapped(self, condition: Any) -> "Rotated":
        """The copula of (V, U) where `condition` holds."""
        flips = select(condition, (self.flip_v, self.flip_u), (self.flip_u, self.flip_v))
        return Rotated(self.family, self.family.transposed(self.params, condition), *flips)

    def cdf(self, u: Unit, v: Unit) -> Array:
        base = self.family.cdf(self.params, u.reflected(self.flip_u), v.reflected(self.flip_v))
        base = jnp.where(self.flip_v, jnp.where(self.flip_u, u.q, u.p) - base, base)
        return jnp.where(self.flip_u, v.p - base, base)

    def log_cell(self, cell: Interval, v: Unit) -> Array:
        return self.family.log_cell(
            self.params, cell.reflected(self.flip_u), v.reflected(self.flip_v)
        )

    def logpdf(self, u: Unit, v: Unit) -> Array:
        return self.family.logpdf(self.params, u.reflected(self.flip_u), v.reflected(self.flip_v))

    def hinv(self, p: Unit, v: Unit) -> Unit:
        u = self.family.hinv(self.params, p.reflected(self.flip_u), v.reflected(self.flip_v))
        return u.reflected(self.flip_u)

    def tau(self) -> Array:
        return jnp.where(self.flip_u ^ self.flip_v, -1, 1) * self.family.tau(self.params)

    def spearman(self) -> Array:
        return jnp.where(self.flip_u ^ self.flip_v, -1, 1) * self.family.spearman(self.params)

    def tail_dependence(self) -> tuple[Array, Array]:
        own = self.family.tail_dependence(self.params)
        counter = self.family.counter_tail_dependence(self.params)
        pair = select(self.flip_u ^ self.flip_v, counter, own)
        lower, upper, *_ = jnp.broadcast_arrays(
            *select(self.flip_u, pair[::-1], pair), *self.params
        )
        return lower, upper


def rotate(family: Family, params: Params, rotation: Any) -> Rotated:
    """vinecopulib's rotations: 90 is v - C(v, 1 - u), and 270 is u - C(1 - v, u)."""
    flip_u = jnp.asarray((rotation == 90) | (rotation == 180))
    flip_v = jnp.asarray(rotation >= 180)
    return Rotated(family, family.transposed(params, flip_u ^ flip_v), flip_u, flip_v)
