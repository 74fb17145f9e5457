"""Choose and fit the copula of each edge of a tree.

Beyond the first tree each row has intervals of its own, which makes a full search slow. So every
candidate is first fitted to coarsened rows. The best few are then fitted to the rows themselves.
"""

from collections import ChainMap, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.copulas import vinecopulib
from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula, log_probs
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.place import Place, from_logits, from_shares, joined, log_size, middle_of, where
from jaxcop.copulas.registry import Choice
from jaxcop.copulas.scores import rough_scores
from jaxcop.engine import Accuracy, Candidates, Fits, solve
from jaxcop.numerics.status import Status
from jaxcop.numerics.types import Floats, Integers
from jaxcop.runtime.threads import map_chunks
from jaxcop.vines.edges import EdgeRows, batches_of, cells_of

# Intervals of one shape are pooled if their middles round to the same multiple of this normal score.
_STEP = 0.5
# Points of U fall into bins between these logits, which are about 0.35 apart in normal score.
_BIN_LOGITS = 3.4 * np.sinh(np.linspace(-1.7, 1.7, 23))
_BIN_ENDS = np.concatenate([[0], 1 / (1 + np.exp(-_BIN_LOGITS)), [1]])
_BINS = Place(_BIN_ENDS[:-1], _BIN_ENDS[1:])
# Points of V fall into 16 bins, between these multiples of their group's standard deviation.
_POINT_BINS = 1.5 * np.sinh(np.linspace(-1.55, 1.55, 15))


def coarsened(u: Place, v: Place) -> tuple[EdgeRows, Floats]:
    """A few cells, in each of which U is an interval, and the rows that each stands for."""
    if u.is_point.any():
        u = where(u.is_point, _BINS[np.searchsorted(_BIN_LOGITS, middle_of(u).logit)], u)
    u_groups, u_group = _pooled(u)
    wide = ~v.is_point
    intervals, interval = _pooled(v[wide])
    points, point = _gathered(v[~wide], u_group[~wide])
    v_group = np.empty_like(u_group)
    v_group[wide], v_group[~wide] = interval, intervals.shape[0] + point
    key = u_group + u_groups.shape[0] * v_group
    _, first, counts = np.unique(key, return_index=True, return_counts=True)
    rows = u_groups[u_group[first]], joined([intervals, points])[v_group[first]]
    return rows, counts.astype(float)


def _pooled(intervals: Place) -> tuple[Place, Integers]:
    """The mean of each group of similar intervals, and the group of each."""
    logit = middle_of(intervals).logit
    distinct, group = np.unique(logit, return_inverse=True)
    shares = below, _, above = intervals.lower, intervals.width, intervals.above
    if len(distinct) > len(_BIN_LOGITS) + 1:
        middle = np.round(rough_scores(logit) / _STEP).astype(np.int64)
        shape = (below == 0) + 2 * (above == 0)
        _, group = np.unique(4 * middle + shape, return_inverse=True)
    return from_shares(*(_means(group, share) for share in shares)), group


def _gathered(points: Place, group: Integers) -> tuple[Place, Integers]:
    """The mean of the points in each bin of each group, and the bin of each point."""
    logit = points.log_below - points.log_above
    offset = logit - _means(group, logit)[group]
    spread = np.sqrt(_means(group, offset**2))[group] + 1e-9
    bins = (len(_POINT_BINS) + 1) * group + np.searchsorted(_POINT_BINS, offset / spread)
    return from_logits(_means(bins, logit)), bins


def _means(group: Integers, values: Floats) -> Floats:
    return np.bincount(group, values) / np.maximum(np.bincount(group), 1)


class EdgeFit(NamedTuple):
    """A family in one rotation, fitted to an edge."""

    family: Family
    rotation: int
    params: Floats
    loglik: float  # relative to independence
    status: Status

    @property
    def copula(self) -> Copula:
        return Copula(self.family.name, self.params, self.rotation)


class Rules(NamedTuple):
    """How an edge's copula is chosen."""

    choices: Sequence[Choice]  # the families with parameters; independence is always a candidate
    penalty: float  # what the criterion charges for a parameter
    exportable: bool  # whether a fit must lie within pyvinecopulib's bounds

    def criterion(self, fit: EdgeFit) -> float:
        """AIC or BIC, which is 0 for independence."""
        return self.penalty * len(fit.params) - 2 * fit.loglik


class _Cutoff(NamedTuple):
    """How far a candidate's criterion may be behind the best one's, for it to go on."""

    fixed: float
    share: float  # of the best one's gain over independence
    most: int  # candidates


_AFTER_COARSE = _Cutoff(3.0, 0.03, most=5)
_AFTER_ROWS = _Cutoff(1.0, 0.005, most=3)
_ON_COARSE_ROWS = Accuracy(step=0.05)
_ON_ROWS = Accuracy(step=1e-4)
# If a rough fit's log-likelihood is off by more than this, it is fitted again to that accuracy.
_LARGEST_GAP = 0.05
# The rows of all the edges in a batch, and its edges.
_MOST_ROWS = 60_000
_MOST_EDGES = 16

_INDEPENDENT = EdgeFit(Copula("independence").definition, 0, np.zeros(0), 0.0, Status.CONVERGED)


def fit_edges(edges: list[EdgeRows], rules: Rules) -> list[EdgeFit]:
    """The best candidate of each edge. Call it in float64."""

    def fit_batch(batch: list[int]) -> dict[int, EdgeFit]:
        rows, counts = zip(*(coarsened(*edges[edge]) for edge in batch), strict=True)
        cells = cells_of(rows, np.concatenate(counts))
        ranked = _usable(cells, solve(cells, rules.choices, accuracy=_ON_COARSE_ROWS), rules)
        # Densities are fitted apart from the other kinds of cell, which is quicker.
        by_kind: dict[bool, dict[int, list[EdgeFit]]] = defaultdict(dict)
        for edge, coarse in zip(batch, ranked, strict=True):
            if finalists := _leading(coarse, rules, _AFTER_COARSE):
                by_kind[bool(edges[edge][0].is_point.all())][edge] = finalists
        return dict(ChainMap(*(_winners(edges, own, rules) for own in by_kind.values())))

    fits = ChainMap(*map_chunks(fit_batch, batches_of(edges, _MOST_ROWS, _MOST_EDGES)))
    return [
        min(_INDEPENDENT, fits.get(edge, _INDEPENDENT), key=rules.criterion)
        for edge in range(len(edges))
    ]


def _usable(cells: Cells, fits: Mapping[Family, Fits], rules: Rules) -> list[list[EdgeFit]]:
    """For each edge, the fits that have a true value and that the rules allow."""
    found: list[list[EdgeFit]] = [[] for _ in cells.sizes]
    offsets = cells.loglik_offsets()
    for family, own in fits.items():
        logliks = offsets[own.problem] - own.value
        for i in np.flatnonzero(np.isfinite(logliks) & (own.status != Status.UNDERFLOW)):
            if not rules.exportable or vinecopulib.holds(family.name, own.params[i]):
                fit = EdgeFit(
                    family, own.rotation[i], own.params[i], logliks[i], Status(own.status[i])
                )
                found[own.problem[i]].append(fit)
    return found


def _leading(fits: list[EdgeFit], rules: Rules, cutoff: _Cutoff) -> list[EdgeFit]:
    """Those of an edge's fits that are near the best of them and of independence."""
    ranked = sorted(fits, key=rules.criterion)[: cutoff.most]
    best = min([0.0, *map(rules.criterion, ranked)])
    limit = best + cutoff.fixed + cutoff.share * abs(best)
    return [fit for fit in ranked if rules.criterion(fit) < limit]


def _evaluated(rows: EdgeRows, fits: list[EdgeFit]) -> list[EdgeFit]:
    """A log-likelihood that is NaN counts as -inf."""
    u, v = rows
    logs = log_probs([(fit.family, fit.rotation, fit.params) for fit in fits], u, v)
    logliks = np.fmax((logs - log_size(u)).sum(axis=1), -np.inf)
    return [fit._replace(loglik=loglik) for fit, loglik in zip(fits, logliks.tolist(), strict=True)]


def _winners(
    edges: list[EdgeRows],
    finalists: Mapping[int, list[EdgeFit]],
    rules: Rules,
    accuracy: Accuracy = _ON_ROWS,
) -> dict[int, EdgeFit]:
    """The best fit of each edge that has one, with its exact log-likelihood."""
    cells = cells_of([edges[edge] for edge in finalists])
    fits = solve(cells, _as_starts(list(finalists.values())), accuracy=accuracy)
    winners = {}
    doubtful = {}
    for edge, found in zip(finalists, _usable(cells, fits, rules), strict=True):
        u, v = edges[edge]
        if fitted := _leading(found, rules, _AFTER_ROWS):
            exact = fitted if (u.is_point | v.is_point).all() else _evaluated(edges[edge], fitted)
            best = np.argmin(list(map(rules.criterion, exact)))
            winners[edge] = exact[best]
            if (
                accuracy.rectangles > _LARGEST_GAP
                and abs(exact[best].loglik - fitted[best].loglik) > _LARGEST_GAP
            ):
                doubtful[edge] = _leading(exact, rules, _AFTER_ROWS) or [exact[best]]
    if doubtful:
        winners |= _winners(edges, doubtful, rules, _ON_ROWS._replace(rectangles=_LARGEST_GAP))
    return winners


def _as_starts(finalists: list[list[EdgeFit]]) -> dict[Family, Candidates]:
    by_family = defaultdict(list)
    for problem, fits in enumerate(finalists):
        for fit in fits:
            by_family[fit.family].append((problem, fit.rotation, fit.params))
    return {
        family: Candidates(*map(np.array, zip(*own, strict=True)))
        for family, own in by_family.items()
    }
