"""Standard errors that allow for estimated margins and for a family that is wrong.

The estimate solves mean(score) = 0. Its covariance is H^-1 V H^-1 / n, where H is the slope of that
mean in the parameters, and V is the variance of a row's influence on it (see `influence`). Slopes
of the score are differences, so no family compiles a new kernel.

The terms of the nodes are gathered so that each table's tiles are together. A *window* is a fixed
number of those tiles, enough for the largest table, from which one lane's V is computed.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcop.copulas.families.base import Family
from jaxcop.engine.box import Box, box_of
from jaxcop.engine.descent import slowest_first
from jaxcop.engine.fits import Fits
from jaxcop.engine.lanes import Block, Optima, Problems, Queue, columns, pack, take_rows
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
from jaxcop.engine.sizes import BLOCKS, TILE
from jaxcop.engine.tables import padded
from jaxcop.engine.terms import Evaluation
from jaxcop.engine.workspace import AnyWorkspace, node_arrays, workspace
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.status import Status, succeeded
from jaxcop.numerics.types import Flags, Integers
from jaxcop.runtime.devices import current_device, fetch
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.threads import map_on_device

# A table's window has this many tiles, times a power of 4.
_LEAST_WINDOW = 16
# A direction in which the scores' mean square is under this has no design effect of its own.
_FLAT = 1e-10


class _Errors(NamedTuple):
    """The standard errors of one family's fits."""

    se: Float[Array, "tables turns p"]  # NaN unless the optimum is interior
    # With sampling weights, the sum of the parameters' design effects, which stands for their number.
    effective_size: Float[Array, "tables turns"] | None


class _Windows(NamedTuple):
    """Where the tiles of each table lie among the gathered ones, and what is known of its sample."""

    first: Int[Array, " tables"]
    tile_count: Int[Array, " tables"]
    n: Float[Array, " tables"]
    design_effect: Float[Array, " tables"]  # Kish's
    degrees_of_freedom: Float[Array, " tables"]


class _Differences(NamedTuple):
    """What the Hessian is made of."""

    nearby: Sequence[Problems]  # the fits, with each parameter moved in turn
    there: Sequence[Evaluation]
    at_fits: Evaluation | None  # None on the pages of the Spread, which has their gradient


def with_errors(
    tables: SampleTables, found: Mapping[Family, Found], fits: Mapping[Family, Fits]
) -> dict[Family, Fits]:
    """The `fits` that were made of those optima, with their standard errors."""
    # Standard errors need far fewer digits than the fits did.
    levels = np.zeros(len(tables.n), int)
    for own in found.values():
        np.maximum.at(levels, own.problem, own.level - 2)
    sandwich = _Sandwich(tables, levels)

    def errors(family: Family) -> _Errors:
        own = found[family]
        fields = own.params[:, None], own.value[:, None], own.status[:, None].astype(np.int32)
        params, value, status = (own.in_lanes(field, tables.sizes) for field in fields)
        wanted = own.in_lanes(np.ones(len(own.problem), bool), tables.sizes)
        return sandwich.errors(family, wanted, Optima(*jax.device_put((params, value, status))))

    families = slowest_first(family for family in fits if family.parameters)
    fetched = dict(zip(families, fetch(map_on_device(errors, families)), strict=True))

    def completed(family: Family, own: Fits) -> Fits:
        se, size = own.params, np.full(len(own.value), len(family.parameters), float)
        if family in fetched:
            lanes = own.problem, own.rotation // 90
            every_se, every_size = fetched[family]
            se = np.asarray(every_se)[lanes]
            size = size if every_size is None else np.asarray(every_size)[lanes]
        return own._replace(se=se, effective_size=size)

    return {family: completed(family, own) for family, own in fits.items()}


class _Sandwich:
    """The standard errors of fits to the samples of a chunk."""

    def __init__(self, tables: SampleTables, levels: Integers) -> None:
        self._sizes = sizes = tables.sizes
        cells = tables.cells
        # A row's sampling weight, and its influence on a fitted law, are known at the cells only.
        on_cells = cells.y_estimate is not None or cells.square is not None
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
        layouts = [own.layout for own in probes]
        self._gathering = Gathering(layouts, sizes.page_tiles)
        self._geometry = geometry_of(tables, layouts, self._gathering)

        counts = self._gathering.tile_counts
        of_samples = tables.n, cells.design_effects(), cells.degrees_of_freedom()
        windows = [
            padded(field, sizes.tables) for field in (offsets(counts)[:-1], counts, *of_samples)
        ]
        self._windows = _Windows(*jax.device_put(windows))
        self._window = _LEAST_WINDOW
        while self._window < counts.max():
            self._window *= 4

    def errors(self, family: Family, wanted: Flags, fits: Optima) -> _Errors:
        """Those of the wanted `fits`, which have one slot."""
        box = _box_on(current_device(), family)
        weighted = self._geometry.square is not None
        # A block of windows takes about as much memory as a block of the objective.
        block = (
            min(4 * (self._sizes.bench or BLOCKS.tiles) // self._window, self._sizes.tables) or 1
        )
        with (
            workspace(family, self._sizes, "float64") as space,
            node_arrays(len(box.axes), self._sizes, len(Variants._fields)) as room,
        ):
            at_fits, *nearby = _nearby(box, fits)
            # One parameter has no flat valley, and the pages of V serve for H too.
            other_pages = self._for_hessian if len(box.axes) > 1 else None

            def evaluate(problems: Problems) -> Evaluation:
                space.load(problems)
                return space.evaluate(other_pages or self._base)

            differences = _Differences(
                nearby, list(map(evaluate, nearby)), evaluate(at_fits) if other_pages else None
            )

            # The terms of the nodes can be kept for one lane of each table, so each pass takes
            # one rotation.
            place = np.cumsum(wanted, axis=1) * wanted
            spread = _unknown(weighted, fits)
            for number in range(1, place.max() + 1):
                problems = _measured(place == number, fits, np.bool_(weighted))
                space.load(problems)
                terms = self._gathering.from_pages(lambda page: self._terms(space, page, room))
                spread = _add_spread(
                    self._window,
                    block,
                    self._geometry,
                    self._windows,
                    terms,
                    problems.wanted,
                    spread,
                )
        return _errors(box, fits, spread, differences, self._windows)

    def _terms(self, space: AnyWorkspace, number: int, room: list[Array]) -> Variants[Array]:
        """The nodes' terms on each variant of a page. Variants that are one page are evaluated once."""
        variants = self._pages[number]
        by_page: dict[int, Array] = {}
        for i, page in enumerate(variants):
            if id(page) not in by_page:
                by_page[id(page)] = room[i] = space.evaluate_nodes(page, room[i])
        return Variants(*(by_page[id(page)] for page in variants))


@functools.cache
def _box_on(device: jax.Device, family: Family) -> Box:
    return jax.device_put(box_of(family), device)


@kernel()
def _measured(wanted: Bool[Array, "tables turns"], fits: Optima, on_bounds: Array) -> Problems:
    """The interior optima among the wanted fits, and with `on_bounds` the other optima too."""
    optimal = (fits.status == Status.CONVERGED) | (on_bounds & succeeded(fits.status))
    return Problems(wanted[..., None] & optimal, fits.params, jnp.zeros_like(fits.value))


@kernel()
def _nearby(box: Box, fits: Optima) -> list[Problems]:
    """The interior optima, and then the same with one parameter after another moved toward the middle of the box."""
    problems = _measured.function(jnp.ones(fits.value.shape[:2], bool), fits, jnp.array(False))
    nearby = [problems]
    for i, (axis, x) in enumerate(zip(box.axes, columns(fits.params), strict=True)):
        point = axis.to_search(x)
        moved = axis.from_search(
            point + jnp.where(point < (axis.lower + axis.upper) / 2, STEP, -STEP)
        )
        nearby.append(problems._replace(params=fits.params.at[..., i].set(moved)))
    return nearby


@kernel(static=1)
def _unknown(weighted: bool, fits: Optima) -> Spread:
    """NaN for each table and rotation, flattened."""
    size = fits.params.shape[-1]

    def unknown(*shape: int) -> Array:
        return jnp.full((fits.value.size, *shape), jnp.nan, float)

    return Spread(unknown(size), unknown(size, size), unknown(2, size, size) if weighted else None)


@kernel(static=2, fuse=True)
def _add_spread(
    window: int,
    block: int,
    geometry: Geometry,
    windows: _Windows,
    terms: Variants[Array],
    wanted: Bool[Array, "tables turns 1"],
    spread: Spread,
) -> Spread:
    """`spread` with the entries of the wanted lanes, whose nodes have these `terms`."""
    queue = Queue.of(wanted)

    def one_lane(lane: Array) -> Spread:
        table = queue.table(lane)
        place = jnp.arange(window)
        real = place < windows.tile_count[table]
        tile = windows.first[table] + jnp.where(real, place, 0)
        gradients = Variants(
            *(jnp.where(real[:, None, None], take_rows(x, tile)[:, 1:], 0) for x in terms)
        )
        return spread_of(_emptied(take_rows(geometry, tile), real[:, None]), gradients)

    def visit(lanes: Block, spread: Spread) -> Spread:
        return jax.tree.map(lanes.write, spread, jax.vmap(one_lane)(lanes.lanes))

    return queue.for_each_block(block, visit, spread)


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
    spread: Spread,
    differences: _Differences,
    windows: _Windows,
) -> _Errors:
    size = len(box.axes)

    def flat(field: Array) -> Array:
        return field.reshape(spread.gradient.shape)

    params = flat(fits.params)
    nearby, evaluations, at_fits = differences
    gradient = spread.gradient if at_fits is None else flat(pack(at_fits.gradient))
    changes = [
        (flat(pack(found.gradient)) - gradient) / (flat(moved.params) - params)[:, i, None]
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
    errors = errors.reshape(len(windows.n), -1, size) / jnp.sqrt(windows.n)[:, None, None]
    # A table of counts cannot determine more parameters than it has free cells.
    determined = (size <= windows.degrees_of_freedom)[:, None, None]
    errors = jnp.where(determined & (fits.status == Status.CONVERGED), errors, jnp.nan)
    if spread.products is None:
        return _Errors(errors, None)

    # The design effects are the eigenvalues of the one mean product over the other.
    kish = jnp.repeat(windows.design_effect, errors.shape[1])
    by_weights, by_squares = jnp.moveaxis(spread.products * outer[:, None], 1, 0)
    floor = _FLAT * (1 + by_weights) * jnp.eye(size)[None]
    inverse, _ = _inverse(by_weights + floor)
    effects = jnp.sum(inverse * (by_squares + kish[:, None, None] * floor), axis=(1, 2))
    effects = jnp.where(jnp.isfinite(effects), effects, size * kish)
    return _Errors(errors, effects.reshape(errors.shape[:2]))
