"""Cells that are intervals of both variables, each as a quadrature rule over its interval of V.

Under strong dependence the integrand turns sharply where v meets a cutpoint of U. So the interval is
cut into pieces there, and a piece's nodes gather toward its ends as the level of the rule rises.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import ends_of, middle_of
from jaxcop.copulas.scores import rough_scores
from jaxcop.engine.lanes import take_rows
from jaxcop.engine.samples.layout import (
    POINT,
    STEP,
    Layout,
    Probes,
    Variants,
    by_page,
    cuts_of,
    in_one_loop,
    in_parts,
    odds_at,
    unit_of_odds,
    with_raised_ends,
)
from jaxcop.engine.sizes import QUARTER, TILE, Sizes
from jaxcop.engine.tables import Form, Page, Role, Tiles, fill_page, plan_pages
from jaxcop.numerics.logspace import log
from jaxcop.numerics.quadrature import Rule, legendre
from jaxcop.numerics.ragged import offsets, run_numbers, run_positions, run_sums
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.kernels import kernel

# Each level doubles the nodes. The search has level 0, and `refinement` goes on from there.
FINER_LEVEL = 3
TOP_LEVEL = 8
# At level 0 a piece gets 4 nodes up to the first of these widths in normal score, 8 up to the
# second, and 16 beyond. That gives about 1e-10 unless the dependence is strong.
_WIDTHS = (0.15, 0.9)
# A cutpoint this near to an end, in normal score, makes no new piece.
_NARROWEST_PIECE = 1e-4
# The rule is laid on Phi(score / _STRETCH). That needs no cut-off at 0 or 1, and the integrand
# vanishes there like a fifth power, which hides its own fractional powers.
_STRETCH = 2.5
_FEW_CELLS = 12
_QUARTERS = TILE // QUARTER


def _rule(doublings: int) -> Rule:
    """QUARTER * 2^doublings nodes on (0, 1). Beyond 16 they are panels that shrink toward the ends."""
    count = QUARTER << doublings
    nodes, weights = legendre(min(count, TILE))
    even = np.linspace(0, 1, count // len(nodes) + 1)
    edges = even**2 / (even**2 + (1 - even) ** 2)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


@functools.cache
def _all_rules() -> Float[np.ndarray, "2 quarters nodes"]:
    """The nodes and the weights of every rule. That of d doublings starts at quarter 2^d - 1."""
    rules = [_rule(doublings) for doublings in range(TOP_LEVEL + len(_WIDTHS) + 1)]
    return np.hstack(rules).reshape(2, -1, QUARTER)


class _Pieces(NamedTuple):
    """The stretches of V over which the cells are integrated, cell by cell."""

    cell: Integers
    odds: Float[np.ndarray, "pieces 2"]  # of the lower and the upper end
    outer: Bool[np.ndarray, "pieces 2"]  # whether each is also an end of the cell
    doublings: Integers  # of its rule at level 0


def _pieces(ends: Floats, cuts: Floats) -> _Pieces:
    """Cut each pair of `ends` at those of its two `cuts` that lie inside. All are odds."""
    odds = np.column_stack([ends[:, 0], cuts, ends[:, 1]])
    score = rough_scores(-np.log(odds))
    low, first, second, high = score.T
    kept = np.ones(odds.shape, bool)
    kept[:, 1] = np.minimum(first - low, high - first) > _NARROWEST_PIECE
    previous = np.where(kept[:, 1], first, low)
    kept[:, 2] = np.minimum(second - previous, high - second) > _NARROWEST_PIECE
    cell, column = np.nonzero(kept)
    start = np.flatnonzero(column < 3)
    both = np.stack([start, start + 1], axis=1)
    width = np.diff(score[kept][both])[:, 0]
    return _Pieces(
        cell[start], odds[kept][both], column[both] == [0, 3], np.searchsorted(_WIDTHS, width)
    )


class _Rows(NamedTuple):
    """What the host sends for each tile of a page."""

    cut_odds: Float[Array, "tiles 2"]
    part: Int[Array, " tiles"]
    odds: Float[Array, "tiles quarters 2"]  # of the ends of each quarter's piece
    outer: Bool[Array, "tiles quarters 2"]
    rule: Int[Array, "tiles quarters"]  # a position in `_all_rules`
    density: Float[Array, "tiles quarters"]  # the cell's weight over its width


class _Built(NamedTuple):
    layout: Layout
    rows: list[_Rows]


class Rectangles:
    """The cells are intervals of both variables.

    With `rough`, a sample of many cells gets half the nodes, and no cuts at the ridge.
    """

    form = Form.FAST

    def __init__(self, cells: Cells, n: Floats, sizes: Sizes, rough: bool = False) -> None:
        self._sizes = sizes
        self._sample = run_numbers(cells.sizes)
        self._x_interval = cells.x
        self._y_interval = cells.y
        self._weight = cells.weight / n[self._sample]
        self._group_starts = cells.run_starts(cells.x)
        across = cells.u
        along = cells.v
        ends = odds_at(ends_of(along)).T
        self._density = self._weight / along.width
        self._cut_odds, self._part = cuts_of(across)

        # Where the dependence is negative, the ridge lies at v = 1 - u.
        product = self._weight * middle_of(across).logit * middle_of(along).logit
        negative = (np.bincount(self._sample, product) < 0)[self._sample, None]
        ridge = np.where(negative, 1 / self._cut_odds[:, ::-1], self._cut_odds)
        # A cut at an end makes no piece.
        cheap = rough & (cells.sizes > _FEW_CELLS)[self._sample]
        pieces = _pieces(ends, np.where(cheap[:, None], ends, ridge))
        fewer = np.maximum(pieces.doublings - cheap[pieces.cell], 0)
        self._pieces = pieces._replace(doublings=fewer)
        self.present: Flags = cells.sizes > 0
        self._built: dict[bytes, _Built] = {}

    @property
    def exact(self) -> Layout:
        return self.at_level(0)

    def short(self) -> list[Page]:
        return self.exact.pages

    def finer(self) -> list[Page]:
        return self.at_level(FINER_LEVEL).pages

    def at_level(self, level: int, samples: Flags | None = None) -> Layout:
        """The rules of one level. Samples outside `samples` get level 0, which costs least."""
        chosen = self.present if samples is None else self.present & samples
        return self._at_levels(level * chosen).layout

    def probes(self, on_cells: bool, levels: Integers) -> Probes:
        layout, rows = self._at_levels(levels * self.present)

        def variants(page: Page, rows: _Rows) -> Variants[Page]:
            ends = (
                page._replace(tiles=_tiles(rows, step, page.tile_count))
                for step in STEP * np.eye(2)
            )
            return Variants(page, *with_raised_ends(page)[1:], *ends)

        return Probes(layout, list(map(variants, layout.pages, rows)))

    def _at_levels(self, levels: Integers) -> _Built:
        key = levels.tobytes()
        if key not in self._built:
            self._built[key] = self._build(levels)
        return self._built[key]

    def _first_quarters(self, quarters: Integers) -> Integers:
        """Where each cell starts. A new interval of x starts a tile, and no cell leaves its page."""
        group_sizes = np.diff(self._group_starts, append=len(quarters))
        spare = -run_sums(quarters, group_sizes) % _QUARTERS
        first = offsets(quarters)[:-1] + np.repeat(offsets(spare)[:-1], group_sizes)
        page_quarters = self._sizes.page_tiles * _QUARTERS
        edge = page_quarters
        while edge < first[-1] + quarters[-1]:
            cell = np.searchsorted(first + quarters, edge, side="right")
            # Moving by whole tiles keeps the later groups at the starts of theirs.
            first[cell:] += max(edge - first[cell] // _QUARTERS * _QUARTERS, 0)
            edge += page_quarters
        return first

    def _build(self, levels: Integers) -> _Built:
        pieces = self._pieces
        piece_quarters = 1 << (pieces.doublings + levels[self._sample[pieces.cell]])
        quarters = np.bincount(pieces.cell, piece_quarters).astype(np.int64)
        first = self._first_quarters(quarters)
        last = first + quarters - 1
        place = np.repeat(first, quarters) + run_positions(quarters)
        piece = run_numbers(piece_quarters)
        rule = piece_quarters[piece] - 1 + run_positions(piece_quarters)
        # A tile takes its sample and its cutpoints from the first cell that ends in it or later.
        tile_cell = np.searchsorted(last, _QUARTERS * np.arange(last[-1] // _QUARTERS + 1))
        sample = self._sample[tile_cell]

        shape = self._sizes.page_tiles, _QUARTERS
        plans = plan_pages(np.bincount(sample, minlength=len(levels)), self._sizes)
        by_quarter = zip(
            by_page(pieces.odds[piece], place, shape, fill=1),
            by_page(pieces.outer[piece], place, shape),
            by_page(rule, place, shape),
            by_page(self._density[pieces.cell[piece]], place, shape),
            strict=True,
        )
        cell_weights = by_page(self._weight, last, shape)
        pages = []
        all_rows = []
        for plan, fields, cell_weight in zip(plans, by_quarter, cell_weights, strict=True):
            own = plan.rows(tile_cell, self._sizes)
            rows = _Rows._make([self._cut_odds[own], self._part[own], *fields])
            page = plan.page(_tiles(rows, np.zeros(2), plan.tile_count), Role.POOLED)
            pages.append(page._replace(cell_weight=jax.device_put(cell_weight)))
            all_rows.append(rows)

        y_interval = np.full((len(sample), TILE), POINT, np.int32)
        y_interval.flat[QUARTER * last] = self._y_interval
        x_interval = self._x_interval[tile_cell, None]
        return _Built(Layout(pages, sample, x_interval, y_interval, QUARTER * last), all_rows)


@kernel(fuse=True)
def _tiles(rows: _Rows, shift: Float[Array, " 2"], tile_count: Array) -> Tiles:
    """A page of rules. `shift` raises the normal scores of the lower and the upper end of each cell."""
    all_nodes, all_weights = map(jnp.asarray, _all_rules())

    def build(index: Array) -> Tiles:
        own = take_rows(rows, index)
        ends, cuts = in_one_loop(unit_of_odds, own.odds, own.cut_odds[..., None])
        stretched = Unit.from_score((ends.score + own.outer * shift[None, None]) / _STRETCH)
        below_lower, below_upper = jnp.split(stretched.p, 2, axis=-1)
        above_lower, above_upper = jnp.split(stretched.q, 2, axis=-1)
        length = jnp.where(
            below_upper < above_lower, below_upper - below_lower, above_lower - above_upper
        )
        share = take_rows(all_nodes, own.rule)
        nodes = Unit.from_logs(
            log(below_lower + length * share), log(above_upper + length * (1 - share))
        )
        score = _STRETCH * nodes.score
        slope = _STRETCH * jnp.exp((nodes.score**2 - score**2) / 2)
        weight = own.density[..., None] * jnp.abs(length) * take_rows(all_weights, own.rule) * slope
        parts = in_parts(weight.reshape(-1, TILE), own.part[:, None])
        return Tiles(Unit.from_score(score.reshape(-1, TILE)), parts, cuts)

    return fill_page(Tiles.zeros(len(rows.part)), tile_count.sum(), build)
