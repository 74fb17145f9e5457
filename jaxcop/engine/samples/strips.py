"""Cells that are an interval of one variable by a point of the other, where many share the interval.

The cells that share an interval are a group. They share their cutpoints, so their tiles have the fast
form, and a Gauss rule of their points can stand in for them.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import middle_of
from jaxcop.copulas.scores import rough_scores
from jaxcop.engine.lanes import take_rows
from jaxcop.engine.samples.layout import (
    Layout,
    Probes,
    Variants,
    all_points,
    by_page,
    cuts_of,
    in_one_loop,
    in_parts,
    in_whole_tiles,
    odds_at,
    unit_of_odds,
    with_raised_ends,
)
from jaxcop.engine.sizes import TILE, Sizes
from jaxcop.engine.tables import (
    Form,
    Page,
    PagePlan,
    Role,
    Tables,
    Tiles,
    copy_tiles,
    empty_tiles,
    fill_page,
    plan_pages,
)
from jaxcop.numerics.gauss import Jacobi, gauss_rules, jacobi_matrices
from jaxcop.numerics.logspace import log
from jaxcop.numerics.quadrature import sum_rows
from jaxcop.numerics.ragged import offsets, padded, run_numbers, run_positions, run_starts, run_sums
from jaxcop.numerics.types import AnyArray, Flags, Floats, Integers
from jaxcop.numerics.unit import Parts, Unit, select
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.kernels import kernel

# A group gets a panel for each so many cells, up to the most: in a short table, and in a medium one.
_CELLS_IN_A_PANEL = 1500
_CELLS_IN_A_MEDIUM_PANEL = 150
_MOST_PANELS = 8
# The finer tables have this many times the panels.
_FINER = 6
# Where the groups have this many cells on average, a finer table saves more than it costs.
_MANY_CELLS = 600


def compress(
    tables: Tables, panel: Integers, tile_counts: Integers, sizes: Sizes, role: Role
) -> list[Page]:
    """Tables with one tile for each panel, and so with `tile_counts` tiles.

    `panel` numbers the panel of each tile of `tables`, from 0 up. A panel lies in one page, and
    its cells lie in one category.
    """
    plans = list(plan_pages(tile_counts, sizes))

    def rules_of(number: int) -> tuple[Tiles, int, int]:
        """Those of a page's panels, the number of the first, and how many there are."""
        own = panel[number * sizes.page_tiles :][: sizes.page_tiles]
        first = own[0]
        count = own[-1] - first + 1
        # Spare tiles get a panel beyond the page, and so count in none.
        local = padded((own - first).astype(np.int32), sizes.page_tiles, sizes.page_tiles)
        return _rules(tables[number].tiles, local, np.int32(count)), first, count

    if len(tables) == 1:
        return [plans[0].page(rules_of(0)[0], role)]
    results = [empty_tiles(sizes.page_tiles) for _ in plans]
    for rules, first, count in map(rules_of, range(len(tables))):
        for i, plan in enumerate(plans):
            if plan.start < first + count and first < plan.stop:
                place = np.arange(sizes.page_tiles, dtype=np.int32) + np.int32(first - plan.start)
                results[i] = copy_tiles(results[i], rules, place, np.int32(count))
    return [plan.page(tiles, role) for plan, tiles in zip(plans, results, strict=True)]


@kernel(fuse=True)
def _rules(tiles: Tiles, panel: Int[Array, " tiles"], count: Array) -> Tiles:
    """A page whose first `count` tiles are the Gauss rules of the panels of `tiles`."""
    capacity = len(panel)

    def total(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, panel, capacity, indices_are_sorted=True)

    # The rule is made in asinh of the standardised score, which spends few nodes on thin tails.
    score = tiles.v.score.T
    weight = tiles.total_weight.T
    mass = jnp.maximum(total(sum_rows(weight)), 1e-300)
    share = weight / mass[panel][None]
    centre = total(sum_rows(share * score))
    offset = score - centre[panel][None]
    spread = 1.5 * jnp.sqrt(total(sum_rows(share * offset * offset))) + 1e-9
    jacobi = _jacobi_of_page(_asinh(offset / spread[panel][None]), share, panel)

    length = total(jnp.ones(capacity, jnp.int32))
    first_tile = jnp.cumsum(length) - length

    def build(index: Array) -> Tiles:
        nodes, masses = gauss_rules(Jacobi(*(field[:, index] for field in jacobi)))
        first = take_rows(tiles, jnp.minimum(first_tile[index], capacity - 1))
        v = Unit.from_score((centre[index][None] + spread[index][None] * jnp.sinh(nodes)).T)
        masses = (masses * mass[index][None]).T
        parts = Parts(
            *(jnp.where(part.sum(axis=1, keepdims=True) > 0, masses, 0) for part in first.weight)
        )
        # A panel of one tile is short already, and exact.
        single = (length[index] == 1)[:, None]
        return first._replace(
            v=select(single, first.v, v), weight=select(single, first.weight, parts)
        )

    return fill_page(Tiles.zeros(capacity), count, build)


def _jacobi_of_page(x: Array, share: Array, panel: Int[Array, " tiles"]) -> Jacobi:
    """`jacobi_matrices`, which would spend most of one small sample's fit on the page's spare tiles."""
    capacity = len(panel)

    def of_first(count: int) -> Jacobi:
        found = jacobi_matrices(x[:, :count], share[:, :count], panel[:count], TILE)
        return jax.tree.map(lambda field: jnp.pad(field, [(0, 0), (0, capacity - count)]), found)

    few = capacity // 10
    return jax.lax.cond(panel[few] == capacity, lambda: of_first(few), lambda: of_first(capacity))


def _asinh(x: Array) -> Array:
    """To an absolute 1e-16, by the log that vectorises."""
    return jnp.sign(x) * log(jnp.abs(x) + jnp.sqrt(1 + x * x))


class _Grouped(NamedTuple):
    """Pages, and the group that each of their tiles belongs to."""

    pages: list[Page]
    group: Integers


class _Runs(NamedTuple):
    """The cells of each tile, by their positions among those of all groups."""

    first: Integers
    length: Integers

    @property
    def middle(self) -> Integers:
        return self.first + (self.length - 1).clip(max=TILE // 2)


def _runs_of_tiles(group_sizes: Integers, group_tiles: Integers) -> _Runs:
    bounds = offsets(group_sizes)
    group = run_numbers(group_tiles)
    first = bounds[group] + TILE * run_positions(group_tiles)
    return _Runs(first, np.minimum(bounds[group + 1] - first, TILE))


class _Nodes(NamedTuple):
    """The cells in their tiles. The first two have an array for each page."""

    odds: Iterable[AnyArray]
    weight: Iterable[AnyArray]
    middle_odds: Floats  # of each tile
    of_cell: Integers | None  # as in a Layout


def _nodes_on_host(cells: Cells, group_sizes: Integers, runs: _Runs, sizes: Sizes) -> _Nodes:
    node, _ = in_whole_tiles(group_sizes)
    odds = odds_at(middle_of(cells.y_places))[cells.y]
    shape = sizes.page_tiles, TILE
    weight = by_page(cells.weight, node, shape)
    return _Nodes(by_page(odds, node, shape, fill=1), weight, odds[runs.middle], node)


def _nodes_on_device(rows: Array, runs: _Runs, plans: list[PagePlan], sizes: Sizes) -> _Nodes:
    found = [_gathered(rows, _Runs(*(plan.rows(own, sizes) for own in runs))) for plan in plans]
    odds, weight, middles = zip(*found, strict=True)
    return _Nodes(odds, weight, np.concatenate(fetch(middles))[: len(runs.first)], None)


@kernel()
def _gathered(rows: Float[Array, " rows"], runs: _Runs) -> tuple[Array, Array, Array]:
    """The odds and the weights of a page's nodes, and the odds in the middle of each tile."""
    node = jnp.arange(TILE)[None]
    real = node < runs.length[:, None]
    odds = jnp.where(real, rows[runs.first[:, None] + node], 1)
    return odds, real.astype(float), rows[runs.middle]


class Strips:
    """The cells are intervals of x and points of y. With the role SWAPPED, x holds V."""

    form = Form.FAST

    def __init__(self, cells: Cells, n: Floats, sizes: Sizes, role: Role, for_errors: bool) -> None:
        self._for_errors = for_errors
        self._sizes = sizes
        self._role = role
        self._samples = len(n)
        starts = cells.run_starts(cells.x)
        self._group_sizes = np.diff(starts, append=len(cells.x))
        sample_cells = cells.sizes
        if cells.rows:
            self._group_sizes = run_sums(cells.weight, self._group_sizes).astype(int)
            sample_cells = n.astype(int)
        self._sample = cells.sample_of(starts)
        self._interval = cells.x[starts]
        group_cells = sample_cells // np.maximum(self._per_sample(np.arange(len(starts))), 1)
        # The panels of each group of a sample's short table.
        self.panels: Integers = np.clip(group_cells // _CELLS_IN_A_PANEL, 1, _MOST_PANELS)
        self.large: Flags = group_cells >= _MANY_CELLS
        self._medium_panels = np.clip(group_cells // _CELLS_IN_A_MEDIUM_PANEL, 2, _MOST_PANELS)

        self._group_tiles = -(-self._group_sizes // TILE)
        group = run_numbers(self._group_tiles)
        plans = list(plan_pages(self._per_sample(group), sizes))
        runs = _runs_of_tiles(self._group_sizes, self._group_tiles)
        if cells.rows:
            shift = cells.rows.first - offsets(sample_cells)[:-1]
            runs = runs._replace(first=runs.first + shift[self._sample[group]])
            nodes = _nodes_on_device(cells.rows.odds, runs, plans, sizes)
        else:
            nodes = _nodes_on_host(cells, self._group_sizes, runs, sizes)
        self._node = nodes.of_cell
        self._middle_scores = rough_scores(-np.log(nodes.middle_odds))

        cut_odds, part = cuts_of(cells.x_places[self._interval])
        pages = []
        for plan, odds, weight in zip(plans, nodes.odds, nodes.weight, strict=True):
            own = plan.rows(group, sizes)
            rows = _Rows._make([odds, weight, n[self._sample[own]], cut_odds[own], part[own]])
            pages.append(plan.page(_tiles(rows, np.int32(plan.stop - plan.start)), role))
        self._exact = _Grouped(pages, group)

    def _per_sample(self, groups: Integers) -> Integers:
        return np.bincount(self._sample[groups], minlength=self._samples)

    def _compressed(self, source: _Grouped, panel_key: np.ndarray) -> _Grouped:
        """A tile for each run of tiles that share their group, their page and their key."""
        page = np.arange(len(source.group)) // self._sizes.page_tiles
        starts = run_starts(source.group, page, panel_key)
        panel = run_numbers(np.diff(starts, append=len(page)))
        group = source.group[starts]
        pages = compress(source.pages, panel, self._per_sample(group), self._sizes, self._role)
        return _Grouped(pages, group)

    def _panel_of_tiles(self, panels: Integers) -> Integers:
        """That of each exact tile, if each group is cut into panels of about equal width in normal score."""
        group = self._exact.group
        score = self._middle_scores
        # The range is that of the tiles' middles, which one outlying row cannot stretch.
        first_tile = offsets(self._group_tiles)
        low = score[first_tile[:-1]]
        width = score[first_tile[1:] - 1] - low + 1e-9
        share = (score - low[group]) / width[group]
        return (share * panels[self._sample[group]]).astype(int)

    @functools.cached_property
    def _medium(self) -> _Grouped:
        """The tables for standard errors, which need more nodes than the search does."""
        return self._compressed(self._exact, self._panel_of_tiles(self._medium_panels))

    def _layout(self, tables: _Grouped, node: Integers | None) -> Layout:
        intervals = [self._interval[tables.group, None], all_points(len(tables.group))]
        x_interval, y_interval = intervals[::-1] if self._role == Role.SWAPPED else intervals
        return Layout(tables.pages, self._sample[tables.group], x_interval, y_interval, node)

    @property
    def exact(self) -> Layout:
        return self._layout(self._exact, self._node)

    def short(self) -> list[Page]:
        """If the medium tables are needed anyway, joining their panels costs less than starting anew."""
        if not self._for_errors:
            return self._compressed(self._exact, self._panel_of_tiles(self.panels)).pages
        if (self.panels == self._medium_panels).all():
            return self._medium.pages
        group = self._medium.group
        tiles = np.bincount(group)
        share = run_positions(tiles) / tiles[group]
        panel = (share * self.panels[self._sample[group]]).astype(int)
        return self._compressed(self._medium, panel).pages

    def finer(self) -> list[Page]:
        """The outermost rows of each group stay as they are.

        A sharp copula feels only the rows next to a cutpoint. If this table missed them as the
        short one does, the two would agree on a wrong value.
        """
        place = run_positions(self._group_tiles)
        # The last tile may hold a single row, so the one before it counts too.
        is_outer = (place == 0) | (place >= self._group_tiles[self._exact.group] - 2)
        panel = np.where(is_outer, -1 - place, self._panel_of_tiles(_FINER * self.panels))
        return self._compressed(self._exact, panel).pages

    def probes(self, on_cells: bool, levels: Integers) -> Probes:
        def variants(page: Page) -> Variants[Page]:
            point, lower, upper = with_raised_ends(page)
            if self._role == Role.SWAPPED:
                return Variants(page, point, point, lower, upper)
            return Variants(page, lower, upper, point, point)

        layout = self.exact if on_cells else self._layout(self._medium, None)
        return Probes(layout, [variants(page) for page in layout.pages])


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
        own = take_rows(rows, index)
        v, cuts = in_one_loop(unit_of_odds, own.odds, own.cut_odds[..., None])
        return Tiles(v, in_parts(own.weight / own.n[:, None], own.part[:, None]), cuts)

    return fill_page(Tiles.zeros(len(rows.n)), used, build)
