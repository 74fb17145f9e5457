"""How one row moves the mean score of a fit, and the variance of that influence.

A row acts in three ways: by its own score, by shifting the margin of X, and by shifting that of Y.
Everything here is for one table, held as a window of tiles of which the last few may be spare.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcop.engine.lanes import take_rows
from jaxcop.engine.samples.layout import STEP, Variants
from jaxcop.families.cells import Estimate


class Ranks(NamedTuple):
    """The order of a table's nodes by one variable. Positions count its nodes, tile by tile."""

    order: Int[Array, "tiles nodes"]
    first_tied: Int[Array, "tiles nodes"]  # where each node's run of equal values starts in it
    last_tied: Int[Array, "tiles nodes"]


class Side(NamedTuple):
    """A margin that is estimated by counting rows.

    A row raises the lower end of every larger value by its weight, and the upper end of every value
    that is not smaller. The rates turn that into a rise of the normal score. A point lies midway
    between its two ends, so each has half its rate.
    """

    lower_rate: Float[Array, "tiles #nodes"]
    upper_rate: Float[Array, "tiles #nodes"] | None  # None if all values are points
    # If each tile lies in one interval, the number of that interval is all the order that is needed.
    order: Ranks | Int[Array, " tiles"]


class Geometry(NamedTuple):
    """What the variance needs to know of each tile. It is the same for every family."""

    weight: Float[Array, "tiles nodes"]
    square: Float[Array, "tiles nodes"] | None  # as `weight`, with sampling weights squared
    x: Side | None  # None for a margin that is known
    y: Side | Estimate | None


class Spread(NamedTuple):
    """The moments of a fit's scores."""

    gradient: Float[Array, "*lanes p"]
    variance: Float[Array, "*lanes p p"]  # of a row's influence
    # With sampling weights: the mean product of the scores, by the weights and by their squares.
    products: Float[Array, "*lanes 2 p p"] | None


def _sums_from_here(values: Float[Array, "tiles nodes"]) -> Array:
    """The sum of each entry and all after it, tile by tile."""
    within = jnp.matmul(values, jnp.tri(values.shape[1]), precision=lax.Precision.HIGHEST)
    totals = within[:, :1]
    return within + (lax.cumsum(totals, axis=0, reverse=True) - totals)


def _margin_influence(margin: Side | Estimate | None, by_lower: Array, by_upper: Array) -> Array:
    """That of a row at each node, from the slopes of the nodes' terms in their ends' scores."""
    if margin is None:
        return jnp.zeros((1, 1))
    if isinstance(margin, Estimate):
        by_parameters = jnp.sum(by_lower[..., None] * margin.score_slopes, (0, 1), keepdims=True)
        return jnp.sum(by_parameters * margin.influence, axis=-1)

    lower = by_lower * margin.lower_rate
    upper = lower if margin.upper_rate is None else by_upper * margin.upper_rate
    order = margin.order
    if not isinstance(order, Ranks):
        # The lower end of an interval is the upper end of the one before.
        pull = jnp.zeros(len(order)).at[order].add(upper.sum(axis=1))
        pull = pull.at[order - 1].add(lower.sum(axis=1), mode="drop", wrap_negative_indices=False)
        return take_rows(lax.cumsum(pull, reverse=True), order)[:, None]

    in_order = take_rows(lower.ravel(), order.order)
    from_here = _sums_from_here(in_order)
    beyond = from_here - in_order
    if margin.upper_rate is not None:
        from_here = _sums_from_here(take_rows(upper.ravel(), order.order))
    return take_rows(from_here.ravel(), order.first_tied) + take_rows(
        beyond.ravel(), order.last_tied
    )


def spread_of(geometry: Geometry, terms: Variants[Float[Array, "tiles p nodes"]]) -> Spread:
    """`terms` holds what each node adds to the gradient."""
    weight = geometry.weight
    size = terms.base.shape[1]
    scores = [terms.base[:, i] / jnp.where(weight > 0, weight, 1) for i in range(size)]

    def influence(i: int) -> Array:
        base, *moved = (variant[:, i] for variant in terms)
        x_lower, x_upper, y_lower, y_upper = ((other - base) * (1 / STEP) for other in moved)
        total = (
            scores[i]
            + _margin_influence(geometry.x, x_lower, x_upper)
            + _margin_influence(geometry.y, y_lower, y_upper)
        )
        return total - jnp.sum(weight * total)

    def mean_product(weight: Array, terms: list[Array]) -> Array:
        return jnp.array([[jnp.sum(weight * a * b) for a in terms] for b in terms])

    gradient = terms.base.sum(axis=(0, 2))
    influences = [influence(i) for i in range(size)]
    if geometry.square is None:
        return Spread(gradient, mean_product(weight, influences), None)
    products = jnp.stack([mean_product(weight, scores), mean_product(geometry.square, scores)])
    return Spread(gradient, mean_product(geometry.square, influences), products)
