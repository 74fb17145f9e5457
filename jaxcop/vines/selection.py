"""Choose and fit the copula of each edge of a tree.

Beyond the first tree each row has intervals of its own, which no short table can share. So every
candidate is first fitted to coarsened rows. The best few are then evaluated on the rows themselves,
and those that could still win are fitted to them.
"""

from collections import ChainMap
from typing import NamedTuple

import numpy as np

from jaxcop.engine.descent import descend
from jaxcop.engine.sizes import TURNS
from jaxcop.engine.status import Status
from jaxcop.engine.tables import padded
from jaxcop.engine.workspace import Problems
from jaxcop.families.copula import Copula
from jaxcop.fitting.dependence import dependence_measures
from jaxcop.fitting.tabulation.rectangles import FINER_LEVEL
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.runtime.threads import map_chunks
from jaxcop.vines.candidates import MOST_EDGES, Candidate, Rules, edge_sizes, usable_candidates
from jaxcop.vines.coarse import coarse_candidates
from jaxcop.vines.conditioning import log_terms
from jaxcop.vines.places import PlacePair, batches_of, observed_of


class _Cutoff(NamedTuple):
    """How far a candidate's criterion may be behind the best one's, for it to go on."""

    fixed: float
    share: float  # of the best one's gain over independence
    most: int  # candidates


_AFTER_COARSE = _Cutoff(3.0, 0.03, most=5)
_AFTER_EVALUATION = _Cutoff(1.0, 0.005, most=3)
# The gain in log-likelihood that is worth a step.
_TOLERANCE = 1e-4
# If the engine's rule and the exact terms differ by more than this in all, a finer rule is used.
_LARGEST_GAP = 0.05
# The rows of all the edges in a batch. Each may take several tiles.
_MOST_ROWS = 60_000


class EdgeFit(NamedTuple):
    copula: Copula
    loglik: float  # relative to independence
    status: str
    tau: float
    lower_tail: float
    upper_tail: float


INDEPENDENT = EdgeFit(Copula("independence"), 0.0, "converged", 0.0, 0.0, 0.0)


def fit_edges(pairs: list[PlacePair], rules: Rules) -> list[EdgeFit]:
    """The best candidate of each edge. Call it in float64."""

    def fit_batch(batch: list[int]) -> dict[int, EdgeFit]:
        ranked = coarse_candidates([pairs[edge] for edge in batch], rules)
        return {
            edge: _final_fit(pairs[edge], [own for own in ranked if own.edge == i], rules)
            for i, edge in enumerate(batch)
        }

    fits = ChainMap(*map_chunks(fit_batch, batches_of(pairs, _MOST_ROWS, MOST_EDGES)))
    return [fits[edge] for edge in range(len(pairs))]


def _leading(candidates: list[Candidate], rules: Rules, cutoff: _Cutoff) -> list[Candidate]:
    """Those of an edge's candidates that are near the best of them and of independence."""
    ranked = sorted(candidates, key=rules.criterion)[: cutoff.most]
    best = min([0.0, *map(rules.criterion, ranked)])
    limit = best + cutoff.fixed + cutoff.share * abs(best)
    return [candidate for candidate in ranked if rules.criterion(candidate) < limit]


def _evaluated(pair: PlacePair, candidate: Candidate) -> Candidate:
    return candidate._replace(loglik=float(log_terms(candidate.copula, pair).sum()))


def _final_fit(pair: PlacePair, coarse: list[Candidate], rules: Rules) -> EdgeFit:
    finalists = _leading(coarse, rules, _AFTER_COARSE)
    if len(finalists) > 1:
        evaluated = [_evaluated(pair, candidate) for candidate in finalists]
        finalists = _leading(evaluated, rules, _AFTER_EVALUATION)
    if not finalists:
        return INDEPENDENT

    tables = SampleTables(observed_of([pair]), edge_sizes())
    for level in (0, FINER_LEVEL):
        fitted = _fitted(tables, finalists, rules, level)
        if not fitted:
            return INDEPENDENT
        # Only rectangles are approximated.
        winner = fitted[0] if tables.rectangles is None else _evaluated(pair, fitted[0])
        if abs(winner.loglik - fitted[0].loglik) <= _LARGEST_GAP:
            break
    else:
        winner = winner._replace(status=Status.INACCURATE)
    return _described(winner) if rules.criterion(winner) < 0 else INDEPENDENT


def _fitted(
    tables: SampleTables, finalists: list[Candidate], rules: Rules, level: int
) -> list[Candidate]:
    """The optima that the finalists lead to, best first, with rectangles on rules of this level."""
    tolerance = np.full((tables.sizes.tables, TURNS, 1), _TOLERANCE / tables.n[0])
    problems = {}
    for family in dict.fromkeys(candidate.family for candidate in finalists):
        wanted = np.zeros(tolerance.shape, bool)
        params = np.zeros((*wanted.shape, len(family.parameters)))
        for candidate in finalists:
            if candidate.family == family:
                wanted[0, candidate.turn] = True
                params[0, candidate.turn] = candidate.params
        problems[family] = Problems._make([wanted, params, tolerance])
    optima = descend(problems, tables.exact(level), tables.sizes)
    masks = {family: np.asarray(own.wanted[..., 0]) for family, own in problems.items()}
    return usable_candidates(tables, masks, optima, rules)


def _described(winner: Candidate) -> EdgeFit:
    sizes = edge_sizes()
    wanted = np.arange(TURNS)[None] == winner.turn
    params = padded(winner.params[None], sizes.lane_tables * TURNS)
    measures = np.asarray(dependence_measures(winner.family, sizes, wanted, params))[winner.turn]
    return EdgeFit(winner.copula, winner.loglik, winner.status.name.lower(), *measures.tolist())
