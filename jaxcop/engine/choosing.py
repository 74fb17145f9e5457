"""The choice among the optima of each candidate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcop.engine.lanes import Optima
from jaxcop.numerics.status import Status
from jaxcop.runtime.arrays import array_module

# Optima whose values are within this many tolerances count as one.
SAME_OPTIMUM = 10
# The tolerances by which an optimum on a bound may be worse, and still win.
BOUND_BONUS = 3


def _merit(
    optima: Optima, tolerance: Float[Array, " tables"]
) -> Float[Array, "tables turns slots"]:
    """What ranks optima, least first. Values that are not finite come next to last, and empty slots last.

    An optimum on a bound wins a tie, since the others were still creeping toward it.
    """
    xp = array_module(optima)
    bonus = xp.where(optima.status == Status.AT_BOUND, BOUND_BONUS * tolerance[:, None, None], 0)
    largest = xp.finfo(optima.value.dtype).max
    ranked = xp.where(xp.isfinite(optima.value), optima.value - bonus, largest)
    return xp.where(optima.status == Status.ABSENT, xp.inf, ranked)


def _take_slot(field: Array, slot: Array) -> Array:
    """One slot of each candidate, from an array of shape (tables, turns, slots, ...)."""
    if isinstance(slot, np.ndarray):
        # NumPy is several times quicker with one index than with one for each axis.
        rows = field.reshape(slot.size * field.shape[2], *field.shape[3:])
        return rows.take(field.shape[2] * np.arange(slot.size).reshape(slot.shape) + slot, axis=0)
    index = slot.reshape(slot.shape + (1,) * (field.ndim - 2))
    return jnp.take_along_axis(field, index, axis=2, mode="promise_in_bounds")[:, :, 0]


def best_distinct(
    optima: Optima,
    tolerance: Float[Array, " tables"],
    count: int,
    may_follow: Bool[Array, "tables turns slots"] | bool = True,
) -> Optima:
    """The best `count` distinct optima of each candidate, in order.

    Any optimum may come first. The runners-up are taken from those that `may_follow` marks.
    """
    xp = array_module(optima)
    gap = SAME_OPTIMUM * tolerance[:, None, None]
    may_follow = may_follow & xp.isfinite(optima.value)

    def pick(left: Array, _: None = None) -> tuple[Array, Optima]:
        slot = left.argmin(axis=2)
        params, value, status, merit = (_take_slot(field, slot) for field in (*optima, left))
        found = merit < np.inf
        value = xp.where(found, value, np.inf)
        best = Optima(params, value, xp.where(found, status, np.int32(Status.ABSENT)))
        distinct = abs(optima.value - value[..., None]) > gap
        return xp.where(distinct & may_follow, left, np.inf), best

    left = _merit(optima, tolerance)
    if xp is not np:
        _, chosen = lax.scan(pick, left, length=count)
        return jax.tree.map(lambda field: xp.moveaxis(field, 0, 2), chosen)
    picked = Optima.none((*left.shape[:2], count, optima.params.shape[-1]))
    for slot in range(count):
        if not (left < np.inf).any():
            break
        left, best = pick(left)
        for field, own in zip(picked, best, strict=True):
            field[:, :, slot] = own
    return picked
