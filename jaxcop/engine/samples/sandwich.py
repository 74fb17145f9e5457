"""Standard errors that allow for estimated margins and for a family that is wrong.

The estimate solves mean(score) = 0. Its covariance is H^-1 V H^-1 / n, where H is the slope of that
mean in the parameters, and V is the variance of a row's influence on it (see `influence`). Slopes
of the score are differences, so no family compiles a new kernel.

The terms of the nodes are gathered so that each table's tiles are together. A *window* is a fixed
number of those tiles, enough for the largest table, from which one lane's V is computed.
"""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcop.copulas.families.base import Family
from jaxcop.engine.box import box_of
from jaxcop.engine.descent import slowest_first
from jaxcop.engine.fits import Fits
from jaxcop.engine.lanes import Block, Problems, Queue, take_rows
from jaxcop.engine.refinement import Found
from jaxcop.engine.samples.influence import (
    Gathering,
    Geometry,
    Ranks,
    Side,
    Spread,
    geometry_of,
    spread_of,
)
from jaxcop.engine.samples.layout import STEP, Variants
from jaxcop.engine.samples.tables import SampleTables
from jaxcop.engine.sizes import TILE
from jaxcop.engine.tables import is_light
from jaxcop.engine.terms import Evaluation
from jaxcop.engine.workspace import AnyWorkspace, node_arrays, workspace
from jaxcop.numerics.ragged import offsets, padded
from jaxcop.numerics.status import Status, succeeded
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.runtime.devices import fetch, placed
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.threads import map_on_device

# A table's window has this many tiles, times a power of 4.
_LEAST_WINDOW = 16
# A direction in which the scores' mean square is under this has no design effect of its own.
_FLAT = 1e-10


class _Windows(NamedTuple):
    """Where the tiles of each table lie among the gathered ones."""

    first: Int[Array, " tables"]
    tile_count: Int[Array, " tables"]


class _Measured(NamedTuple):
    """What the device finds near one family's fits."""

    # By lane: with each parameter moved in turn, and then perhaps unmoved.
    nearby: list[Callable[[], Evaluation]]
    spreads: list[Spread]  # by table, for each of the `_passes`


def with_errors(
    tables: SampleTables, found: Mapping[Family, Found], fits: Mapping[Family, Fits]
) -> dict[Family, Fits]:
    """The `fits` that were made of those optima, with their standard errors."""
    # Standard errors need far fewer digits than the fits did.
    levels = np.zeros(len(tables.n), int)
    for own in found.values():
        np.maximum.at(levels, own.problem, own.level - 2)
    sandwich = _Sandwich(tables, levels)
    families = slowest_first(family for family in fits if family.parameters)
    each = map if sandwich.is_light else map_on_device
    measured = list(each(lambda family: sandwich.measure(family, found[family]), families))
    by_family = dict(zip(families, measured, strict=True))

    def completed(family: Family, own: Fits) -> Fits:
        if not family.parameters:
            return own._replace(se=own.params, effective_size=np.zeros(len(own.value)))
        with np.errstate(all="ignore"):
            se, size = sandwich.errors(family, found[family], by_family[family])
        return own._replace(se=se, effective_size=size)

    return {family: completed(family, own) for family, own in fits.items()}


class _Sandwich:
    """The standard errors of fits to the samples of a chunk."""

    def __init__(self, tables: SampleTables, levels: Integers) -> None:
        self._sizes = sizes = tables.sizes
        cells = tables.cells
        self._n = tables.n
        self._design_effects = cells.design_effects()
        self._degrees_of_freedom = cells.degrees_of_freedom()
        self._weighted = cells.square is not None
        # A row's sampling weight, and its influence on a fitted law, are known at the cells only.
        on_cells = cells.y_estimate is not None or self._weighted
        probes = [part.tables.probes(on_cells or cells.supplied, levels) for part in tables.parts]
        self._pages = [variants for own in probes for variants in own.variants]
        if cells.supplied:
            self._pages = [Variants(*[variants.base] * len(variants)) for variants in self._pages]
        self._base = [variants.base for variants in self._pages]
        self._for_hessian = None
        if any(own.for_hessian for own in probes):
            self._for_hessian = [
                page for own in probes for page in own.for_hessian or own.layout.pages
            ]
        self.is_light = sizes.is_dense or is_light(self._for_hessian or self._base)
        layouts = [own.layout for own in probes]
        self._gathering = Gathering(layouts, sizes.page_tiles)
        self._geometry = geometry_of(tables, layouts, self._gathering)

        counts = self._gathering.tile_counts
        windows = [padded(field, sizes.page_tables) for field in (offsets(counts)[:-1], counts)]
        self._windows = _Windows._make(placed(windows))
        self._window = _LEAST_WINDOW
        while self._window < counts.max():
            self._window *= 4

    def _passes(self, fits: Found) -> list[Flags]:
        """The fits whose spread is needed, in groups. Nodes can keep the terms of one lane of each table."""
        needed = succeeded(fits.status) if self._weighted else fits.status == Status.CONVERGED
        so_far = np.cumsum(fits.in_lanes(needed, self._sizes), axis=1)
        place = so_far[fits.problem, fits.turn] * needed
        return [place == number for number in range(1, place.max(initial=0) + 1)]

    def _problems(self, fits: Found, wanted: Flags, params: Floats) -> Problems:
        fields = wanted, params, np.zeros(len(wanted))
        return Problems._make(fits.in_lanes(field[:, None], self._sizes) for field in fields)

    def measure(self, family: Family, fits: Found) -> _Measured:
        sizes = self._sizes
        size = len(family.parameters)
        # A block of windows takes about as much memory as a block of the objective.
        block = min(4 * (sizes.bench or sizes.blocks.tiles) // self._window, sizes.page_tables) or 1
        # One parameter has no flat valley, and the pages of V serve for H too.
        other_pages = self._for_hessian if size > 1 else None
        found = _Measured([], [])
        with (
            workspace(family, sizes, "float64") as space,
            node_arrays(size, sizes, len(Variants._fields)) as room,
        ):
            for params in _nearby(family, fits.params) + [fits.params] * bool(other_pages):
                space.load(self._problems(fits, fits.status == Status.CONVERGED, params))
                found.nearby.append(space.evaluate(other_pages or self._base))
            for chosen in self._passes(fits):
                space.load(self._problems(fits, chosen, fits.params))
                terms = self._gathering.from_pages(lambda page: self._terms(space, page, room))
                tables = padded(fits.problem[chosen].astype(np.int32), sizes.page_tables)
                queue = Queue._make([tables, np.int32(chosen.sum())])
                found.spreads.append(
                    _spreads(self._window, block, self._geometry, self._windows, terms, queue)
                )
        return found

    def errors(self, family: Family, fits: Found, measured: _Measured) -> tuple[Floats, Floats]:
        """The `se` and the `effective_size` of `Fits`."""
        count, size = fits.params.shape
        spread = _no_spreads(count, size, self._weighted, np)
        for chosen, own in zip(self._passes(fits), fetch(measured.spreads), strict=True):
            for field, by_table in zip(jax.tree.leaves(spread), jax.tree.leaves(own), strict=True):
                field[chosen] = by_table[fits.problem[chosen]]
        gradients = [
            np.stack([entry[fits.problem, fits.turn, 0] for entry in own], axis=1)
            for own in fetch([read().gradient for read in measured.nearby])
        ]
        at_fits = gradients[size] if len(gradients) > size else spread.gradient
        changes = [
            (gradients[i] - at_fits) / (moved - fits.params)[:, i, None]
            for i, moved in enumerate(_nearby(family, fits.params))
        ]
        hessian = np.stack(changes, axis=1)
        # In the search coordinates the matrices are well scaled.
        slopes = np.stack(box_of(family).slopes(list(fits.params.T)), axis=1)
        outer = slopes[:, None] * slopes[:, :, None]
        inverse, definite = _inverse((hessian + hessian.mT) / 2 * outer)
        diagonal = np.sum((inverse @ (spread.variance * outer)) * inverse, axis=2)
        errors = np.sqrt(np.abs(diagonal) / self._n[fits.problem, None]) * slopes
        # A table of counts cannot determine more parameters than it has free cells.
        determined = size <= self._degrees_of_freedom[fits.problem]
        errors[~(definite & determined & (fits.status == Status.CONVERGED))] = np.nan
        if spread.products is None:
            return errors, np.full(count, float(size))
        products = spread.products * outer[:, None]
        return errors, _summed_design_effects(products, self._design_effects[fits.problem])

    def _terms(self, space: AnyWorkspace, number: int, room: list[Array]) -> Variants[Array]:
        """The nodes' terms on each variant of a page. Variants that are one page are evaluated once."""
        variants = self._pages[number]
        by_page: dict[int, Array] = {}
        for i, page in enumerate(variants):
            if id(page) not in by_page:
                by_page[id(page)] = room[i] = space.evaluate_nodes(page, room[i])
        return Variants(*(by_page[id(page)] for page in variants))


def _nearby(family: Family, params: Float[np.ndarray, "fits p"]) -> list[Floats]:
    """The fits with one parameter after another moved toward the middle of the box."""
    nearby = []
    for i, axis in enumerate(box_of(family).axes):
        moved = params.copy()
        with np.errstate(all="ignore"):
            point = axis.to_search(params[:, i])
            step = np.where(point < (axis.lower + axis.upper) / 2, STEP, -STEP)
            moved[:, i] = axis.from_search(point + step)
        nearby.append(moved)
    return nearby


def _no_spreads(count: int, size: int, weighted: bool, xp: ModuleType) -> Spread:
    def unknown(*shape: int) -> Array:
        return xp.full((count, *shape), np.nan, float)

    return Spread(unknown(size), unknown(size, size), unknown(2, size, size) if weighted else None)


@kernel(static=2, fuse=True)
def _spreads(
    window: int,
    block: int,
    geometry: Geometry,
    windows: _Windows,
    terms: Variants[Array],
    tables: Queue,
) -> Spread:
    """Those of the tables in a queue, whose nodes have these `terms`. The other rows are NaN."""

    def one_table(table: Array) -> Spread:
        place = jnp.arange(window)
        real = place < windows.tile_count[table]
        tile = windows.first[table] + jnp.where(real, place, 0)
        gradients = Variants(
            *(jnp.where(real[:, None, None], take_rows(x, tile)[:, 1:], 0) for x in terms)
        )
        return spread_of(_emptied(take_rows(geometry, tile), real[:, None]), gradients)

    def visit(own: Block, spread: Spread) -> Spread:
        return jax.tree.map(own.write, spread, jax.vmap(one_table)(own.lanes))

    size = terms.base.shape[1] - 1
    unknown = _no_spreads(len(windows.first), size, geometry.square is not None, jnp)
    return tables.for_each_block(block, visit, unknown)


def _emptied(window: Geometry, real: Bool[Array, "tiles 1"]) -> Geometry:
    """A window in which the spare tiles, which are copies of the first, count for nothing."""

    def own_order(side: Side) -> Side:
        if not isinstance(side, Side) or not isinstance(side.order, Ranks):
            return side
        # They must gather a node of their own, whose terms are 0.
        order = jnp.where(real, side.order.order, len(real) * TILE - 1)
        return side._replace(order=side.order._replace(order=order))

    weights = jax.tree.map(lambda field: jnp.where(real, field, 0), (window.weight, window.square))
    sides = jax.tree.map(own_order, (window.x, window.y), is_leaf=lambda x: isinstance(x, Side))
    return Geometry(*weights, *sides)


def _inverse(matrix: Float[np.ndarray, "fits p p"]) -> tuple[Floats, Flags]:
    """The inverse of each symmetric matrix by Gauss-Jordan, and whether it is safely positive definite."""
    size = matrix.shape[-1]
    augmented = np.concatenate([matrix, np.broadcast_to(np.eye(size), matrix.shape)], axis=-1)
    rows = [augmented[:, i] for i in range(size)]
    definite = np.ones(len(matrix), bool)
    for i in range(size):
        pivot = rows[i][:, i]
        definite &= pivot > 0
        scaled = rows[i] / pivot[:, None]
        rows = [scaled if j == i else row - row[:, i, None] * scaled for j, row in enumerate(rows)]
    inverse = np.stack(rows, axis=1)[..., size:]
    # The trace of the inverse is about 1 over the least eigenvalue.
    return inverse, definite & (np.trace(inverse, axis1=1, axis2=2) < 1e12)


def _summed_design_effects(products: Float[np.ndarray, "fits 2 p p"], kish: Floats) -> Floats:
    """They are the eigenvalues of the one mean product of a Spread over the other."""
    by_weights, by_squares = np.moveaxis(products, 1, 0)
    size = products.shape[-1]
    floor = _FLAT * (1 + by_weights) * np.eye(size)
    inverse, _ = _inverse(by_weights + floor)
    effects = np.sum(inverse * (by_squares + kish[:, None, None] * floor), axis=(1, 2))
    return np.where(np.isfinite(effects), effects, size * kish)
