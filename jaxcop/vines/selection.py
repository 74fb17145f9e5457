"""Choose and fit the copula of each edge of a tree.

Beyond the first tree each row has intervals of its own, which no short table can share. So every
candidate is first fitted to coarsened rows. The best few are then evaluated on the rows themselves,
and those that could still win are fitted to them.
"""

from collections import ChainMap, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcop.engine.descent import descend
from jaxcop.engine.sizes import TURNS
from jaxcop.engine.status import Status
from jaxcop.engine.workspace import Problems
from jaxcop.families.base import Family
from jaxcop.families.copula import Copula
from jaxcop.fitting.tabulation.rectangles import FINER_LEVEL
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Flags, Floats
from jaxcop.runtime.threads import map_chunks
from jaxcop.vines.candidates import MOST_EDGES, Candidate, Rules, edge_sizes, usable_candidates
from jaxcop.vines.coarse import coarse_candidates
from jaxcop.vines.conditioning import edge_terms
from jaxcop.vines.places import PlacePair, batches_of, observed_of


class _Cutoff(NamedTuple):
    """How far a candidate's criterion may be behind the best one's, for it to go on."""

    fixed: float
    share: float  # of the best one's gain over independence
    most: int  # candidates


class _Integration(NamedTuple):
    """How the engine integrates over rectangles."""

    rough: bool
    level: int


class _Contest(NamedTuple):
    """An edge, and the candidates that could still win it."""

    edge: int
    pair: PlacePair
    finalists: list[Candidate]


_INTEGRATIONS = _Integration(True, 0), _Integration(False, 0), _Integration(False, FINER_LEVEL)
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


INDEPENDENT = EdgeFit(Copula("independence"), 0.0, "converged")


def fit_edges(pairs: list[PlacePair], rules: Rules) -> list[EdgeFit]:
    """The best candidate of each edge. Call it in float64."""

    def fit_batch(batch: list[int]) -> dict[int, EdgeFit]:
        ranked = coarse_candidates([pairs[edge] for edge in batch], rules)
        # Densities have a kernel of their own, and tables of one kind need only one call.
        by_kind = defaultdict(list)
        for edge, candidates in zip(batch, ranked, strict=True):
            pair = pairs[edge]
            if finalists := _finalists(pair, candidates, rules):
                by_kind[pair.u.width.any()].append(_Contest(edge, pair, finalists))
        return {
            edge: _edge_fit(winner)
            for contests in by_kind.values()
            for edge, winner in _winners(contests, rules)
            if rules.criterion(winner) < 0
        }

    fits = ChainMap(*map_chunks(fit_batch, batches_of(pairs, _MOST_ROWS, MOST_EDGES)))
    return [fits.get(edge, INDEPENDENT) for edge in range(len(pairs))]


def _edge_fit(winner: Candidate) -> EdgeFit:
    copula = Copula(winner.definition.name, winner.params, winner.rotation)
    return EdgeFit(copula, winner.loglik, winner.status.name.lower())


def _leading(candidates: list[Candidate], rules: Rules, cutoff: _Cutoff) -> list[Candidate]:
    """Those of an edge's candidates that are near the best of them and of independence."""
    ranked = sorted(candidates, key=rules.criterion)[: cutoff.most]
    best = min([0.0, *map(rules.criterion, ranked)])
    limit = best + cutoff.fixed + cutoff.share * abs(best)
    return [candidate for candidate in ranked if rules.criterion(candidate) < limit]


def _evaluated(pair: PlacePair, candidates: list[Candidate]) -> list[Candidate]:
    logliks = edge_terms(candidates, pair).sum(axis=1).tolist()
    return [own._replace(loglik=loglik) for own, loglik in zip(candidates, logliks, strict=True)]


def _finalists(pair: PlacePair, coarse: list[Candidate], rules: Rules) -> list[Candidate]:
    leading = _leading(coarse, rules, _AFTER_COARSE)
    if len(leading) < 2:
        return leading
    return _leading(_evaluated(pair, leading), rules, _AFTER_EVALUATION)


def _winners(contests: list[_Contest], rules: Rules) -> Iterator[tuple[int, Candidate]]:
    """Each edge with its best fit, if it has any. Rectangles get finer rules until those prove exact."""
    for integration in _INTEGRATIONS:
        unsettled = []
        for contest, fitted in zip(contests, _fitted(contests, rules, integration), strict=True):
            if not fitted:
                continue
            has_rectangles = (contest.pair.u.width * contest.pair.v.width).any()
            exact = _evaluated(contest.pair, fitted) if has_rectangles else fitted
            winner, approximate = min(
                zip(exact, fitted, strict=True), key=lambda both: rules.criterion(both[0])
            )
            if abs(winner.loglik - approximate.loglik) <= _LARGEST_GAP:
                yield contest.edge, winner
            elif integration is _INTEGRATIONS[-1]:
                yield contest.edge, winner._replace(status=Status.INACCURATE)
            else:
                finalists = _leading(exact, rules, _AFTER_EVALUATION) or [winner]
                unsettled.append(contest._replace(finalists=finalists))
        if not unsettled:
            return
        contests = unsettled


def _fitted(
    contests: list[_Contest], rules: Rules, integration: _Integration
) -> list[list[Candidate]]:
    """The optima that the finalists of each edge lead to, best first."""
    observed = observed_of([contest.pair for contest in contests])
    tables = SampleTables(observed, edge_sizes(), rough_rectangles=integration.rough)
    # All edges have the same rows.
    tolerance = np.full((tables.sizes.tables, TURNS, 1), _TOLERANCE / tables.n[0])
    masks: dict[Family, Flags] = {}
    starts: dict[Family, Floats] = {}
    for table, contest in enumerate(contests):
        for finalist in contest.finalists:
            family = finalist.definition
            if family not in masks:
                masks[family] = np.zeros(tolerance.shape[:2], bool)
                starts[family] = np.zeros((*tolerance.shape, len(family.parameters)))
            masks[family][table, finalist.rotation // 90] = True
            starts[family][table, finalist.rotation // 90] = finalist.params
    problems = {
        family: Problems._make([mask[..., None], starts[family], tolerance])
        for family, mask in masks.items()
    }
    optima = descend(problems, tables.exact(integration.level), tables.sizes)
    return usable_candidates(tables, masks, optima, rules)
