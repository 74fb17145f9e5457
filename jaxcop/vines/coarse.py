"""Fit every candidate to rows whose places are rounded to a few shared intervals, which is cheap."""

import numpy as np

from jaxcop.engine.search import Search
from jaxcop.engine.sizes import TILE
from jaxcop.engine.tables import Form
from jaxcop.engine.warmup import compiling_ahead
from jaxcop.fitting.cells import Intervals, rough_score
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Floats, Integers
from jaxcop.vines.candidates import Candidate, Rules, edge_sizes, usable_candidates
from jaxcop.vines.places import PlacePair, observed_of, points_at, put

# Intervals of one shape are pooled if their middles round to the same multiple of this normal score.
_STEP = 0.5
# Points of U fall into bins between these logits, which are about 0.35 apart in normal score.
_BIN_LOGITS = 3.4 * np.sinh(np.linspace(-1.7, 1.7, 23))
# Points of V fall into bins between these multiples of their group's standard deviation.
_POINT_BINS = 1.5 * np.sinh(np.linspace(-1.55, 1.55, TILE - 1))
# The gain in log-likelihood that is worth a step.
_TOLERANCE = 0.05
# Under this correlation, or three standard errors, rotations of either sign are candidates.
_WEAK = 0.1


def coarse_candidates(pairs: list[PlacePair], rules: Rules) -> list[list[Candidate]]:
    """Every usable candidate of each edge, best first."""
    sizes = edge_sizes()
    cells, counts = zip(*map(_coarsened, pairs), strict=True)
    with compiling_ahead(rules.choices, sizes, forms=[Form.FAST]):
        observed = observed_of(cells, np.concatenate(counts))
        tables = SampleTables(observed, sizes, rough_rectangles=True, shared_intervals=True)
        search = Search(tables.unshortened_chunk(_TOLERANCE))
        wanted = search.candidates(rules.choices, np.clip(3 / np.sqrt(tables.n), _WEAK, 0.7))
        search.run(wanted)
    return usable_candidates(tables, wanted, search.optima, rules)


def _coarsened(pair: PlacePair) -> tuple[PlacePair, Floats]:
    """A few cells, in each of which U is an interval, and the rows that each stands for."""
    u, u_group = _pooled(_binned(pair.u))
    v = Intervals(*(share.copy() for share in pair.v))
    v_group = np.zeros(len(u_group), np.int64)
    wide = v.width > 0
    if wide.any():
        intervals, v_group[wide] = _pooled(v.take(wide))
        put(v, wide, intervals.take(v_group[wide]))
    if not wide.all():
        points, bins = _gathered(v.take(~wide), u_group[~wide])
        put(v, ~wide, points)
        v_group[~wide] = -1 - bins
    key = u_group + len(u.width) * v_group
    _, first, counts = np.unique(key, return_index=True, return_counts=True)
    return PlacePair(u.take(u_group[first]), v.take(first)), counts.astype(float)


def _binned(places: Intervals) -> Intervals:
    """Replace each point by the bin that holds it."""
    points = places.width == 0
    cuts = np.concatenate([[0], 1 / (1 + np.exp(-_BIN_LOGITS)), [1]])
    bins = Intervals(cuts[:-1], np.diff(cuts), 1 - cuts[1:])
    binned = Intervals(*(share.copy() for share in places))
    put(binned, points, bins.take(np.searchsorted(cuts[1:-1], places.below[points])))
    return binned


def _pooled(intervals: Intervals) -> tuple[Intervals, Integers]:
    """The mean of each group of similar intervals, and the group of each."""
    odds = intervals.middle_odds
    distinct, group = np.unique(odds, return_inverse=True)
    if len(distinct) > len(_BIN_LOGITS) + 1:
        middle = np.round(rough_score(odds) / _STEP).astype(np.int64)
        shape = (intervals.below == 0) + 2 * (intervals.above == 0)
        _, group = np.unique(4 * middle + shape, return_inverse=True)
    return Intervals(*(_means(group, share) for share in intervals)), group


def _gathered(points: Intervals, group: Integers) -> tuple[Intervals, Integers]:
    """Move the points of each group to the means of a tile's worth of bins. Return them and their bins."""
    logit = np.log(points.below / points.above)
    offset = logit - _means(group, logit)[group]
    spread = np.sqrt(_means(group, offset**2))[group] + 1e-9
    bins = np.searchsorted(_POINT_BINS, offset / spread)
    cell = TILE * group + bins
    return points_at(np.exp(-_means(cell, logit)[cell])), bins


def _means(group: Integers, values: Floats) -> Floats:
    return np.bincount(group, values) / np.maximum(np.bincount(group), 1)
