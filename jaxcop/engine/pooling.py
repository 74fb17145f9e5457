"""Cells in which B is an interval: the log of the mean, over B, of the cell at a point.

The same term is a rectangle of four CDF values, but those cancel wherever the cell is small. The
mean adds positive numbers only. A cell's nodes may run over several tiles, and so over blocks.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcop.engine.lanes import pack, take_rows
from jaxcop.engine.sizes import QUARTER
from jaxcop.engine.terms import Evaluation
from jaxcop.numerics.logspace import log

# It stands for the log of 0, and unlike -inf it can be subtracted from itself.
_LOG_OF_NOTHING = -1e300
# A cell has underflowed if nodes that did make more than this share of it.
_UNDERFLOW_SHARE = 1e-9


class OpenCell(NamedTuple):
    """What the earlier blocks have gathered of a cell that they did not finish."""

    peak: Float[Array, ""]  # the largest log probability at a node
    weight: Float[Array, ""]
    # The weighted sums of probability, underflow and gradient, each divided by exp(peak).
    sums: Float[Array, " fields"]

    @staticmethod
    def none(size: int) -> "OpenCell":
        return OpenCell(jnp.float64(_LOG_OF_NOTHING), jnp.float64(0), jnp.zeros(size + 2))


def pool(
    terms: Evaluation,
    weight: Float[Array, "tiles nodes"],
    cell_weight: Float[Array, "tiles quarters"],
    real: Bool[Array, " tiles"],
    before: OpenCell,
) -> tuple[Float[Array, "tiles quarters fields"], OpenCell]:
    """The packed Evaluation of each cell that ends in a block, at its last quarter.

    `terms` are those of `node_terms`, which takes each node for a cell of the given `weight`.
    """
    # The filling of a block must not run on into the first cell of the next.
    # If `closes` is [0, 1, 0, 0, 1, 0], then `cell` is [0, 0, 1, 1, 1, 2], and cell 2 is left open.
    closes = ((cell_weight > 0) | ~real[:, None]).ravel()
    closed = jnp.cumsum(closes, dtype=jnp.int32)
    cell = closed - closes
    count = len(cell) + 1

    def by_quarter(by_node: Array) -> Array:
        return by_node.astype(float).reshape(-1, QUARTER)

    def by_cell(by_node: Array) -> Array:
        return jax.ops.segment_sum(by_node.sum(axis=1), cell, count, indices_are_sorted=True)

    weight = by_quarter(weight)
    nodes = jax.tree.map(lambda term: by_quarter(term.T), terms)
    logs = jnp.where(weight > 0, -nodes.value / weight, _LOG_OF_NOTHING)
    peak = jnp.full(count, _LOG_OF_NOTHING).at[0].set(before.peak).at[cell].max(logs.max(axis=1))
    scaled = jnp.exp(logs - take_rows(peak, cell)[:, None])
    sums = by_cell(pack([scaled * term for term in (weight, nodes.underflow, *nodes.gradient)]))
    sums = sums.at[0].add(jnp.exp(before.peak - peak[0]) * before.sums)
    total_weight = by_cell(weight).at[0].add(before.weight)
    gathered = OpenCell(peak, total_weight, sums)

    own = jax.tree.map(lambda field: take_rows(field, cell), gathered)
    cells = pack(_finished(own, cell_weight.ravel())).reshape(*cell_weight.shape, -1)
    left_open = jax.tree.map(lambda field: field[closed[-1]], gathered)
    return jnp.where(cell_weight[..., None] > 0, cells, 0), left_open


def _finished(cells: OpenCell, weight: Array) -> Evaluation:
    """The terms of cells whose nodes have all been gathered."""
    mass, underflow, *gradient = cells.sums.T
    slopes = [term / mass for term in gradient]
    pairs = itertools.combinations_with_replacement(slopes, 2)
    return Evaluation(
        value=-weight * (cells.peak + log(mass / cells.weight)),
        gradient=[weight * slope for slope in slopes],
        products=[weight * a * b for a, b in pairs],
        underflow=jnp.where(underflow > _UNDERFLOW_SHARE * mass, weight, 0),
    )
