"""Tables of weighted cells, as the device holds them.

A cell stands for the term `weight * log P(U in A | V in B)`. A model gives its cells by
quadrature, and a sample by its rows. They are stored in tiles of a few nodes, and the tiles of many
tables lie end to end in pages of one size.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcop.copulas.cases import Case, Rows, by_cases
from jaxcop.copulas.conditional import Orientation
from jaxcop.copulas.place import Place, reflected
from jaxcop.copulas.rotation import Rotated
from jaxcop.engine.lanes import put_rows, take_rows
from jaxcop.engine.sizes import QUARTER, TILE, Sizes, page_block
from jaxcop.numerics.ragged import offsets, padded
from jaxcop.numerics.types import Integers
from jaxcop.numerics.unit import Parts, Unit
from jaxcop.runtime.devices import current_device, placed, wide_blocks
from jaxcop.runtime.kernels import kernel

Tree = TypeVar("Tree")

_FEW_TILES = 400


class Form(enum.Enum):
    """Which fields tiles have, and in which shapes. Each form has its own compiled kernels."""

    FAST = enum.auto()
    OWN_CUTS = enum.auto()
    POINTS = enum.auto()


class Tiles(NamedTuple):
    """Cells, a tile to each entry of the first axis. The fields that are present give the form.

    Where A is an interval, `cuts` holds two cutpoints. They split (0, 1) into the parts below,
    between and above them, and a node has a weight for each part. The nodes of a tile share their
    cutpoints, shape (tiles, 2, 1), which is the fast form; or each has its own, (tiles, 2, nodes).

    Where A is a point, `u` takes the place of `cuts`. The term is then a log density, and a node
    has one weight.
    """

    v: Unit  # (tiles, nodes)
    weight: Parts | tuple[Array]  # each (tiles, nodes); those of a table sum to 1
    cuts: Unit | None = None
    u: Unit | None = None  # (tiles, nodes)

    @staticmethod
    def zeros(count: int, form: Form = Form.FAST, xp: ModuleType = jnp) -> "Tiles":
        """Room for tiles."""
        nodes = xp.zeros((count, TILE))
        points = Unit(nodes, nodes, nodes)
        if form is Form.POINTS:
            return Tiles(points, (nodes,), u=points)
        ends = xp.zeros((count, 2, 1 if form is Form.FAST else TILE))
        return Tiles(points, Parts(nodes, nodes, nodes), Unit(ends, ends, ends))

    @property
    def form(self) -> Form:
        if self.cuts is None:
            return Form.POINTS
        return Form.FAST if self.cuts.score.shape[-1] == 1 else Form.OWN_CUTS

    @property
    def total_weight(self) -> Array:
        """Of each node, over all its parts."""
        return functools.reduce(operator.add, self.weight)

    def tiles_last(self) -> "Tiles":
        """The layout for arithmetic, in which a value for each tile broadcasts over its nodes."""
        return jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1), self)

    def log_cells(self, copula: Rotated) -> Sequence[Array]:
        """The log of the cell that each weight belongs to, tiles last."""
        if self.cuts is not None:
            return copula.log_parts(self.cuts, self.v)
        assert self.u is not None
        return [copula.logpdf(self.u, self.v)]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Cases:
    """Those of `log_prob` that some places may need. The others need not be compiled."""

    of_log_prob: tuple[Case[Orientation], ...]


class PlaceTiles(NamedTuple):
    """Tiles whose nodes are cells of any kind. Under a trace they cannot be sorted by their kinds."""

    u: Place  # (tiles, nodes)
    v: Place
    weight: tuple[Array]
    cases: Cases

    def tiles_last(self) -> "PlaceTiles":
        return jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1), self)

    def log_probs(self, copula: Rotated) -> Array:
        """`log_prob`, where each tile may have its own rotation."""
        u, v = reflected(self.u, copula.flip_u), reflected(self.v, copula.flip_v)
        unturned = Orientation(copula.family, 0, False)
        return jnp.asarray(
            by_cases(self.cases.of_log_prob, False, unturned, Rows(copula.params, u, v))[1]
        )

    def log_cells(self, copula: Rotated) -> Sequence[Array]:
        logs = self.log_probs(copula)
        # The solver needs a finite value, and knows from the floor that it is not the true one.
        return [jnp.where(logs == -jnp.inf, copula.family.log_floors(logs)[0], logs)]


@kernel(static=1)
def empty_tiles(count: int) -> Tiles:
    return Tiles.zeros(count)


def fill_page(empty: Tree, count: Array, build: Callable[[Array], Tree]) -> Tree:
    """Arrays over the tiles of a page, whose first `count` are built in blocks from their numbers."""
    width = page_block(len(jax.tree.leaves(empty)[0]))

    def fill(block: Array, page: Tree) -> Tree:
        start = block * width
        built = build(start + jnp.arange(width))
        return jax.tree.map(
            lambda field, rows: lax.dynamic_update_slice_in_dim(field, rows, start, 0), page, built
        )

    return lax.fori_loop(0, -(-count // width), fill, empty)


@kernel(donate="target")
def copy_tiles(target: Tree, source: Tree, destination: Int[Array, " tiles"], count: Array) -> Tree:
    """`target` with the first `count` tiles of a page at their destinations, where it has those."""
    width = page_block(len(destination))

    def copy(block: Array, target: Tree) -> Tree:
        index = block * width + jnp.arange(width)
        place = take_rows(destination, index)
        fits = (index < count) & (place >= 0)
        return jax.tree.map(
            lambda field, rows: put_rows(field, place, take_rows(rows, index), fits), target, source
        )

    return lax.fori_loop(0, -(-count // width), copy, target)


class Role(enum.IntEnum):
    """What the nodes of a page stand for."""

    # Each node holds cells of its own.
    PLAIN = 0
    # The same, with the two variables exchanged: the nodes are values of U, and the cuts divide V.
    SWAPPED = 1
    # B is an interval. A run of nodes is a quadrature rule over it, and makes one cell.
    POOLED = 2


class Page(NamedTuple):
    """A fixed number of tiles of one form, and the run of them that each table owns."""

    tiles: Tiles
    first: Int[Array, " tables"]
    tile_count: Int[Array, " tables"]  # 0 for a table with no tile here
    role: Int[Array, ""]  # data and not a form, so that the roles share a compiled kernel
    # In a pooled page, the weight of a cell stands at its last quarter, and 0 at the others.
    cell_weight: Float[Array, "tiles quarters"]


@functools.cache
def _unpooled(device: jax.Device, role: Role, capacity: int) -> tuple[Array, Array]:
    """The `role` and the `cell_weight` of a page, which all such pages share."""
    return jax.device_put((np.int32(role), np.zeros((capacity, TILE // QUARTER))), device)


# The tables of a chunk. A table's objective is the sum over all pages, whatever their forms.
Tables = Sequence[Page]


def is_light(tables: Tables) -> bool:
    """Whether kernels on these end so soon that threads would only contend for the GIL."""
    return sum(np.asarray(page.tile_count).sum() for page in tables) <= _FEW_TILES


class PagePlan(NamedTuple):
    """Which tiles of a chunk go into one page, and the `first` and `tile_count` of that page."""

    start: int
    stop: int
    first: Int[np.ndarray, " tables"]
    tile_count: Int[np.ndarray, " tables"]

    def rows(self, by_tile: np.ndarray, sizes: Sizes) -> np.ndarray:
        """This page's part of an array over all tiles, filled up by repeating its last entry."""
        return padded(by_tile[self.start : self.stop], sizes.page_tiles)

    def page(self, tiles: Tiles, role: Role = Role.PLAIN) -> Page:
        runs = placed((self.first, self.tile_count))
        return Page._make([tiles, *runs, *_unpooled(current_device(), role, len(tiles.v.score))])


def plan_pages(tile_counts: Integers, sizes: Sizes) -> Iterator[PagePlan]:
    """Lay tables with these numbers of tiles end to end. A table may run over several pages."""
    bounds = padded(offsets(tile_counts), sizes.page_tables + 1)
    total = int(bounds[-1])
    for start in range(0, total, sizes.page_tiles):
        stop = min(start + sizes.page_tiles, total)
        inside = (np.clip(bounds, start, stop) - start).astype(np.int32)
        yield PagePlan(start, stop, inside[:-1], np.diff(inside))


def owners(ends: Int[Array, " tables"], tile: Int[Array, " tiles"]) -> Int[Array, " tiles"]:
    """The table of each tile, if the tables end where `ends` says. Spare tiles get one past the last."""
    if not wide_blocks():
        return jnp.searchsorted(ends, tile, side="right")
    # Two wide comparisons, where a binary search would launch a kernel for each of its steps.
    rows = ends.reshape(-1, math.gcd(len(ends), 128))
    row = jnp.sum(rows[None, :-1, -1] <= tile[:, None], axis=1, dtype=jnp.int32)
    within = jnp.sum(take_rows(rows, row) <= tile[:, None], axis=1, dtype=jnp.int32)
    return row * rows.shape[1] + within


def joined(tables: Tables) -> Page:
    """Plain pages of one form, as `plan_pages` lays them out, in one long page."""
    tiles = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(page.tiles for page in tables))
    count = jnp.stack([page.tile_count for page in tables]).sum(0, dtype=jnp.int32)
    return tables[0]._replace(tiles=tiles, first=jnp.cumsum(count) - count, tile_count=count)
