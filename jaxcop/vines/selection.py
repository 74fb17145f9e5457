"""Choose and fit the copula of each edge of a tree.

Beyond the first tree each row has intervals of its own, which makes a full search slow. So every
candidate is first fitted to coarsened rows. The best few are then fitted to the rows themselves.
"""

from collections import ChainMap, defaultdict
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jaxcop.copulas import vinecopulib
from jaxcop.copulas.copula import Copula, log_probs
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.place import log_size
from jaxcop.copulas.registry import GAUSSIAN, Choice
from jaxcop.engine import Accuracy, Candidates, solve
from jaxcop.numerics.status import Status
from jaxcop.numerics.types import Floats
from jaxcop.runtime.threads import map_chunks
from jaxcop.vines.coarsening import coarsened
from jaxcop.vines.edges import EdgeSample, batches_of, cells_of
from jaxcop.vines.guesses import gaussian_guess
from jaxcop.vines.rules import INDEPENDENT, EdgeFit, Rules, family_edf, with_prior
from jaxcop.vines.spline.estimation import fit_spline, gaussian_start


class _Candidate(NamedTuple):
    """A family in one rotation, fitted to an edge."""

    family: Family
    rotation: int
    params: Floats
    loglik: float  # relative to independence, with the rows of any prior
    charge: float
    status: Status
    of_prior: float = 0.0  # what those rows add, once it has been `_evaluated`

    @property
    def score(self) -> float:
        return self.charge - 2 * self.loglik


class _Cutoff(NamedTuple):
    """How far a candidate's score may be behind the best one's, for it to go on."""

    fixed: float
    share: float  # of the best one's gain over independence
    most: int  # candidates

    def limit(self, fits: Sequence[_Candidate], dependent: bool) -> float:
        """Unless the edge must be `dependent`, independence is among the rivals."""
        best = min([np.inf if dependent else 0.0, *map(_score, fits)])
        return best + self.fixed + self.share * abs(best)


_AFTER_COARSE = _Cutoff(3.0, 0.03, most=5)
_SPLINE_AFTER_COARSE = _Cutoff(3.0, 0.01, most=1)
_AFTER_ROWS = _Cutoff(1.0, 0.005, most=3)
_ON_COARSE_ROWS = Accuracy(step=0.05)
_ON_ROWS = Accuracy(step=1e-4)
# If a rough fit's log-likelihood is off by more than this, it is fitted again to that accuracy.
_LARGEST_GAP = 0.05
# The rows of all the edges in a batch, and its edges.
_MOST_ROWS = 60_000
_MOST_EDGES = 16
# A correlation under this many standard errors, or under this, leaves the sign of the best fit in doubt.
_SIGN_ERRORS = 3
_LEAST_SURE_SIGN = 0.1
_score = attrgetter("score")


def fit_edges(edges: Sequence[EdgeSample], rules: Rules, dependent: bool = False) -> list[EdgeFit]:
    """The best candidate of each edge. Call it in float64.

    If the edges must be `dependent`, independence is left for those that cannot be fitted.
    """
    usable = [number for number, edge in enumerate(edges) if edge.can_be_fitted]
    batches = batches_of([edges[number] for number in usable], _MOST_ROWS, _MOST_EDGES)

    def fit_batch(batch: list[int]) -> dict[int, list[EdgeFit]]:
        numbers = [usable[i] for i in batch]
        found = _best_fits([edges[number] for number in numbers], rules, dependent)
        return dict(zip(numbers, found, strict=True))

    fits = ChainMap(*map_chunks(fit_batch, batches))
    rivals = [] if dependent else [INDEPENDENT]
    return [
        min([*rivals, *fits.get(number, [])], key=_score, default=INDEPENDENT)
        for number in range(len(edges))
    ]


def _best_fits(edges: list[EdgeSample], rules: Rules, dependent: bool) -> list[list[EdgeFit]]:
    """For each edge, the best family and the spline, unless they were far behind on the coarse rows."""
    coarse = list(map(coarsened, edges))
    ranked = _first_fits(edges, coarse, rules)
    # Densities are fitted apart from the other kinds of cell, which is quicker.
    by_kind: dict[bool, dict[int, list[_Candidate]]] = defaultdict(dict)
    for number, candidates in enumerate(ranked):
        if finalists := _leading(candidates, _AFTER_COARSE, dependent):
            by_kind[bool(edges[number].rows[0].is_point.all())][number] = finalists
    winners = ChainMap(*(_winners(edges, own, rules) for own in by_kind.values()))

    found = []
    for number, edge in enumerate(edges):
        fits = [_as_fit(winners[number], edge)] if number in winners else []
        if rules.allows_spline(edge):
            to_beat = min(map(_score, fits if dependent else [*fits, INDEPENDENT]), default=np.inf)
            limits = (
                _SPLINE_AFTER_COARSE.limit(ranked[number], dependent),
                to_beat + _AFTER_COARSE.fixed,
            )
            fits += _spline_fits(edge, coarse[number], ranked[number], rules, limits)
        found.append(fits)
    return found


def _first_fits(
    edges: list[EdgeSample], coarse: list[EdgeSample], rules: Rules
) -> list[list[_Candidate]]:
    """The candidates of each edge, as its coarse rows show them."""
    # Only rectangles can have an empty cell, and to other cells the prior would add much time.
    rows = [
        with_prior(own, rules.prior_rows(edge)) if edge.has_rectangles else own
        for own, edge in zip(coarse, edges, strict=True)
    ]
    if not (rules.regularised and any(choice.family is GAUSSIAN for choice in rules.choices)):
        return _fitted(edges, rows, rules.choices, _ON_COARSE_ROWS, rules)
    # Most deep edges are weak, and show too little to make up for the prior against any other family.
    rho, departure = np.array(list(map(gaussian_guess, coarse))).T
    n = np.array([edge.weight.sum() for edge in edges])
    doubt = np.maximum(_SIGN_ERRORS / np.sqrt(n), _LEAST_SURE_SIGN)
    charges = list(map(rules.charges, edges))
    wanted = {}
    for choice in rules.choices:
        hopeful = departure >= [own[choice.family] - own[GAUSSIAN] for own in charges]
        if hopeful.any():
            wanted[choice.family] = Candidates.where(choice.suited(rho, doubt) & hopeful[:, None])
    return _fitted(edges, rows, wanted, _ON_COARSE_ROWS, rules)


def _as_fit(winner: _Candidate, edge: EdgeSample) -> EdgeFit:
    copula = Copula(winner.family.name, winner.params, winner.rotation)
    edf = family_edf(winner.family, edge)
    return EdgeFit(copula, winner.loglik - winner.of_prior, winner.score, edf, winner.status)


def _spline_fits(
    edge: EdgeSample,
    coarse: EdgeSample,
    rivals: list[_Candidate],
    rules: Rules,
    limits: tuple[float, float],
) -> list[EdgeFit]:
    """The spline, unless it has no hope of a score under the `limits`: on the coarse rows, and on all."""
    on_coarse, on_rows = limits

    def score(loglik: float, edf: float) -> float:
        return rules.spline_charge(edf, edge) - 2 * loglik

    rho = next((own.params[0] for own in rivals if own.family is GAUSSIAN), 0.0)
    start = gaussian_start(edge.sides, rho)
    # Coarsening would pool the levels of a nominal column.
    if not edge.has_nominal:
        rough = fit_spline(*coarse, start, lambda loglik, edf: score(loglik, edf) < on_coarse)
        if rough is None:
            return []
        start = rough.coefficients
    fit = fit_spline(*edge, start, lambda loglik, edf: score(loglik, edf) < on_rows)
    if fit is None:
        return []
    return [
        EdgeFit(
            fit.copula, fit.loglik, score(fit.loglik, fit.copula.edf), fit.copula.edf, fit.status
        )
    ]


def _fitted(
    edges: Sequence[EdgeSample],
    rows: Sequence[EdgeSample],
    wanted: Sequence[Choice] | Mapping[Family, Candidates],
    accuracy: Accuracy,
    rules: Rules,
) -> list[list[_Candidate]]:
    """For each edge, the fits to these `rows` of it that have a true value and that the rules allow."""
    found: list[list[_Candidate]] = [[] for _ in edges]
    if not wanted:
        return found
    cells = cells_of(rows)
    offsets = cells.loglik_offsets()
    charges = list(map(rules.charges, edges))
    for family, own in solve(cells, wanted, accuracy=accuracy).items():
        logliks = offsets[own.problem] - own.value
        for i in np.flatnonzero(np.isfinite(logliks) & (own.status != Status.UNDERFLOW)):
            if not rules.exportable or vinecopulib.holds(family.name, own.params[i]):
                number = own.problem[i]
                fit = _Candidate(
                    family,
                    own.rotation[i],
                    own.params[i],
                    logliks[i],
                    charges[number][family],
                    Status(own.status[i]),
                )
                found[number].append(fit)
    return found


def _leading(fits: list[_Candidate], cutoff: _Cutoff, dependent: bool = True) -> list[_Candidate]:
    """Those of an edge's fits that are near the best."""
    limit = cutoff.limit(fits, dependent)
    return [fit for fit in sorted(fits, key=_score)[: cutoff.most] if fit.score < limit]


def _evaluated(rows: EdgeSample, count: int, fits: list[_Candidate]) -> list[_Candidate]:
    """The rows after the first `count` are those of the prior. A log-likelihood that is NaN counts as -inf."""
    u, v = rows.rows
    logs = log_probs([(fit.family, fit.rotation, fit.params) for fit in fits], u, v)
    terms = (logs - log_size(u)) * rows.weight
    return [
        fit._replace(loglik=float(np.fmax(own.sum(), -np.inf)), of_prior=float(own[count:].sum()))
        for fit, own in zip(fits, terms, strict=True)
    ]


def _winners(
    edges: list[EdgeSample],
    finalists: Mapping[int, list[_Candidate]],
    rules: Rules,
    accuracy: Accuracy = _ON_ROWS,
) -> dict[int, _Candidate]:
    """The best fit of each edge that has one, with its exact log-likelihood."""
    chosen = [edges[number] for number in finalists]
    rows = [with_prior(edge, rules.prior_rows(edge)) for edge in chosen]
    fits = _fitted(chosen, rows, _as_starts(list(finalists.values())), accuracy, rules)
    winners = {}
    doubtful = {}
    for number, own, found in zip(finalists, rows, fits, strict=True):
        if fitted := _leading(found, _AFTER_ROWS):
            exact = (
                _evaluated(own, len(edges[number].weight), fitted) if own.has_rectangles else fitted
            )
            best = np.argmin(list(map(_score, exact)))
            winners[number] = exact[best]
            if (
                accuracy.rectangles > _LARGEST_GAP
                and abs(exact[best].loglik - fitted[best].loglik) > _LARGEST_GAP
            ):
                doubtful[number] = _leading(exact, _AFTER_ROWS) or [exact[best]]
    if doubtful:
        winners |= _winners(edges, doubtful, rules, _ON_ROWS._replace(rectangles=_LARGEST_GAP))
    return winners


def _as_starts(finalists: list[list[_Candidate]]) -> dict[Family, Candidates]:
    by_family = defaultdict(list)
    for problem, fits in enumerate(finalists):
        for fit in fits:
            by_family[fit.family].append((problem, fit.rotation, fit.params))
    return {
        family: Candidates(*map(np.array, zip(*own, strict=True)))
        for family, own in by_family.items()
    }
