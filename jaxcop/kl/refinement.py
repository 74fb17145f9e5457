"""Quadrature that is fine enough: for the search, and then for each reported divergence."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcop.engine.cells import Cells
from jaxcop.engine.descent import INACCURATE, STATUSES, SUCCESS, Fits, descend
from jaxcop.engine.objective import Objective
from jaxcop.engine.search import Search, slowest_first
from jaxcop.families.base import Family
from jaxcop.kl.model import Model
from jaxcop.kl.rules import MOST_NODES
from jaxcop.kl.tabulate import tabulate
from jaxcop.numerics.ragged import run_starts
from jaxcop.runtime.devices import cores, parallel_map, settings

FIRST_NODES = 32
# The gain in KL that is worth a step.
TOLERANCE = 1e-9
# The cells that a chunk of models, or a round of refinement, may hold.
MOST_CELLS = 2**19
_ACCURACY = {"float64": 1e-7, "float32": 1e-5}


class _Work(NamedTuple):
    """Some lanes of a family's fits, with the table and the constant of each on another rule."""

    family: Family
    fits: Fits
    lanes: np.ndarray
    objective: Objective
    table: np.ndarray
    constant: np.ndarray


class Quadrature:
    """The `cells` of a batch of models, with enough nodes to search on."""

    def __init__(self, models: Model, rule: str) -> None:
        self._models, self._rule = models, rule
        waiting, nodes, parts = np.arange(*models.batch_shape), FIRST_NODES, []
        while len(waiting):
            cells, constant = tabulate(models[waiting], rule, nodes)
            # V is uniform under any model, so the errors in its first moments test a rule for free.
            weight, score = (x.reshape(len(waiting), -1) for x in (cells.weight, cells.v[2]))
            miss = np.abs((weight * score).sum(1)) + np.abs((weight * score**2).sum(1) - 1)
            fine = np.flatnonzero((miss < 1e-4) | (nodes >= 1024))
            parts.append(
                (waiting[fine], cells.take(fine), constant[fine], np.full(len(fine), nodes))
            )
            waiting, nodes = np.delete(waiting, fine), 2 * nodes
        order = np.argsort(np.concatenate([part[0] for part in parts]))
        self._constant, self._searched = (
            np.concatenate([part[i] for part in parts])[order] for i in (2, 3)
        )
        self.cells = (
            parts[0][1] if len(parts) == 1 else Cells.join([part[1] for part in parts]).take(order)
        )
        self._cutpoints = _cutpoints(self.cells)

    def divergences(
        self, search: Search, found: dict[Family, Fits]
    ) -> dict[Family, tuple[Fits, np.ndarray]]:
        """The fits of a search on `cells`, with refined divergences as values, and their errors.

        A sharp ridge can win by fitting the nodes of a coarse rule rather than the model. The
        runners-up that it no longer beats on a finer rule are refined too.
        """
        found = {family: self._with_constant(fits) for family, fits in found.items()}
        errors, rivals = self._refine(found, search.optimizer), {}
        for family, fits in found.items():
            others = self._with_constant(search.runners_up(family))
            others = others.take(np.isin(others.candidate, fits.candidate))
            winner = np.searchsorted(fits.candidate, others.candidate)
            rivals[family] = others.take(others.value < fits.value[winner])
        rival_errors, results = self._refine(rivals, search.optimizer), {}
        for family, fits in found.items():
            both = fits.join(rivals[family])
            order = np.lexsort((both.value, both.candidate))
            best = order[run_starts(both.candidate[order])]
            results[family] = both.take(best), np.r_[errors[family], rival_errors[family]][best]
        return results

    def _with_constant(self, fits: Fits) -> Fits:
        return fits._replace(value=fits.value + self._constant[fits.table])

    def _refine(self, found: dict[Family, Fits], optimizer: Any) -> dict[Family, np.ndarray]:
        """Move each fit, in place, to twice the nodes until two rules agree, and return their gaps."""
        errors = {family: np.full(len(fits.table), np.inf) for family, fits in found.items()}
        accuracy, nodes = _ACCURACY[settings().precision], FIRST_NODES
        while nodes < MOST_NODES[self._rule] and not all(
            (error <= accuracy).all() for error in errors.values()
        ):
            for between in (True, False) if self._rule == "sinh" else (False,):
                doubtful = {
                    family: ~(errors[family] <= accuracy) & (self._searched[fits.table] <= nodes)
                    for family, fits in found.items()
                }
                step = _add_nodes_between if between else partial(_solve_again, optimizer)
                for works in self._works(found, doubtful, nodes if between else 2 * nodes, between):
                    for work, gap in zip(
                        works, parallel_map(step, works, uneven=True), strict=True
                    ):
                        errors[work.family][work.lanes] = gap
            nodes *= 2
        for family, fits in found.items():
            unresolved = ~(errors[family] <= accuracy) & np.isin(STATUSES[fits.status], SUCCESS)
            fits.status[unresolved] = INACCURATE
        return errors

    def _works(
        self, found: dict[Family, Fits], chosen: dict[Family, np.ndarray], nodes: int, between: bool
    ) -> Iterator[list[_Work]]:
        """The lanes that the masks choose, as many at a time as MOST_CELLS allows."""
        wanted = np.zeros(len(self._constant), bool)
        for family, fits in found.items():
            wanted[fits.table[chosen[family]]] = True
        tables = np.flatnonzero(wanted)
        step = max(1, MOST_CELLS // (nodes * self._models.categories))
        for part in (tables[i : i + step] for i in range(0, len(tables), step)):
            cells, constant = tabulate(self._models[part], self._rule, nodes, between)
            usable, cutpoints = np.zeros_like(wanted), _cutpoints(cells)
            if not between:
                self._cutpoints[part] = cutpoints
            # Wrong cutpoints raise the divergence on both rules alike, which their gap would not show.
            usable[part] = np.abs(cutpoints - self._cutpoints[part]).max(1) < 1e-6
            objective, works = Objective(cells), []
            for family in slowest_first(found):
                fits = found[family]
                lanes = np.flatnonzero(chosen[family] & usable[fits.table])
                # The finer rules are often needed by one family alone, which must then use every core.
                pieces = min(-(-len(lanes) * nodes // 2**16), cores())
                for own in np.array_split(lanes, pieces) if pieces else ():
                    table = np.searchsorted(part, fits.table[own])
                    works.append(_Work(family, fits, own, objective, table, constant[table]))
            yield works


def _cutpoints(cells: Cells) -> np.ndarray:
    """Their normal scores, a row for each model."""
    return cells.interval[5].reshape(len(cells.table_sizes), -1).copy()


def _add_nodes_between(work: _Work) -> np.ndarray:
    """The mean of the two rules, where they have one optimum; elsewhere the gap is infinite."""
    family, fits, lanes, objective, table, constant = work
    # The gradient of the mean is half this rule's, so a step there gains a quarter as much.
    before, tolerance = fits.take(lanes), np.full(len(lanes), 4 * TOLERANCE)
    other = descend(family, objective, table, before.rotation, before.params, tolerance)
    stayed = np.isclose(other.params, before.params, 1e-12, 0).all(0) & np.isin(
        STATUSES[other.status], SUCCESS
    )
    stayed &= np.isfinite(before.value)
    change = (other.value[stayed] + constant[stayed] - before.value[stayed]) / 2
    fits.value[lanes[stayed]] += change
    gap = np.full(len(lanes), np.inf)
    gap[stayed] = np.abs(change)
    return gap


def _solve_again(optimizer: Any, work: _Work) -> np.ndarray:
    family, fits, lanes, objective, table, constant = work
    before, tolerance = fits.take(lanes), np.full(len(lanes), TOLERANCE)
    again = descend(family, objective, table, before.rotation, before.params, tolerance, optimizer)
    fits.value[lanes], fits.status[lanes] = again.value + constant, again.status
    fits.params[:, lanes] = again.params
    with np.errstate(invalid="ignore"):
        return np.abs(fits.value[lanes] - before.value)
