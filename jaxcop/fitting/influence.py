"""How one row moves the mean score of a fit, and the variance of that influence.

A row acts in three ways: by its own score, by shifting the cutpoints, and by shifting the margin of
Y. Everything here is for one table, held as a window of tiles of which the last few may be spare.
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcop.engine.lanes import take_rows
from jaxcop.fitting.margins import Estimate

Item = TypeVar("Item")

# The step of every difference: in a normal score, or in a search coordinate.
STEP = 1e-6


class Variants(NamedTuple, Generic[Item]):
    """Something for a table as it is, and with one of its normal scores raised by STEP."""

    base: Item
    v: Item
    lower_cut: Item
    upper_cut: Item


class Ranks(NamedTuple):
    """The order of a table's nodes by v. Positions count its nodes, tile by tile, from 0."""

    order: Int[Array, "tiles nodes"]
    first_tied: Int[Array, "tiles nodes"]  # where each node's run of equal v starts in that order
    last_tied: Int[Array, "tiles nodes"]


class Geometry(NamedTuple):
    """What the variance needs to know of each tile. It is the same for every family."""

    category: Int[Array, " tiles"]
    cut: Int[Array, "tiles 2"]  # cutpoint j is at the top of category j
    weight: Float[Array, "tiles nodes"]
    v_density: Float[Array, "tiles nodes"]  # dv / d(normal score)
    cut_density: Float[Array, "tiles 2"]
    margin: Ranks | Estimate


def _sums_from_here(values: Float[Array, "tiles nodes"]) -> Array:
    """The sum of each entry and all after it, tile by tile."""
    within = jnp.matmul(values, jnp.tri(values.shape[1]), precision=lax.Precision.HIGHEST)
    totals = within[:, :1]
    return within + (lax.cumsum(totals, axis=0, reverse=True) - totals)


def _cut_influence(geometry: Geometry, by_cuts: Float[Array, "tiles 2"]) -> Float[Array, " tiles"]:
    """A row in a category raises every cutpoint from the top of that category on."""
    pull = jnp.zeros(len(by_cuts)).at[geometry.cut].add(by_cuts / geometry.cut_density)
    return take_rows(lax.cumsum(pull, reverse=True), geometry.category)


def _margin_influence(geometry: Geometry, by_v: Float[Array, "tiles nodes"]) -> Array:
    margin = geometry.margin
    if isinstance(margin, Estimate):
        by_parameters = jnp.sum(by_v[..., None] * margin.score_slopes, axis=(0, 1), keepdims=True)
        return jnp.sum(by_parameters * margin.influence, axis=-1)
    # A row raises the rank of every larger y by 1, and of an equal one by 1/2.
    pull = take_rows((by_v / geometry.v_density).ravel(), margin.order)
    from_here = _sums_from_here(pull).ravel()
    beyond = from_here - pull.ravel()
    return (take_rows(from_here, margin.first_tied) + take_rows(beyond, margin.last_tied)) / 2


def influence_variance(
    geometry: Geometry, terms: Variants[Float[Array, "tiles p nodes"]]
) -> Float[Array, "p p"]:
    """The variance of a row's influence. `terms` holds what each node adds to the gradient."""
    weight = geometry.weight

    def influence(i: int) -> Array:
        base, *moved = (variant[:, i] for variant in terms)
        by_v, by_lower, by_upper = ((other - base) * (1 / STEP) for other in moved)
        by_cuts = jnp.stack([by_lower.sum(axis=1), by_upper.sum(axis=1)], axis=1)
        own = base / jnp.where(weight > 0, weight, 1)
        total = own + _cut_influence(geometry, by_cuts)[:, None] + _margin_influence(geometry, by_v)
        return total - jnp.sum(weight * total)

    influences = [influence(i) for i in range(terms.base.shape[1])]
    return jnp.array([[jnp.sum(weight * a * b) for a in influences] for b in influences])
