"""A search that knows no family's starts: a grid over the whole box, then descents from its best."""

import itertools

import numpy as np
import pandas as pd

import jaxcop as jc
from jaxcop.engine.descent import descend
from jaxcop.engine.sizes import TURNS, sizes_for
from jaxcop.engine.workspace import START_SLOTS, Problems, workspace
from jaxcop.families.registry import get_family
from jaxcop.kl.quadrature import Quadrature
from jaxcop.runtime.devices import in_float64

NODES = 256


def grid_of(family):
    per_axis = {1: 200, 2: 24, 3: 9}[len(family.parameters)]
    axes = []
    for parameter in family.parameters:
        scale = parameter.coordinate
        ends = scale.to_search(np.array(parameter.box, float), np)
        axes.append(np.clip(scale.from_search(np.linspace(*ends, per_axis), np), *parameter.box))
    return np.array(list(itertools.product(*axes)))


def lanes_at(points, rotation, tables):
    """Problems that hold the points, spread over copies of one table, and where they lie."""
    slots = START_SLOTS[points.shape[1]]
    table, slot = np.divmod(np.arange(len(points)), slots)
    place = table, rotation // 90, slot
    wanted = np.zeros((tables, TURNS, slots), bool)
    params = np.zeros((*wanted.shape, points.shape[1]))
    wanted[place] = True
    params[place] = points
    return Problems(wanted, params, np.full(wanted.shape, 1e-10)), place


def dense_search(family, rotation, pages, sizes):
    """The least value of the objective, and the parameters there."""
    grid = grid_of(family)
    values = []
    with workspace(family, sizes) as space:
        for points in np.array_split(
            grid, -(-len(grid) // (sizes.tables * START_SLOTS[grid.shape[1]]))
        ):
            problems, place = lanes_at(points, rotation, sizes.tables)
            space.load(problems)
            values.extend(np.asarray(space.evaluate(pages).value)[place])
    problems, place = lanes_at(grid[np.argsort(values)[:24:3]], rotation, sizes.tables)
    found = descend({family: problems}, pages, sizes)[family]
    ends = np.asarray(found.value)[place]
    return ends.min(), np.asarray(found.params)[place][ends.argmin()]


@in_float64
def excess_over_dense_search(models, families):
    """The fits of `project`, and how far each lies above the best of a dense search."""
    frame = jc.project(models, families).to_frame()
    sizes = sizes_for(1)
    excess = []
    for model, rows in frame.groupby("model"):
        copies = Quadrature(models[np.full(sizes.tables, model)], "sinh", sizes)
        # Each category gets its own nodes, whatever `project` chose.
        copies._shared[:] = False
        tables = copies.tabulate(np.ones(sizes.tables, bool), np.full(sizes.tables, NODES))
        for row in rows.itertuples():
            value, params = dense_search(get_family(row.family), row.rotation, tables.pages, sizes)
            kl = value + np.asarray(tables.entropy)[0]
            if kl < row.kl - 1e-7:
                kl = jc.kl_divergence(models[model], jc.Copula(row.family, params, row.rotation))
            excess.append((row.kl - float(kl), params.round(6).tolist()))
    return frame.join(pd.DataFrame(excess, columns=["excess", "dense_params"]))
