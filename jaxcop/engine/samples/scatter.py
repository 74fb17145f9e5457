"""Cells that share nothing with their neighbours: two points, or a point and an interval of its own.

In a short table, a few points stand in for a cloud of them.
The plane of the two logits is cut into boxes, and the points of a box give way to four that have
their weight, mean and covariance. Boxes in the tails hold few points, and keep them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import middle_of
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
from jaxcop.engine.tables import Form, Page, Role, Tiles, fill_page, plan_pages
from jaxcop.numerics.ragged import run_numbers
from jaxcop.numerics.types import Floats, Integers
from jaxcop.numerics.unit import Parts
from jaxcop.runtime.kernels import kernel

_STAND_INS = 4
# Boxes cover asinh of a standardised coordinate up to this size. The outer ones reach on from there.
_REACH = 3.0
# How finely a cloud is cut for its short table, for standard errors, and for its finer table.
_SHORT = 1.2
_MEDIUM = 2.5
_FINER = 5.0


class _Cloud(NamedTuple):
    """Weighted points of the unit square, by sample."""

    x_odds: Floats
    y_odds: Floats
    weight: Floats
    sizes: Integers  # the points in each sample, perhaps 0


def _boxes(cloud: _Cloud, x: Floats, y: Floats, fineness: float) -> tuple[Integers, int]:
    """The box of each point, and how many a sample has. They lie along the cloud's diagonal."""
    sample = run_numbers(cloud.sizes)

    def mean(values: Floats) -> Floats:
        return np.bincount(sample, values, len(cloud.sizes)) / np.maximum(cloud.sizes, 1)

    turned = y * np.where(mean(x * y) < 0, -1, 1)[sample]
    half = int(np.ceil(_REACH * fineness))
    box = sample
    for coordinate in (x + turned, x - turned):
        centred = coordinate - mean(coordinate)[sample]
        standard = centred / (np.sqrt(mean(centred * centred)) + 1e-9)[sample]
        # Single precision is enough to choose a box, and its asinh is far quicker.
        step = np.arcsinh(standard.astype(np.float32)) * np.float32(fineness) + np.float32(half)
        box = box * (2 * half) + np.clip(step.astype(np.int64), 0, 2 * half - 1)
    return box, (2 * half) ** 2


def thinned(cloud: _Cloud, fineness: float) -> _Cloud:
    """Stand-ins for a cloud. Near its centre, a standard deviation is `fineness` boxes wide."""
    x = np.log(cloud.x_odds)
    y = np.log(cloud.y_odds)
    box, per_sample = _boxes(cloud, x, y, fineness)
    crowded = np.bincount(box) > _STAND_INS
    weight = np.bincount(box, cloud.weight)[crowded]

    def mean(values: Floats) -> Floats:
        return np.bincount(box, cloud.weight * values)[crowded] / weight

    mean_x = mean(x)
    mean_y = mean(y)
    xx = mean(x * x) - mean_x**2
    xy = mean(x * y) - mean_x * mean_y
    yy = mean(y * y) - mean_y**2
    # The stand-ins lie on the principal axes, sqrt(2) standard deviations either side of the mean.
    angle = np.arctan2(2 * xy, xx - yy) / 2
    gap = np.hypot(xx - yy, 2 * xy)
    major, minor = np.sqrt(np.maximum([xx + yy + gap, xx + yy - gap], 0))
    along = np.outer(major, [1, -1, 0, 0])
    across = np.outer(minor, [0, 0, 1, -1])
    cos = np.cos(angle)[:, None]
    sin = np.sin(angle)[:, None]
    new_x = mean_x[:, None] + along * cos - across * sin
    new_y = mean_y[:, None] + along * sin + across * cos

    kept = np.flatnonzero(~crowded[box])
    sample = np.append(box[kept], np.flatnonzero(crowded).repeat(_STAND_INS)) // per_sample
    order = np.argsort(sample, kind="stable")
    return _Cloud(
        np.append(cloud.x_odds[kept], np.exp(new_x))[order],
        np.append(cloud.y_odds[kept], np.exp(new_y))[order],
        np.append(cloud.weight[kept], (weight / _STAND_INS).repeat(_STAND_INS))[order],
        np.bincount(sample, minlength=len(cloud.sizes)),
    )


def _laid_out(
    build: Callable[..., Tiles],
    weights: list[Floats],
    fields: list[np.ndarray],
    counts: Integers,
    sizes: Sizes,
    role: Role,
) -> Layout:
    """A node for each cell. `build` makes tiles of the weights and the other fields."""
    node, tiles = in_whole_tiles(counts)
    shape = sizes.page_tiles, TILE
    placed = [by_page(weight, node, shape) for weight in weights]
    placed += [by_page(field, node, shape, 1) for field in fields]
    pages = [
        plan.page(build(rows, np.int32(plan.stop - plan.start)), role)
        for plan, *rows in zip(plan_pages(tiles, sizes), *placed, strict=True)
    ]
    sample = run_numbers(tiles)
    return Layout(pages, sample, all_points(len(sample)), all_points(len(sample)), node)


class Points:
    """The cells are points of both variables, so their terms are log densities."""

    form = Form.POINTS

    def __init__(self, cells: Cells, n: Floats, sizes: Sizes) -> None:
        self._sizes = sizes
        weight = cells.weight / np.repeat(n, cells.sizes)
        self._cloud = _Cloud(
            odds_at(middle_of(cells.u)), odds_at(middle_of(cells.v)), weight, cells.sizes
        )
        self.exact = self._layout(self._cloud)

    def _layout(self, cloud: _Cloud) -> Layout:
        fields = [cloud.x_odds, cloud.y_odds]
        return _laid_out(_point_tiles, [cloud.weight], fields, cloud.sizes, self._sizes, Role.PLAIN)

    def short(self) -> list[Page]:
        return self._layout(thinned(self._cloud, _SHORT)).pages

    def finer(self) -> list[Page]:
        return self._layout(thinned(self._cloud, _FINER)).pages

    def probes(self, on_cells: bool, levels: Integers) -> Probes:
        def variants(page: Page) -> Variants[Page]:
            y, x = with_raised_ends(page)
            return Variants(page, x, x, y, y)

        if on_cells:
            return Probes(self.exact, list(map(variants, self.exact.pages)))
        # Stand-ins keep two moments of each box. The curvature along a flat valley needs more.
        layout = self._layout(thinned(self._cloud, _MEDIUM))._replace(node=None)
        return Probes(layout, list(map(variants, layout.pages)), for_hessian=self.exact.pages)


class OwnIntervals:
    """As for Strips, but with cutpoints for each node. Only given pseudo-observations have these."""

    form = Form.OWN_CUTS

    def __init__(self, cells: Cells, n: Floats, sizes: Sizes, role: Role = Role.PLAIN) -> None:
        total = np.repeat(n, cells.sizes)
        beside = np.zeros((2, len(total))) if cells.beside is None else cells.beside
        weights = [own / total for own in (cells.weight, *beside)]
        cut_odds, part = cuts_of(cells.u)
        fields = [odds_at(middle_of(cells.v)), cut_odds, part]
        self.exact = _laid_out(_own_tiles, weights, fields, cells.sizes, sizes, role)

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
        weight, x_odds, y_odds = take_rows(rows, index)
        u, v = in_one_loop(unit_of_odds, x_odds, y_odds)
        return Tiles(v, (weight,), u=u)

    return fill_page(Tiles.zeros(len(rows[0]), Form.POINTS), used, build)


@kernel(fuse=True)
def _own_tiles(rows: list[Array], used: Array) -> Tiles:
    def build(index: Array) -> Tiles:
        weight, below, above, odds, cut_odds, part = take_rows(rows, index)
        v, cuts = in_one_loop(unit_of_odds, odds, cut_odds.mT)
        own = in_parts(weight, part)
        return Tiles(v, Parts(own.below + below, own.between, own.above + above), cuts)

    return fill_page(Tiles.zeros(len(rows[0]), Form.OWN_CUTS), used, build)
