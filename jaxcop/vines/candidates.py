"""The candidates for the copula of an edge, and how they are ranked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcop.engine.sizes import Sizes, sizes_for
from jaxcop.engine.status import Status
from jaxcop.engine.workspace import Optima
from jaxcop.families import vinecopulib
from jaxcop.families.base import Family
from jaxcop.families.registry import Choice
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Flags, Floats
from jaxcop.runtime.devices import fetch

# The edges that are searched together. Every small kernel costs in proportion to this capacity.
MOST_EDGES = 16


def edge_sizes() -> Sizes:
    return sizes_for(1)._replace(tables=MOST_EDGES)


class Candidate(NamedTuple):
    """A family in one rotation, fitted to an edge."""

    definition: Family
    rotation: int
    params: Floats
    loglik: float  # relative to independence
    status: Status


class Rules(NamedTuple):
    """How an edge's copula is chosen."""

    choices: Sequence[Choice]  # the families with parameters; independence is always a candidate
    penalty: float  # what the criterion charges for a parameter
    exportable: bool  # whether a fit must lie within pyvinecopulib's bounds

    def criterion(self, candidate: Candidate) -> float:
        """AIC or BIC, which is 0 for independence."""
        return self.penalty * len(candidate.params) - 2 * candidate.loglik


def usable_candidates(
    tables: SampleTables,
    wanted: Mapping[Family, Flags],
    optima: Mapping[Family, Optima],
    rules: Rules,
) -> list[list[Candidate]]:
    """For each table, the wanted fits that have a true value and that the rules allow, best first."""
    fetched = jax.tree.map(np.asarray, fetch([optima[family] for family in wanted]))
    offsets = tables.loglik_offsets()
    found: list[list[Candidate]] = [[] for _ in offsets]
    for (family, mask), own in zip(wanted.items(), fetched, strict=True):
        for edge, turn in np.argwhere(mask).tolist():
            params, value, status = (field[edge, turn, 0] for field in own)
            loglik = offsets[edge] - tables.n[edge] * value
            usable = np.isfinite(loglik) and status != Status.UNDERFLOW
            if usable and (not rules.exportable or vinecopulib.holds(family.name, params)):
                found[edge].append(Candidate(family, 90 * turn, params, loglik, Status(status)))
    return [sorted(own, key=rules.criterion) for own in found]
