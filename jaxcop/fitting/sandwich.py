"""Standard errors that allow for estimated margins and for a family that is wrong.

The estimate solves mean(score) = 0. The variance of a row's influence on that mean, between inverse
Hessians, is the sandwich. Slopes of the score are differences, so no family compiles a new kernel.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcop.engine.box import Box, box_of
from jaxcop.engine.lanes import Block, Queue, columns, pack, take_rows
from jaxcop.engine.sizes import MOST_TABLES, TILE
from jaxcop.engine.status import Status
from jaxcop.engine.tables import Page, Tiles, padded
from jaxcop.engine.terms import Evaluation
from jaxcop.engine.workspace import Optima, Problems, node_arrays, workspace
from jaxcop.families.base import Family
from jaxcop.fitting.influence import STEP, Geometry, Ranks, Variants, influence_variance
from jaxcop.fitting.margins import Estimate
from jaxcop.fitting.tabulation import ABOVE, BETWEEN, SampleTables
from jaxcop.numerics import normal
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.types import Flags
from jaxcop.numerics.unit import Unit, select
from jaxcop.runtime.devices import current_device
from jaxcop.runtime.kernels import kernel

# The geometry of few tiles is held in arrays of this length, and that of more in whole pages.
_FEW_TILES = 1024
# A table's window has this many tiles, times a power of 4.
_LEAST_WINDOW = 16


class _Windows(NamedTuple):
    """Where the tiles of each table lie among those of all pages, and its sample's size."""

    first: Int[Array, " tables"]
    tile_count: Int[Array, " tables"]
    n: Float[Array, " tables"]


class Sandwich:
    """The standard errors of fits to the samples of a chunk."""

    def __init__(self, tables: SampleTables, estimate: Estimate | None) -> None:
        self._sizes = sizes = tables.sizes
        # The influence of a row on a fitted law is known at the rows only.
        pages, group = tables.medium if estimate is None else tables.exact
        self._pages = [_variants(page) for page in pages]

        table = tables.sample_of_group[group]
        counts = np.bincount(table)
        first = offsets(counts)[:-1]
        windows = [padded(field, sizes.tables) for field in (first, counts, tables.n)]
        self._windows = _Windows(*jax.device_put(windows))
        self._window = _LEAST_WINDOW
        while self._window < counts.max():
            self._window *= 4

        length = _FEW_TILES if len(group) <= _FEW_TILES else len(pages) * sizes.page_tiles
        if estimate is not None:
            nodes = (tables.by_node(field[tables.cells.value]) for field in estimate)
            estimate = Estimate(*(np.concatenate(field)[:length] for field in nodes))
        self._geometry = _geometry(
            [page.tiles for page in pages],
            padded(first[table], length, len(group)),
            padded(tables.category_of_group[group], length),
            padded(tables.part_of_group[group], length),
            estimate,
        )

    def standard_errors(
        self, family: Family, wanted: Flags, fits: Optima
    ) -> Float[Array, "tables turns p"]:
        """Those of the interior optima among `fits`, which have one slot, and NaN elsewhere."""
        box = _box_on(current_device(), family)
        # A block of windows takes about as much memory as a block of the objective.
        block = max(1, 4 * self._sizes.blocks.tiles[0] // self._window)
        pages = [page for variants in self._pages for page in variants]
        with (
            workspace(family, self._sizes, "float64") as space,
            node_arrays(len(box.axes), self._sizes, len(pages)) as nodes,
        ):
            nearby = _nearby(box, fits)
            evaluations = []
            for moved in nearby:
                space.load(moved)
                evaluations.append(space.evaluate([variants.base for variants in self._pages]))

            # The terms of the nodes can be kept for one lane of each table, so each pass takes
            # one rotation.
            place = np.cumsum(wanted, axis=1) * wanted
            spread = _unknown(fits)
            for number in range(1, place.max() + 1):
                problems = _interior(place == number, fits)
                space.load(problems)
                nodes[:] = map(space.evaluate_nodes, pages, nodes)
                spread = _add_spread(
                    self._window,
                    block,
                    self._geometry,
                    self._windows,
                    nodes,
                    problems.wanted,
                    spread,
                )
        return _errors(box, fits, spread, nearby, evaluations, self._windows.n)


@functools.cache
def _box_on(device: jax.Device, family: Family) -> Box:
    return jax.device_put(box_of(family), device)


def _variants(page: Page) -> Variants[Page]:
    tiles = page.tiles
    v, lower_raised, upper_raised = _raised(tiles)
    variants = (
        tiles,
        tiles._replace(v=v),
        tiles._replace(cuts=lower_raised),
        tiles._replace(cuts=upper_raised),
    )
    return Variants(*(page._replace(tiles=variant) for variant in variants))


@kernel(fuse=True)
def _raised(tiles: Tiles) -> tuple[Unit, Unit, Unit]:
    """v raised by a step, then the cuts with the lower one raised, and then with the upper one."""
    assert tiles.cuts is not None
    cuts = Unit.from_score(tiles.cuts.score + STEP)
    is_upper = np.array([False, True]).reshape(1, 2, 1)
    return (
        Unit.from_score(tiles.v.score + STEP),
        select(is_upper, tiles.cuts, cuts),
        select(is_upper, cuts, tiles.cuts),
    )


@kernel()
def _geometry(
    pages: Sequence[Tiles],
    first_tile: Array,
    category: Array,
    part: Array,
    estimate: Estimate | None,
) -> Geometry:
    """The Geometry of the tiles of all pages. `first_tile` is the first of each tile's table."""
    tiles = jax.tree.map(lambda *fields: jnp.concatenate(fields)[: len(category)], *pages)
    return Geometry(
        category=category,
        cut=jnp.stack([category - (part == BETWEEN), category - (part == ABOVE)], axis=1),
        weight=tiles.total_weight,
        v_density=jnp.exp(normal.log_pdf(tiles.v.score)),
        cut_density=jnp.exp(normal.log_pdf(tiles.cuts.score[..., 0])),
        margin=_ranks(first_tile, tiles.v.score) if estimate is None else estimate,
    )


def _ranks(first_tile: Array, score: Array) -> Ranks:
    """Sort the nodes of each table by their normal `score`, and find the runs of equal ones."""
    position = jnp.arange(score.size).reshape(score.shape)
    table = jnp.cumsum(first_tile != jnp.roll(first_tile, 1).at[0].set(0))
    # XLA sorts plain integers several times faster than keys with values. So one integer holds a
    # node's table, then its score, which for a rank lies within 8 of 0, and then its position.
    position_bits = (score.size - 1).bit_length()
    score_bits = 63 - MOST_TABLES.bit_length() - position_bits
    level = ((score / 16 + 0.5) * 2**score_bits).astype(jnp.int64)
    keys = (((table[:, None] << score_bits) | level) << position_bits) | position
    keys = jnp.sort(keys.ravel(), stable=False)
    order = keys & (2**position_bits - 1)
    levels = keys >> position_bits

    place = position.ravel()
    starts_run = levels != jnp.roll(levels, 1)
    first = lax.cummax(jnp.where(starts_run, place, 0))
    last = lax.cummin(jnp.where(jnp.roll(starts_run, -1), place, len(place) - 1), reverse=True)

    def by_node(in_order: Array) -> Array:
        return jnp.zeros_like(in_order).at[order].set(in_order)

    def within_table(positions: Array) -> Array:
        return (positions.reshape(score.shape) - TILE * first_tile[:, None]).astype(jnp.int32)

    return Ranks(within_table(order), within_table(by_node(first)), within_table(by_node(last)))


@kernel()
def _interior(wanted: Bool[Array, "tables turns"], fits: Optima) -> Problems:
    return Problems(
        wanted[..., None] & (fits.status == Status.CONVERGED),
        fits.params,
        jnp.zeros_like(fits.value),
    )


@kernel()
def _nearby(box: Box, fits: Optima) -> list[Problems]:
    """The interior optima, with one parameter after another moved toward the middle of the box."""
    problems = _interior.function(jnp.ones(fits.value.shape[:2], bool), fits)
    nearby = []
    for i, (axis, x) in enumerate(zip(box.axes, columns(fits.params), strict=True)):
        point = axis.to_search(x)
        moved = axis.from_search(
            point + jnp.where(point < (axis.lower + axis.upper) / 2, STEP, -STEP)
        )
        nearby.append(problems._replace(params=fits.params.at[..., i].set(moved)))
    return nearby


class _Spread(NamedTuple):
    """For each table and rotation, flattened. NaN where there is no standard error."""

    gradient: Float[Array, "lanes p"]
    variance: Float[Array, "lanes p p"]


@kernel()
def _unknown(fits: Optima) -> _Spread:
    shape = fits.value.size, fits.params.shape[-1]
    return _Spread(jnp.full(shape, jnp.nan, float), jnp.full((*shape, shape[-1]), jnp.nan, float))


@kernel(static=2, fuse=True)
def _add_spread(
    window: int,
    block: int,
    geometry: Geometry,
    windows: _Windows,
    nodes: Sequence[Array],
    wanted: Bool[Array, "tables turns 1"],
    spread: _Spread,
) -> _Spread:
    """`spread` with the entries of the wanted lanes, whose terms `nodes` holds by page and variant."""
    queue = Queue.of(wanted)
    count = len(Variants._fields)
    terms = [jnp.concatenate(nodes[variant::count]) for variant in range(count)]

    def one_lane(lane: Array) -> _Spread:
        table = queue.table(lane)
        place = jnp.arange(window)
        real = place < windows.tile_count[table]
        tile = windows.first[table] + jnp.where(real, place, 0)
        own = jax.tree.map(lambda field: take_rows(field, tile), geometry)
        own = own._replace(weight=jnp.where(real[:, None], own.weight, 0))
        if isinstance(own.margin, Ranks):
            # A spare tile must gather its own nodes, which are 0, and not those of the first tile.
            order = jnp.where(real[:, None], own.margin.order, window * TILE - 1)
            own = own._replace(margin=own.margin._replace(order=order))
        gradients = Variants(
            *(jnp.where(real[:, None, None], take_rows(x, tile)[:, 1:], 0) for x in terms)
        )
        return _Spread(gradients.base.sum(axis=(0, 2)), influence_variance(own, gradients))

    def visit(lanes: Block, spread: _Spread) -> _Spread:
        return jax.tree.map(lanes.write, spread, jax.vmap(one_lane)(lanes.lanes))

    return queue.for_each_block(block, visit, spread)


def _inverse(matrix: Float[Array, "lanes p p"]) -> tuple[Array, Array]:
    """The inverse of each symmetric matrix by Gauss-Jordan, and whether it is safely positive definite."""
    size = matrix.shape[-1]
    augmented = jnp.concatenate([matrix, jnp.broadcast_to(jnp.eye(size), matrix.shape)], axis=-1)
    rows = [augmented[:, i] for i in range(size)]
    definite = jnp.ones(len(matrix), bool)
    for i in range(size):
        pivot = rows[i][:, i]
        definite &= pivot > 0
        scaled = rows[i] / pivot[:, None]
        rows = [scaled if j == i else row - row[:, i, None] * scaled for j, row in enumerate(rows)]
    inverse = jnp.stack(rows, axis=1)[..., size:]
    # The trace of the inverse is about 1 over the least eigenvalue.
    return inverse, definite & (jnp.trace(inverse, axis1=1, axis2=2) < 1e12)


@kernel()
def _errors(
    box: Box,
    fits: Optima,
    spread: _Spread,
    nearby: Sequence[Problems],
    evaluations: Sequence[Evaluation],
    n: Float[Array, " tables"],
) -> Float[Array, "tables turns p"]:
    def flat(field: Array) -> Array:
        return field.reshape(spread.gradient.shape)

    params = flat(fits.params)
    changes = [
        (flat(pack(found.gradient)) - spread.gradient) / (flat(moved.params) - params)[:, i, None]
        for i, (moved, found) in enumerate(zip(nearby, evaluations, strict=True))
    ]
    hessian = jnp.stack(changes, axis=1)
    # In the search coordinates the matrices are well scaled.
    slopes = pack(box.slopes(columns(params)))
    outer = slopes[:, None] * slopes[:, :, None]
    inverse, definite = _inverse((hessian + hessian.mT) / 2 * outer)
    variance = spread.variance * outer
    diagonal = jnp.sum(inverse[..., None] * variance[:, None] * inverse[:, :, None], axis=(2, 3))
    errors = jnp.where(definite[:, None], jnp.sqrt(jnp.abs(diagonal)) * slopes, jnp.nan)
    return errors.reshape(len(n), -1, len(box.axes)) / jnp.sqrt(n)[:, None, None]
