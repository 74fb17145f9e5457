"""The arithmetic of the objective: log cells, their scores, and the sums over a tile."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.rotation import rotate
from jaxcop.engine.tables import PlaceTiles, Tiles
from jaxcop.numerics.scoring import Matrix, Vector


class Evaluation(NamedTuple):
    """Minus the weighted sum of log cells, with its derivatives in the family's parameters."""

    value: Array
    gradient: Vector
    products: Vector  # the upper triangle of the Fisher information, row by row
    underflow: Array  # the weight of cells whose probability is too small for the family to compute

    @staticmethod
    def layout(size: int) -> "Evaluation":
        """The structure for `size` parameters, with placeholders as leaves."""
        leaf = jax.ShapeDtypeStruct((), jnp.result_type(float))
        products = size * (size + 1) // 2
        return Evaluation(leaf, [leaf] * size, [leaf] * products, leaf)  # type: ignore[arg-type,list-item]

    @property
    def fisher(self) -> Matrix:
        """The weighted sum of the outer products of the scores."""
        indices = range(len(self.gradient))
        pairs = itertools.combinations_with_replacement(indices, 2)
        entry = dict(zip(pairs, self.products, strict=True))
        return [[entry[min(i, j), max(i, j)] for j in indices] for i in indices]


def _scores(
    log_cells: Callable[[Params], Sequence[Array]], params: Params, together: bool
) -> tuple[Sequence[Array], list[Sequence[Array]]]:
    """The log cells, and their derivatives in each parameter."""
    if not params:
        return log_cells(params), []
    if together:

        def along(direction: Array) -> tuple[Sequence[Array], Sequence[Array]]:
            tangents = tuple(map(jnp.full_like, params, direction))
            return jax.jvp(log_cells, (params,), (tangents,))

        logs, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(params)))
        return logs, [[part[i] for part in slopes] for i in range(len(params))]
    scores = []
    # One direction at a time keeps the other tangents symbolic zeros. The compiler merges the
    # repeated values.
    for i, param in enumerate(params):

        def moved(x: Array, i: int = i) -> Sequence[Array]:
            return log_cells((*params[:i], x, *params[i + 1 :]))

        logs, slopes = jax.jvp(moved, (param,), (jnp.ones_like(param),))
        scores.append(slopes)
    return logs, scores


def node_terms(
    family: Family,
    params: Params,
    rotation: ArrayLike,
    tiles: Tiles | PlaceTiles,
    swapped: ArrayLike = False,
) -> Evaluation:
    """What each node adds to the objective, as arrays of shape (nodes, tiles).

    With `swapped`, the tiles hold V where they would hold U, and U in place of V.
    """

    def log_cells(params: Params) -> Sequence[Array]:
        return tiles.log_cells(rotate(family, params, rotation).swapped(swapped))

    # The compiler cannot merge the repeats of what lies in a conditional, as the cases of places do.
    logs, scores = _scores(log_cells, params, isinstance(tiles, PlaceTiles) and len(params) > 1)
    floors = family.log_floors(logs[0])
    # On a bound that all but empties a cell the score is near 1 / cell, and its square overflows.
    largest = min(family.largest_score, float(jnp.finfo(logs[0].dtype).max) ** 0.4)

    def part_terms(weight: Array, log: Array, *slopes: Array) -> Evaluation:
        # A part with no weight may have no finite score.
        used = weight > 0
        held = [jnp.where(used, jnp.clip(slope, -largest, largest), 0) for slope in slopes]
        weighted = [weight * slope for slope in held]
        pairs = itertools.combinations_with_replacement(range(len(held)), 2)
        floored = functools.reduce(jnp.logical_or, [jnp.abs(log - at) < 1e-4 for at in floors])
        return Evaluation(
            value=jnp.where(used, -weight * log, 0),
            gradient=[-term for term in weighted],
            products=[weighted[i] * held[j] for i, j in pairs],
            underflow=jnp.where(floored, weight, 0),
        )

    parts = map(part_terms, tiles.weight, logs, *scores)
    return jax.tree.map(lambda first, *others: sum(others, first), *parts)


def evaluate_tiles(family: Family, params: Params, rotation: ArrayLike, tiles: Tiles) -> Evaluation:
    """The objective of one table, whose tiles are all given, tiles last."""
    return jax.tree.map(jnp.sum, node_terms(family, params, rotation, tiles))
