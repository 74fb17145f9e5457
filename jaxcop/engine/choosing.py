"""The choice among the optima of each candidate."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcop.engine.lanes import Optima
from jaxcop.numerics.status import Status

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
    bonus = jnp.where(optima.status == Status.AT_BOUND, BOUND_BONUS * tolerance[:, None, None], 0)
    largest = jnp.finfo(optima.value.dtype).max
    ranked = jnp.where(jnp.isfinite(optima.value), optima.value - bonus, largest)
    return jnp.where(optima.status == Status.ABSENT, jnp.inf, ranked)


def _take_slot(field: Array, slot: Array) -> Array:
    """One slot of each candidate, from an array of shape (tables, turns, slots, ...)."""
    index = slot.reshape(slot.shape + (1,) * (field.ndim - 2))
    return jnp.take_along_axis(field, index, axis=2, mode="promise_in_bounds")[:, :, 0]


def best_distinct(
    optima: Optima,
    tolerance: Float[Array, " tables"],
    count: int,
    may_follow: Bool[Array, "tables turns slots"],
) -> Optima:
    """The best `count` distinct optima of each candidate, in order.

    Any optimum may come first. The runners-up are taken from those that `may_follow` marks.
    """
    gap = SAME_OPTIMUM * tolerance[:, None, None]

    def pick(left: Array, _: None) -> tuple[Array, Optima]:
        best = jax.tree.map(lambda field: _take_slot(field, jnp.argmin(left, axis=2)), optima)
        found = jnp.min(left, axis=2) < jnp.inf
        best = best._replace(
            value=jnp.where(found, best.value, jnp.inf),
            status=jnp.where(found, best.status, jnp.int32(Status.ABSENT)),
        )
        distinct = jnp.isfinite(optima.value) & (
            jnp.abs(optima.value - best.value[..., None]) > gap
        )
        return jnp.where(distinct & may_follow, left, jnp.inf), best

    _, chosen = lax.scan(pick, _merit(optima, tolerance), length=count)
    return jax.tree.map(lambda field: jnp.moveaxis(field, 0, 2), chosen)
