"""Cells that share nothing with their neighbours: two points, or a point and an interval of its own."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jaxcop.engine.samples.clusters import Cloud, thinned
from jaxcop.engine.samples.layout import (
    Layout,
    Probes,
    Variants,
    all_points,
    by_page,
    cuts_of,
    in_parts,
    in_whole_tiles,
    odds_at,
    raised,
    rows_at,
    units_of_odds,
    with_tiles,
)
from jaxcop.engine.sizes import TILE, Sizes
from jaxcop.engine.tables import Form, Page, Role, Tiles, fill_page, plan_pages
from jaxcop.families.cells import Cells
from jaxcop.families.place import middle_of
from jaxcop.numerics.ragged import run_numbers
from jaxcop.numerics.types import Floats, Integers
from jaxcop.runtime.kernels import kernel

# How finely a cloud is cut for its short table, for standard errors, and for its finer table.
_SHORT = 1.2
_MEDIUM = 2.5
_FINER = 5.0


def _laid_out(
    build: Callable[..., Tiles],
    fields: list[np.ndarray],
    counts: Integers,
    sizes: Sizes,
    role: Role,
) -> Layout:
    """A node for each cell. The first of `fields` is the weight, and `build` makes tiles of them."""
    node, tiles = in_whole_tiles(counts)
    shape = sizes.page_tiles, TILE
    weight, *others = fields
    placed = [by_page(weight, node, shape), *(by_page(field, node, shape, 1) for field in others)]
    pages = [
        plan.page(build(rows, np.int32(plan.stop - plan.start)), role)
        for plan, *rows in zip(plan_pages(tiles, sizes), *placed, strict=True)
    ]
    sample = run_numbers(tiles)
    return Layout(pages, sample, all_points(len(sample)), all_points(len(sample)), node)


class Points:
    """The cells are points of both variables, so their terms are log densities."""

    def __init__(self, cells: Cells, n: Floats, sizes: Sizes) -> None:
        self._sizes = sizes
        weight = cells.weight / np.repeat(n, cells.sizes)
        self._cloud = Cloud(
            odds_at(middle_of(cells.u)), odds_at(middle_of(cells.v)), weight, cells.sizes
        )
        self.exact = self._layout(self._cloud)

    def _layout(self, cloud: Cloud) -> Layout:
        fields = [cloud.weight, cloud.x_odds, cloud.y_odds]
        return _laid_out(_point_tiles, fields, cloud.sizes, self._sizes, Role.PLAIN)

    def short(self) -> list[Page]:
        return self._layout(thinned(self._cloud, _SHORT)).pages

    def finer(self) -> list[Page]:
        return self._layout(thinned(self._cloud, _FINER)).pages

    def probes(self, on_cells: bool, levels: Integers) -> Probes:
        def variants(page: Page) -> Variants[Page]:
            x = with_tiles(page, u=raised(page.tiles.u, page))
            y = with_tiles(page, v=raised(page.tiles.v, page))
            return Variants(page, x, x, y, y)

        if on_cells:
            return Probes(self.exact, list(map(variants, self.exact.pages)))
        # Stand-ins keep two moments of each box. The curvature along a flat valley needs more.
        layout = self._layout(thinned(self._cloud, _MEDIUM))._replace(node=None)
        return Probes(layout, list(map(variants, layout.pages)), for_hessian=self.exact.pages)


class OwnIntervals:
    """As for Strips, but with cutpoints for each node. Only given pseudo-observations have these."""

    def __init__(self, cells: Cells, n: Floats, sizes: Sizes, role: Role = Role.PLAIN) -> None:
        weight = cells.weight / np.repeat(n, cells.sizes)
        cut_odds, part = cuts_of(cells.u)
        fields = [weight, odds_at(middle_of(cells.v)), cut_odds, part]
        self.exact = _laid_out(_own_tiles, fields, cells.sizes, sizes, role)

    def short(self) -> list[Page]:
        return self.exact.pages

    def finer(self) -> list[Page]:
        return self.exact.pages

    def probes(self, on_cells: bool, levels: Integers) -> Probes:
        # Given ends are not estimated, so nothing moves them.
        return Probes(self.exact, [Variants(*[page] * 5) for page in self.exact.pages])


@kernel(fuse=True)
def _point_tiles(rows: list[Array], used: Array) -> Tiles:
    def build(index: Array) -> Tiles:
        weight, x_odds, y_odds = rows_at(rows, index)
        u, v = units_of_odds(x_odds, y_odds)
        return Tiles(v, (weight,), u=u)

    return fill_page(Tiles.zeros(len(rows[0]), Form.POINTS), used, build)


@kernel(fuse=True)
def _own_tiles(rows: list[Array], used: Array) -> Tiles:
    def build(index: Array) -> Tiles:
        weight, odds, cut_odds, part = rows_at(rows, index)
        v, cuts = units_of_odds(odds, cut_odds.mT)
        return Tiles(v, in_parts(weight, part), cuts)

    return fill_page(Tiles.zeros(len(rows[0]), Form.OWN_CUTS), used, build)
