"""The term of each cell of a sample, at given parameters."""

import numpy as np

from jaxcop.engine.lanes import one_turn
from jaxcop.engine.tables import padded
from jaxcop.engine.workspace import Problems, empty_nodes, workspace
from jaxcop.families.base import Family
from jaxcop.families.registry import GAUSSIAN
from jaxcop.fitting.tabulation.layout import Layout
from jaxcop.fitting.tabulation.rectangles import TOP_LEVEL, Rectangles
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Floats
from jaxcop.runtime.devices import fetch

# Two rules agree on a rectangle if its logs are this close.
_AGREEMENT = 1e-9


def log_cells_of(tables: SampleTables, family: Family, rotation: int, params: Floats) -> Floats:
    """What each cell adds to the log-likelihood, for a weight of 1, in float64.

    `params` has a row for each sample. The terms leave out `SampleTables.loglik_offsets`, which no
    copula changes. A rectangle on which no two rules agree keeps the value of the finest.
    """
    if not family.parameters:
        # Independence has no kernel of its own.
        return log_cells_of(tables, GAUSSIAN, 0, np.zeros((len(params), 1)))
    cells = tables.observed.cells
    weight = cells.weight / np.repeat(tables.n, cells.sizes)
    capacity = tables.sizes.tables
    lanes = padded(one_turn(len(params), rotation // 90), capacity, False)
    logs = np.empty(len(weight))
    with workspace(family, tables.sizes, "float64") as space:
        space.load(Problems.at(lanes, padded(params, capacity)[:, None]))

        def on(layout: Layout, own_weight: Floats) -> Floats:
            pages = [
                space.evaluate_nodes(page, empty_nodes(len(family.parameters), tables.sizes))
                for page in layout.pages
            ]
            # A node's first field is its part of the objective, a weighted mean of minus the terms.
            values = np.concatenate([np.asarray(nodes)[:, 0] for nodes in fetch(pages)])
            return -values.ravel()[layout.node] / own_weight

        for positions, own in tables.parts:
            logs[positions] = on(own.exact, weight[positions])
            if isinstance(own, Rectangles):
                for level in range(1, TOP_LEVEL + 1):
                    coarse = logs[positions].copy()
                    logs[positions] = on(own.at_level(level), weight[positions])
                    if np.abs(logs[positions] - coarse).max() < _AGREEMENT:
                        break
    return logs
