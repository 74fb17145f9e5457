"""What the kinds of cell share: where cells lie among tiles, and the tiles' common fields."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcop.copulas.place import Ends, Place, ends_of
from jaxcop.engine.lanes import take_rows
from jaxcop.engine.sizes import TILE
from jaxcop.engine.tables import Form, Page, Tiles, fill_page
from jaxcop.numerics.logspace import log1p
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.types import Floats, Integers
from jaxcop.numerics.unit import Parts, Unit, select
from jaxcop.runtime.kernels import kernel

Item = TypeVar("Item")

# In place of the number of an interval, for a value that is a point.
POINT = -1
# The step of every difference: in a normal score, or in a search coordinate.
STEP = 1e-6
# Which of the Parts of its tiles an interval takes: one from 0, one in the middle, or one up to 1.
BELOW, BETWEEN, ABOVE = range(3)


class Variants(NamedTuple, Generic[Item]):
    """Something for a table as it is, and with one end of all its cells raised by STEP.

    A point is both of its ends.
    """

    base: Item
    x_lower: Item
    x_upper: Item
    y_lower: Item
    y_upper: Item


class Layout(NamedTuple):
    """Pages, and what each of their tiles holds."""

    pages: list[Page]
    sample: Int[np.ndarray, " tiles"]
    # The number of the interval of each variable, or POINT: for the whole tile, or for each node.
    x_interval: Int[np.ndarray, "tiles #nodes"]
    y_interval: Int[np.ndarray, "tiles #nodes"]
    # The node of each cell, counted over all pages. None if the nodes only stand in for the cells.
    node: Int[np.ndarray, " cells"] | None


class Probes(NamedTuple):
    """What standard errors are computed on: a layout, and the variants of each of its pages."""

    layout: Layout
    variants: list[Variants[Page]]
    # If the layout is too rough for the Hessian of several parameters, pages that are not.
    for_hessian: list[Page] | None = None


class Tabulation(Protocol):
    """The tables of those cells of a chunk that are of one kind."""

    form: Form

    @property
    def exact(self) -> Layout: ...

    def short(self) -> list[Page]: ...

    def finer(self) -> list[Page]: ...

    def probes(self, on_cells: bool, levels: Integers) -> Probes:
        """With `on_cells`, the nodes must be the cells themselves. `levels` are those of each sample's rules."""


def all_points(tiles: int) -> Int[np.ndarray, "tiles 1"]:
    return np.full((tiles, 1), POINT)


def in_whole_tiles(sizes: Integers, per_tile: int = TILE) -> tuple[Integers, Integers]:
    """Lay out runs so that each starts a new tile: the place of each entry, and each run's tiles."""
    tiles = -(-sizes // per_tile)
    gaps = per_tile * offsets(tiles) - offsets(sizes)
    return np.arange(sizes.sum()) + np.repeat(gaps[:-1], sizes), tiles


def by_page(
    entries: np.ndarray, place: Integers, page_shape: tuple[int, int], fill: float = 0
) -> np.ndarray:
    """Entries at their increasing places in whole pages: (pages, tiles, entries of a tile, ...)."""
    page_size = page_shape[0] * page_shape[1]
    pages = -(-(place[-1] + 1) // page_size)
    placed = np.full((pages * page_size, *entries.shape[1:]), fill, entries.dtype)
    placed[place] = entries
    return placed.reshape(pages, *page_shape, *entries.shape[1:])


def odds_at(points: Ends) -> Floats:
    """(1 - p) / p, in which form the device gets each point. It is kept finite and positive."""
    return np.exp(np.clip(-points.logit, -667, 667))


def cuts_of(intervals: Place) -> tuple[Float[np.ndarray, "intervals 2"], Integers]:
    """The odds of the two cutpoints that stand for each interval, and the part that it is."""
    to_one = np.where(intervals.log_above == -np.inf, ABOVE, BETWEEN)
    part = np.where(intervals.log_below == -np.inf, BELOW, to_one)
    lower, upper = odds_at(ends_of(intervals))
    # An interval that reaches 0 or 1 has one cutpoint, which stands for both.
    cuts: list[Floats] = [
        np.where(part == BELOW, upper, lower),
        np.where(part == ABOVE, lower, upper),
    ]
    return np.stack(cuts, axis=1), part


def in_parts(weight: Array, part: Array) -> Parts:
    return Parts(*(jnp.where(part == kind, weight, 0) for kind in (BELOW, BETWEEN, ABOVE)))


def unit_of_odds(odds: Array) -> Unit:
    """The probability p for which (1 - p) / p is `odds`."""
    return Unit.from_logs(-log1p(odds), -log1p(1 / odds))


def in_one_loop(
    function: Callable[[Array], Unit], first: Array, second: Array
) -> tuple[Unit, Unit]:
    """An elementwise function of two arrays, which is then compiled only once."""
    both = function(jnp.concatenate([first.ravel(), second.ravel()]))
    return (
        Unit(*(field[: first.size].reshape(first.shape) for field in both)),
        Unit(*(field[first.size :].reshape(second.shape) for field in both)),
    )


def with_raised_ends(page: Page) -> list[Page]:
    """A page with one normal score of all its cells raised by STEP.

    It is first that of v, and then that of u, or else of the lower and of the upper end of its interval.
    """
    v, *others = _raised(page.tiles, page.tile_count)
    tiles = page.tiles
    of_u = [
        tiles._replace(cuts=own) if tiles.u is None else tiles._replace(u=own) for own in others
    ]
    return [page._replace(tiles=own) for own in (tiles._replace(v=v), *of_u)]


@kernel(fuse=True)
def _raised(tiles: Tiles, tile_count: Int[Array, " tables"]) -> list[Unit]:
    def build(index: Array) -> list[Unit]:
        own = take_rows(tiles, index)
        other = own.u if own.cuts is None else own.cuts
        assert other is not None
        v, moved = in_one_loop(Unit.from_score, own.v.score + STEP, other.score + STEP)
        if own.cuts is None:
            return [v, moved]
        below, between, above = ((part > 0).any(axis=1)[:, None, None] for part in own.weight)
        is_upper = np.array([False, True]).reshape(1, 2, 1)
        lower = select(above | (between & ~is_upper), moved, own.cuts)
        return [v, lower, select(below | (between & is_upper), moved, own.cuts)]

    like = [tiles.v, tiles.u] if tiles.cuts is None else [tiles.v, tiles.cuts, tiles.cuts]
    return fill_page(jax.tree.map(jnp.zeros_like, like), tile_count.sum(), build)
