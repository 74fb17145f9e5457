"""Choose and fit the copula of each edge of a tree.

Beyond the first tree each row has intervals of its own, which no short table can share. So every
candidate is first fitted to coarsened rows, and those that could win are then fitted to the rows.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcop.engine.descent import descend
from jaxcop.engine.search import Search
from jaxcop.engine.sizes import FEW_TABLES, TURNS, Sizes, sizes_for
from jaxcop.engine.status import Status
from jaxcop.engine.tables import padded
from jaxcop.engine.warmup import compiling_ahead
from jaxcop.engine.workspace import Optima, Problems
from jaxcop.families import vinecopulib
from jaxcop.families.base import Family
from jaxcop.families.copula import Copula
from jaxcop.families.registry import Choice
from jaxcop.fitting.dependence import dependence_measures
from jaxcop.fitting.tabulation.rectangles import FINER_LEVEL
from jaxcop.fitting.tabulation.tables import SampleTables, forms_of
from jaxcop.numerics.types import Flags, Floats
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.threads import even_chunks, map_chunks, parallel_map
from jaxcop.vines.coarse import coarsened
from jaxcop.vines.conditioning import log_terms
from jaxcop.vines.places import PlacePair, observed_of

# A candidate goes on if its criterion on the coarse rows is within this much of the best one's,
# and this share of that one's gain. At most so many do.
_MARGIN = 2.0
_RELATIVE_MARGIN = 0.03
_MOST_FINALISTS = 4
# The gain in log-likelihood that is worth a step.
_COARSE_TOLERANCE = 1e-3
_TOLERANCE = 1e-5
# If the engine's rule and the exact terms differ by more than this in all, a finer rule is used.
_LARGEST_GAP = 0.05
# The rows of all the edges in a chunk. Each may take several tiles.
_MOST_ROWS = 60_000
# Under this correlation, or three standard errors, rotations of either sign are candidates.
_WEAK = 0.1


class Rules(NamedTuple):
    """How an edge's copula is chosen."""

    choices: Sequence[Choice]  # the families with parameters; independence is always a candidate
    penalty: float  # what the criterion charges for a parameter
    exportable: bool  # whether a fit must lie within pyvinecopulib's bounds


class EdgeFit(NamedTuple):
    copula: Copula
    loglik: float  # relative to independence
    status: str
    tau: float
    lower_tail: float
    upper_tail: float


INDEPENDENT = EdgeFit(Copula("independence"), 0.0, "converged", 0.0, 0.0, 0.0)


class _Candidate(NamedTuple):
    edge: int
    family: Family
    turn: int
    params: Floats
    loglik: float
    status: Status

    def criterion(self, rules: Rules) -> float:
        return rules.penalty * len(self.params) - 2 * self.loglik

    @property
    def copula(self) -> Copula:
        return Copula(self.family.name, self.params, 90 * self.turn)


def fit_edges(pairs: list[PlacePair], rules: Rules) -> list[EdgeFit]:
    """The best candidate of each edge. Call it in float64."""
    most_edges = int(np.clip(_MOST_ROWS // len(pairs[0].u.width), 1, FEW_TABLES))
    chunks = [pairs[part] for part in even_chunks(len(pairs), most_edges, most_edges)]
    return [fit for fits in map_chunks(lambda chunk: _fit(chunk, rules), chunks) for fit in fits]


def _fit(pairs: list[PlacePair], rules: Rules) -> list[EdgeFit]:
    sizes = sizes_for(1)
    finalists = _finalists(_on_coarse_rows(pairs, rules, sizes), rules)
    winners = _finished(pairs, finalists, rules, sizes, level=0)
    exact = _exact_logliks(pairs, winners)

    rough = {edge for edge in winners if abs(exact[edge] - winners[edge].loglik) > _LARGEST_GAP}
    if rough:
        again = [candidate for candidate in finalists if candidate.edge in rough]
        winners = {edge: own for edge, own in winners.items() if edge not in rough}
        finer = _finished(pairs, again, rules, sizes, FINER_LEVEL)
        exact |= _exact_logliks(pairs, finer)
        for edge, own in finer.items():
            agrees = abs(exact[edge] - own.loglik) <= _LARGEST_GAP
            winners[edge] = own if agrees else own._replace(status=Status.INACCURATE)
    return [
        _described(winners[edge], exact[edge], sizes) if edge in winners else INDEPENDENT
        for edge in range(len(pairs))
    ]


def _on_coarse_rows(pairs: list[PlacePair], rules: Rules, sizes: Sizes) -> list[_Candidate]:
    observed = observed_of([PlacePair(*map(coarsened, pair)) for pair in pairs])
    with compiling_ahead(rules.choices, sizes, forms=forms_of(observed)):
        tables = SampleTables(observed, sizes, rough=True)
        chunk = tables.chunk()
        # The short tables have the last word here.
        search = Search(
            chunk._replace(
                exact=chunk.short,
                finer=lambda: chunk.short,
                tolerance=_COARSE_TOLERANCE / tables.n,
                large=np.zeros(len(pairs), bool),
            )
        )
        wanted = search.candidates(rules.choices, np.clip(3 / np.sqrt(tables.n), _WEAK, 0.7))
        search.run(wanted)
    return _candidates(tables, wanted, search.optima, rules)


def _candidates(
    tables: SampleTables,
    wanted: Mapping[Family, Flags],
    optima: Mapping[Family, Optima],
    rules: Rules,
) -> list[_Candidate]:
    """The usable fits among those wanted, best first."""
    fetched = jax.tree.map(np.asarray, fetch([optima[family] for family in wanted]))
    offsets = tables.loglik_offsets()
    found = []
    for (family, mask), own in zip(wanted.items(), fetched, strict=True):
        for edge, turn in np.argwhere(mask).tolist():
            params, value, status = (field[edge, turn, 0] for field in own)
            loglik = offsets[edge] - tables.n[edge] * value
            usable = np.isfinite(loglik) and status != Status.UNDERFLOW
            if usable and (not rules.exportable or vinecopulib.holds(family.name, params)):
                found.append(_Candidate(edge, family, turn, params, loglik, Status(status)))
    return sorted(found, key=lambda candidate: candidate.criterion(rules))


def _finalists(ranked: list[_Candidate], rules: Rules) -> list[_Candidate]:
    by_edge: dict[int, list[_Candidate]] = {}
    for candidate in ranked:
        by_edge.setdefault(candidate.edge, []).append(candidate)
    finalists = []
    for own in by_edge.values():
        best = min(own[0].criterion(rules), 0)
        limit = best + _MARGIN + _RELATIVE_MARGIN * abs(best)
        finalists += [one for one in own[:_MOST_FINALISTS] if one.criterion(rules) < limit]
    return finalists


def _finished(
    pairs: list[PlacePair], finalists: list[_Candidate], rules: Rules, sizes: Sizes, level: int
) -> dict[int, _Candidate]:
    """The winner on the rows, of each edge where that is not independence. `level` is the rectangles'."""
    edges = sorted({candidate.edge for candidate in finalists})
    if not edges:
        return {}
    tables = SampleTables(observed_of([pairs[edge] for edge in edges]), sizes)
    tolerance = np.full((sizes.tables, TURNS, 1), _TOLERANCE / tables.n[0])
    problems: dict[Family, Problems] = {}
    for family in {candidate.family for candidate in finalists}:
        wanted = np.zeros(tolerance.shape, bool)
        params = np.zeros((*wanted.shape, len(family.parameters)))
        for candidate in finalists:
            if candidate.family == family:
                lane = edges.index(candidate.edge), candidate.turn
                wanted[lane] = True
                params[lane] = candidate.params
        problems[family] = Problems._make([wanted, params, tolerance])
    optima = descend(problems, tables.exact(level), sizes)

    masks = {family: np.asarray(own.wanted[..., 0]) for family, own in problems.items()}
    winners: dict[int, _Candidate] = {}
    for candidate in _candidates(tables, masks, optima, rules):
        if candidate.criterion(rules) < 0:
            winners.setdefault(edges[candidate.edge], candidate)
    return winners


def _exact_logliks(pairs: list[PlacePair], winners: Mapping[int, _Candidate]) -> dict[int, float]:
    def loglik(edge: int) -> float:
        return float(log_terms(winners[edge].copula, pairs[edge]).sum())

    return dict(zip(winners, parallel_map(loglik, winners), strict=True))


def _described(winner: _Candidate, loglik: float, sizes: Sizes) -> EdgeFit:
    wanted = np.arange(TURNS)[None] == winner.turn
    params = padded(winner.params[None], sizes.lane_tables * TURNS)
    measures = np.asarray(dependence_measures(winner.family, sizes, wanted, params))[winner.turn]
    return EdgeFit(winner.copula, loglik, winner.status.name.lower(), *measures.tolist())
