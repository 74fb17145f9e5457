"""The tables of a chunk of samples: exact ones with a node for each cell, and shorter ones."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcop.engine.compression import compress
from jaxcop.engine.lanes import take_rows
from jaxcop.engine.search import LEEWAY, MANY_CATEGORIES, Chunk
from jaxcop.engine.sizes import TILE, Sizes
from jaxcop.engine.tables import Page, Tiles, fill_page, plan_pages
from jaxcop.fitting.samples import Cells
from jaxcop.numerics.logspace import log1p
from jaxcop.numerics.ragged import (
    offsets,
    run_numbers,
    run_positions,
    run_starts,
    run_sums,
    running_sums,
)
from jaxcop.numerics.types import Floats, Integers
from jaxcop.numerics.unit import Parts, Unit
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.threads import map_on_device

# In a sample smaller than this, single rows can make an optimum.
SMALL_SAMPLE = 300
# A category gets a panel for each so many cells, up to the most: in a short table, and in a medium one.
_CELLS_IN_A_PANEL = 1500
_CELLS_IN_A_MEDIUM_PANEL = 150
_MOST_PANELS = 8
# The finer tables have this many times the panels.
_FINER = 6

# Which of the Parts of its tiles a category takes: the first, one in the middle, or the last.
BELOW, BETWEEN, ABOVE = range(3)


class Layout(NamedTuple):
    """Pages, and the group of cells that each of their tiles belongs to."""

    pages: list[Page]
    group: Integers


class SampleTables:
    """The tables of some samples. `odds` is (1 - v) / v for each of their distinct values."""

    def __init__(self, cells: Cells, odds: Floats, sizes: Sizes) -> None:
        self.cells = cells
        self.sizes = sizes
        self.sample_of_group = run_numbers(cells.categories)
        group_weights = run_sums(cells.weight, cells.group_sizes)
        self.n: Floats = run_sums(group_weights, cells.categories)
        self.category_of_group = category = run_positions(cells.categories)
        is_last = category == cells.categories[self.sample_of_group] - 1
        self.part_of_group = np.where(category == 0, BELOW, np.where(is_last, ABOVE, BETWEEN))
        cell_counts = run_sums(cells.group_sizes, cells.categories)
        category_cells = cell_counts // cells.categories
        self._panels = np.clip(category_cells // _CELLS_IN_A_PANEL, 1, _MOST_PANELS)
        self._medium_panels = np.clip(category_cells // _CELLS_IN_A_MEDIUM_PANEL, 2, _MOST_PANELS)

        # Each group fills whole tiles, so a cell's node is its position plus the gaps before it.
        self._group_tiles = -(-cells.group_sizes // TILE)
        gaps = TILE * offsets(self._group_tiles) - offsets(cells.group_sizes)
        self._node = np.arange(len(cells.value)) + np.repeat(gaps[:-1], cells.group_sizes)
        self._odds = odds[cells.value]
        self.exact = self._exact(group_weights)

    def by_node(self, by_cell: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """An array over the cells, laid out as the nodes of the exact pages: (pages, tiles, TILE, ...)."""
        page_nodes = self.sizes.page_tiles * TILE
        pages = -(-(self._node[-1] + 1) // page_nodes)
        nodes = np.full((pages * page_nodes, *by_cell.shape[1:]), fill)
        nodes[self._node] = by_cell
        return nodes.reshape(pages, self.sizes.page_tiles, TILE, *by_cell.shape[1:])

    def by_cell(self, by_node: list[np.ndarray]) -> np.ndarray:
        """The inverse of `by_node`."""
        nodes = np.concatenate(by_node)
        return nodes.reshape(-1, *nodes.shape[2:])[self._node]

    def _exact(self, group_weights: Floats) -> Layout:
        n = self.n[self.sample_of_group]
        up_to = running_sums(group_weights, self.cells.categories)
        # The first and the last category have one cutpoint, which stands for both of a tile's.
        lower = np.where(self.part_of_group == BELOW, up_to, up_to - group_weights)
        upper = np.where(self.part_of_group == ABOVE, lower, up_to)
        cut_odds = np.stack([(n - lower) / lower, (n - upper) / upper], axis=1)

        group = run_numbers(self._group_tiles)
        plans = plan_pages(run_sums(self._group_tiles, self.cells.categories), self.sizes)
        nodes = zip(
            self.by_node(self._odds, fill=1.0), self.by_node(self.cells.weight), strict=True
        )
        pages = []
        for plan, (odds, weight) in zip(plans, nodes, strict=True):
            own = plan.rows(group, self.sizes)
            rows = _Rows._make([odds, weight, n[own], cut_odds[own], self.part_of_group[own]])
            pages.append(plan.page(_tiles(rows, np.int32(plan.stop - plan.start))))
        return Layout(pages, group)

    def _compressed(self, source: Layout, panel_key: np.ndarray) -> Layout:
        """A tile for each run of tiles that share their group, their page and their key."""
        page = np.arange(len(source.group)) // self.sizes.page_tiles
        starts = run_starts(source.group, page, panel_key)
        panel = run_numbers(np.diff(starts, append=len(page)))
        group = source.group[starts]
        tile_counts = np.bincount(self.sample_of_group[group])
        return Layout(compress(source.pages, panel, tile_counts, self.sizes), group)

    def _in_panels(self, panels: Integers) -> Layout:
        """The exact tables with each category cut into panels of about equal width in normal score."""
        group = self.exact.group
        bounds = offsets(self.cells.group_sizes)
        tile = run_positions(self._group_tiles)
        middle = np.minimum(bounds[group] + TILE * tile + TILE // 2, bounds[group + 1] - 1)
        score = _rough_score(self._odds[middle])
        # The range is that of the tiles' middles, which one outlying row cannot stretch.
        first_tile = offsets(self._group_tiles)
        low = score[first_tile[:-1]]
        width = score[first_tile[1:] - 1] - low + 1e-9
        share = (score - low[group]) / width[group]
        panel = (share * panels[self.sample_of_group[group]]).astype(int)
        return self._compressed(self.exact, panel)

    @functools.cached_property
    def medium(self) -> Layout:
        """The tables for standard errors, which need more nodes than the search does."""
        return self._in_panels(self._medium_panels)

    def _short(self) -> list[Page]:
        """The medium tables with neighbouring panels joined, which costs less than starting anew."""
        if (self._panels == self._medium_panels).all():
            return self.medium.pages
        group = self.medium.group
        tiles = np.bincount(group)
        share = run_positions(tiles) / tiles[group]
        panel = (share * self._panels[self.sample_of_group[group]]).astype(int)
        return self._compressed(self.medium, panel).pages

    def chunk(self) -> Chunk:
        """What the search needs."""
        large = self._panels > 1
        finer = functools.cache(lambda: self._in_panels(_FINER * self._panels).pages)
        # A large sample is sure to need its finer table, which a spare core can build meanwhile.
        builders: list[Callable[[], list[Page]]] = (
            [self._short, finer] if large.any() else [self._short]
        )
        short, *_ = map_on_device(lambda build: build(), builders)
        return Chunk(
            self.sizes,
            exact=self.exact.pages,
            short=short,
            finer=finer,
            # A gain of 1e-7 in the whole log-likelihood is worth a step, and less where steps are free.
            tolerance=np.where(self.n <= 200, 1e-12, 1e-7 / self.n),
            leeway=LEEWAY / self._panels,
            awkward=(self.n < SMALL_SAMPLE) | (self.cells.categories >= MANY_CATEGORIES),
            large=large,
        )


def _rough_score(odds: Floats) -> Floats:
    """Polya's approximation to the normal score, which is enough to place panels."""
    return np.sign(1 - odds) * np.sqrt(np.pi / 2 * np.abs(np.log((2 + odds + 1 / odds) / 4)))


def unit_of_odds(odds: Array) -> Unit:
    """The probability p for which (1 - p) / p is `odds`."""
    return Unit.from_logs(-log1p(odds), -log1p(1 / odds))


class _Rows(NamedTuple):
    """What the host sends for each tile of an exact page."""

    odds: Float[Array, "tiles nodes"]
    weight: Float[Array, "tiles nodes"]  # in rows
    n: Float[Array, " tiles"]
    cut_odds: Float[Array, "tiles 2"]
    part: Int[Array, " tiles"]


@kernel(fuse=True)
def _tiles(rows: _Rows, used: Array) -> Tiles:
    def build(index: Array) -> Tiles:
        own = jax.tree.map(lambda field: take_rows(field, index), rows)
        weight = own.weight / own.n[:, None]
        parts = Parts(
            *(jnp.where(own.part[:, None] == kind, weight, 0) for kind in (BELOW, BETWEEN, ABOVE))
        )
        # One flat array makes one long loop.
        units = unit_of_odds(jnp.concatenate([own.odds.ravel(), own.cut_odds.ravel()]))
        v = Unit(*(field[: weight.size].reshape(weight.shape) for field in units))
        cuts = Unit(*(field[weight.size :].reshape(-1, 2, 1) for field in units))
        return Tiles(v, parts, cuts)

    return fill_page(len(rows.n), used, build)
