"""Quadrature that is fine enough: for the search, and then for each reported divergence."""

from typing import Any

import numpy as np

from jaxcop.estimation.descent import INACCURATE, STATUSES, SUCCESS, Fits, descend
from jaxcop.estimation.objective import Objective
from jaxcop.families.base import Family
from jaxcop.models.base import Model
from jaxcop.models.rules import MOST_NODES
from jaxcop.models.tabulate import tabulate
from jaxcop.numerics.cells import Cells
from jaxcop.numerics.runtime import settings

FIRST_NODES = 32
# The gain in KL that is worth a step.
TOLERANCE = 1e-9
# The cells that a chunk of models, or a round of refinement, may hold.
MOST_CELLS = 2**18
_ACCURACY = {"float64": 1e-7, "float32": 1e-5}


def resolved_tables(models: Model, rule: str) -> tuple[Cells, np.ndarray, np.ndarray]:
    """Tables fine enough to search on, their constants, and the nodes that each needed.

    V is uniform under any model, so the errors in its first moments test a rule for free.
    """
    waiting, nodes, parts = np.arange(*models.batch_shape), FIRST_NODES, []
    while len(waiting):
        cells, constant = tabulate(models[waiting], rule, nodes)
        weight, score = cells.weight.reshape(len(waiting), -1), cells.v[2].reshape(len(waiting), -1)
        miss = np.abs((weight * score).sum(1)) + np.abs((weight * score**2).sum(1) - 1)
        fine = np.flatnonzero((miss < 1e-4) | (nodes >= 1024))
        parts.append((waiting[fine], cells.take(fine), constant[fine], np.full(len(fine), nodes)))
        waiting, nodes = np.delete(waiting, fine), 2 * nodes
    order = np.argsort(np.concatenate([part[0] for part in parts]))
    constant, used = (np.concatenate([part[i] for part in parts])[order] for i in (2, 3))
    return Cells.join([part[1] for part in parts]).take(order), constant, used


def refine(
    models: Model, rule: str, searched: np.ndarray, found: dict[Family, Fits], optimizer: Any
) -> dict[Family, np.ndarray]:
    """Solve each fit again, in place, on finer rules until two agree, and return the errors.

    The first has half as many nodes again as the search had, and each further one twice as many.
    """
    errors = {family: np.full(len(fits.table), np.inf) for family, fits in found.items()}
    accuracy = _ACCURACY[settings().precision]
    for nodes in _finer_rules(rule):
        pending = {
            family: (errors[family] > accuracy) & (searched[fits.table] < nodes)
            for family, fits in found.items()
        }
        # Rules less than twice apart can err alike, so their gap counts for more.
        doubt = np.where(nodes < 2 * searched, 8, 1)
        wanted = np.zeros(len(searched), bool)
        for family, fits in found.items():
            wanted[fits.table[pending[family]]] = True
        tables, step = np.flatnonzero(wanted), max(1, MOST_CELLS // (nodes * models.categories))
        for part in (tables[i : i + step] for i in range(0, len(tables), step)):
            cells, constant = tabulate(models[part], rule, nodes)
            finer = Objective(cells), constant, part
            for family, fits in found.items():
                lanes = np.flatnonzero(pending[family] & np.isin(fits.table, part))
                if len(lanes):
                    gap = _solve_again(family, fits, lanes, *finer, optimizer)
                    errors[family][lanes] = gap * doubt[fits.table[lanes]]
    for family, fits in found.items():
        unresolved = ~(errors[family] <= accuracy) & np.isin(STATUSES[fits.status], SUCCESS)
        fits.status[unresolved] = INACCURATE
    return errors


def _finer_rules(rule: str) -> list[int]:
    most = MOST_NODES[rule]
    doubled = FIRST_NODES * 3 // 2 << np.arange(most.bit_length())
    return [*doubled[doubled < most].tolist(), most]


def _solve_again(
    family: Family,
    fits: Fits,
    lanes: np.ndarray,
    objective: Objective,
    constant: np.ndarray,
    tabulated: np.ndarray,
    optimizer: Any,
) -> np.ndarray:
    """How far the divergence of each lane moved. `tabulated` lists the objective's models."""
    before = fits.take(lanes)
    table, tolerance = np.searchsorted(tabulated, before.table), np.full(len(lanes), TOLERANCE)
    again = descend(family, objective, table, before.rotation, before.params, tolerance, optimizer)
    fits.value[lanes], fits.status[lanes] = again.value + constant[table], again.status
    fits.params[:, lanes] = again.params
    with np.errstate(invalid="ignore"):
        return np.abs(fits.value[lanes] - before.value)
