"""A search that knows no family's starts: a grid over the whole box, then descents from its best.

Its starts are the lowest local minima of the grid, and the lowest point of each of many slabs of the
box, since a narrow valley can pass between the grid's points.
"""

import jax
import numpy as np
import pandas as pd
from scipy import ndimage

import jaxcop as jc
from jaxcop.copulas.registry import get_family
from jaxcop.engine import Candidates
from jaxcop.engine.lanes import Problems
from jaxcop.engine.models.quadrature import Quadrature
from jaxcop.engine.refinement import Found, descended, settled
from jaxcop.engine.sizes import TURNS, sizes_for
from jaxcop.engine.starts import start_slots
from jaxcop.engine.workspace import workspace
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.threads import map_chunks

GRID_SHAPES = {1: (198,), 2: (36, 36), 3: (16, 16, 5)}
SIZES = sizes_for(64)


def grid_of(family):
    """Points that are even in the search coordinates, along the last axis of the result."""
    axes = []
    for parameter, count in zip(
        family.parameters, GRID_SHAPES[len(family.parameters)], strict=True
    ):
        scale = parameter.coordinate
        ends = scale.to_search(np.array(parameter.box, float), np)
        axes.append(np.clip(scale.from_search(np.linspace(*ends, count), np), *parameter.box))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def lanes_at(wanted, points):
    """`points` broadcasts to (tables, turns, slots, parameters)."""
    shape = *wanted.shape, points.shape[-2]
    everywhere = np.broadcast_to(points, (*shape, points.shape[-1]))
    return Problems(np.broadcast_to(wanted[..., None], shape), everywhere, np.full(shape, 1e-10))


def scan(family, wanted, points, pages):
    values = []
    with workspace(family, SIZES) as space:
        for part in points.reshape(-1, start_slots(family), points.shape[1]):
            space.load(lanes_at(wanted, part))
            values.append(np.array(space.evaluate(pages)().value))
    return np.nan_to_num(np.concatenate(values, axis=2), nan=np.inf)


def promising(values, shape, slots):
    """Sets of `slots` positions in the flattened grid, for each table and turn."""
    on_grid = values.reshape(*values.shape[:2], *shape)
    lowest_near = ndimage.minimum_filter(on_grid, 3, mode="nearest", axes=range(2, on_grid.ndim))
    is_minimum = (on_grid == lowest_near).reshape(values.shape)
    yield np.lexsort((values, ~is_minimum))[..., :slots]
    positions = np.arange(values.shape[-1]).reshape(shape)
    for axis in range(len(shape)):
        slabs = np.moveaxis(positions, axis, 0).reshape(slots, -1)
        yield slabs[np.arange(slots), values[..., slabs].argmin(axis=-1)]


@in_float64
def dense_search(models, family, wanted):
    """The least divergence of each wanted model and turn, and the parameters there."""
    (count,) = models.batch_shape
    # More nodes than `project` searches on.
    quadrature = Quadrature(models, "sinh", SIZES).restarted(np.ones(count, bool))
    pages = quadrature.exact.pages

    grid = grid_of(family)
    points = grid.reshape(-1, grid.shape[-1])
    values = scan(family, wanted, points, pages)
    candidates = Candidates.where(wanted)
    refined = []
    for starts in promising(values, grid.shape[:-1], start_slots(family)):
        at_starts = {family: Found.at(candidates, points[starts[wanted]])}
        refined.append(
            settled(quadrature, descended(quadrature, quadrature.first, at_starts))[family]
        )
    every = jax.tree.map(lambda *fields: np.stack(fields), *refined)
    kl = np.where(every.error < 1e-6, every.value, np.inf)
    best = kl.argmin(axis=0)[None, ..., None]
    fields = kl.min(axis=0), np.take_along_axis(every.params, best, axis=0)[0]
    return [refined[0].in_lanes(field, SIZES) for field in fields]


def excess_over_dense_search(models, families):
    """The fits of `project`, and how far each lies above the best of a dense search."""
    frame = jc.project(models, families).to_frame()

    def search_part(part):
        (chunk, name), rows = part
        first = chunk * SIZES.tables
        place = rows["model"].to_numpy() - first, rows["rotation"].to_numpy() // 90
        wanted = np.zeros((SIZES.tables, TURNS), bool)
        wanted[place] = True
        kl, params = dense_search(models[first : first + SIZES.tables], get_family(name), wanted)
        return rows.assign(dense_kl=kl[place], dense_params=params[place].tolist())

    parts = frame.groupby([frame["model"] // SIZES.tables, "family"])
    both = pd.concat(map_chunks(search_part, list(parts))).sort_index()
    return both.assign(excess=both["kl"] - both["dense_kl"])
