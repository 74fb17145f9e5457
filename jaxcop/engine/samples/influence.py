"""How one row moves the mean score of a fit, and the variance of that influence.

A row acts in three ways: by its own score, by shifting the margin of X, and by shifting that of Y.
`spread_of` is for one table, held as a window of tiles of which the last few may be spare.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcop.copulas.cells import Estimate
from jaxcop.copulas.place import Place, ends_of, middle_of
from jaxcop.copulas.scores import scores_at
from jaxcop.engine.lanes import take_rows
from jaxcop.engine.samples.layout import POINT, STEP, Layout, Variants
from jaxcop.engine.samples.tables import SampleTables
from jaxcop.engine.sizes import QUARTER, TILE, most_tables
from jaxcop.engine.tables import Page, Role, copy_tiles
from jaxcop.numerics import normal
from jaxcop.numerics.ragged import offsets, padded, run_numbers
from jaxcop.numerics.types import Integers
from jaxcop.runtime.arrays import array_module
from jaxcop.runtime.kernels import bookkeeping, kernel

Tree = TypeVar("Tree")

# Few tiles are held in arrays of this length, and more in those of a page times a power of 2.
_FEW_TILES = 1024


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


class Gathering:
    """Brings the tiles of some layouts into one array, in which each sample's are together."""

    def __init__(self, layouts: Sequence[Layout], page_tiles: int) -> None:
        sample = np.concatenate([layout.sample for layout in layouts])
        self._order = np.argsort(sample, kind="stable")
        self.tile_counts: Integers = np.bincount(sample)
        self.length = min(_FEW_TILES, page_tiles) if len(sample) <= _FEW_TILES else page_tiles
        while self.length < len(sample):
            self.length *= 2

        place = np.argsort(self._order).astype(np.int32)
        by_layout = np.split(place, offsets(np.array([len(own.sample) for own in layouts]))[1:-1])
        self._places = [
            own[start : start + page_tiles]
            for own in by_layout
            for start in range(0, len(own), page_tiles)
        ]
        self._page_tiles = page_tiles

    def from_host(self, by_layout: Sequence[np.ndarray], fill: float | None = None) -> np.ndarray:
        """Arrays over the tiles of each layout, as one."""
        return padded(np.concatenate(by_layout)[self._order], self.length, fill)

    def from_pages(self, of_page: Callable[[int], Tree]) -> Tree:
        """The same for arrays over the tiles of each page, which are asked for one after another."""
        first = of_page(0)
        if len(self._places) == 1:
            return first
        gathered = _room(self.length, first)
        for number, place in enumerate(self._places):
            own = of_page(number) if number else first
            destination = padded(place, self._page_tiles)
            gathered = copy_tiles(gathered, own, destination, np.int32(len(place)))
        return gathered


@kernel(static=1)
def _room(length: int, like: Tree) -> Tree:
    return jax.tree.map(lambda field: jnp.zeros((length, *field.shape[1:]), field.dtype), like)


class _Nodes(NamedTuple):
    """What the device knows of each node. A score means something only at a point."""

    weight: Float[Array, "tiles nodes"]
    x_score: Float[Array, "tiles nodes"]
    y_score: Float[Array, "tiles nodes"]


@bookkeeping()
def _nodes(page: Page) -> _Nodes:
    xp = array_module(page)
    tiles = page.tiles
    # A pooled cell's weight stands at the first node of its last quarter.
    pooled = page.cell_weight.repeat(QUARTER, axis=1) * (np.arange(TILE)[None] % QUARTER == 0)
    weight = xp.where(page.role == Role.POOLED, pooled, tiles.total_weight)
    # Without points of its own, x is a point only in a swapped page.
    return _Nodes(weight, (tiles.v if tiles.u is None else tiles.u).score, tiles.v.score)


class _Intervals(NamedTuple):
    """What the host knows of the interval of one variable at each node. NaN marks a point."""

    lower_rate: Float[np.ndarray, "tiles #nodes"]
    upper_rate: Float[np.ndarray, "tiles #nodes"]
    middle: Float[np.ndarray, "tiles #nodes"]  # its normal score


def _intervals(places: Place, number: Integers) -> _Intervals:
    present, position = np.unique(number, return_inverse=True)
    own = places[present]
    rates = np.sqrt(2 * np.pi) * np.exp(scores_at(ends_of(own)) ** 2 / 2)
    # An end at 0 or 1 does not move.
    lower, upper = np.where(np.isfinite([own.log_below, own.log_above]), rates, 0)
    fields = np.where(present == POINT, np.nan, [lower, upper, scores_at(middle_of(own))])
    return _Intervals(*fields[:, position.reshape(number.shape)])


def geometry_of(tables: SampleTables, layouts: Sequence[Layout], gathering: Gathering) -> Geometry:
    """That of the gathered tiles. `layouts` has one for each part of `tables`."""
    cells = tables.cells
    pages = [page for layout in layouts for page in layout.pages]
    nodes = gathering.from_pages(lambda number: _nodes(pages[number]))
    table = run_numbers(gathering.tile_counts)
    first_tile = padded(offsets(gathering.tile_counts)[table], gathering.length, len(table))

    def by_node(by_cell: np.ndarray) -> np.ndarray:
        parts = []
        for part, layout in zip(tables.parts, layouts, strict=True):
            placed = np.zeros((len(layout.sample) * TILE, *by_cell.shape[1:]))
            placed[layout.node] = by_cell[part.positions]
            parts.append(placed.reshape(len(layout.sample), TILE, *by_cell.shape[1:]))
        return gathering.from_host(parts, 0)

    def side(places: Place, by_layout: list[Integers], score: Array) -> Side:
        if places.is_point.all():
            return _ranked_side(first_tile, score, None)
        width = max(own.shape[1] for own in by_layout)
        number = gathering.from_host([own.repeat(width // own.shape[1], 1) for own in by_layout])
        if width > 1 or (number == POINT).any():
            return _ranked_side(first_tile, score, _intervals(places, number))
        least = np.minimum.reduceat(number[: len(table), 0], offsets(gathering.tile_counts)[:-1])
        order = number[:, 0] - padded(least[table], gathering.length)
        lower_rate, upper_rate, _ = _intervals(places, number)
        return Side(*jax.device_put((lower_rate, upper_rate, order.astype(np.int32))))

    square = None
    if cells.square is not None:
        square = jax.device_put(by_node(cells.square / np.repeat(tables.n, cells.sizes)))
    weight = jax.device_put(nodes.weight)
    if cells.supplied:
        return Geometry(weight, square, None, None)
    x = side(cells.x_places, [layout.x_interval for layout in layouts], nodes.x_score)
    if cells.y_estimate is None:
        y = side(cells.y_places, [layout.y_interval for layout in layouts], nodes.y_score)
        return Geometry(weight, square, x, y)
    estimate = Estimate(*(by_node(field[cells.y]) for field in cells.y_estimate))
    return Geometry(weight, square, x, jax.device_put(estimate))


@kernel()
def _ranked_side(
    first_tile: Int[Array, " tiles"], score: Array, intervals: _Intervals | None
) -> Side:
    """`first_tile` is the first of each tile's table, and `score` that of the nodes that are points."""
    score = score[: len(first_tile)]
    half_rate = 0.5 * jnp.exp(-normal.log_pdf(score))
    if intervals is None:
        return Side(half_rate, None, _ranks(first_tile, score))
    is_point = jnp.isnan(intervals.middle)
    return Side(
        jnp.where(is_point, half_rate, intervals.lower_rate),
        jnp.where(is_point, half_rate, intervals.upper_rate),
        _ranks(first_tile, jnp.where(is_point, score, intervals.middle)),
    )


def _ranks(first_tile: Array, score: Array) -> Ranks:
    """Sort the nodes of each table by their normal `score`, and find the runs of equal ones."""
    position = jnp.arange(score.size).reshape(score.shape)
    table = jnp.cumsum(first_tile != jnp.roll(first_tile, 1).at[0].set(0))
    # XLA sorts plain integers several times faster than keys with values. So one integer holds a
    # node's table, then its score, which for a rank lies within 8 of 0, and then its position.
    position_bits = (score.size - 1).bit_length()
    score_bits = 63 - most_tables().bit_length() - position_bits
    level = ((jnp.clip(score, -8, 7.9) / 16 + 0.5) * 2**score_bits).astype(jnp.int64)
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
