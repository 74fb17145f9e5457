"""Reduce the rows of an edge to a few hundred cells, on which every candidate can be tried."""

import numpy as np

from jaxcop.copulas.place import Place, from_logits, from_shares, joined, middle_of, where
from jaxcop.copulas.scores import rough_scores
from jaxcop.numerics.ragged import sums_by
from jaxcop.numerics.types import Floats, Integers
from jaxcop.vines.edges import EdgeSample

# Intervals of one shape are pooled if their middles round to the same multiple of this normal score.
_STEP = 0.5
# Points of U fall into bins between these logits, which are about 0.35 apart in normal score.
_BIN_LOGITS = 3.4 * np.sinh(np.linspace(-1.7, 1.7, 23))
_BIN_ENDS = np.concatenate([[0], 1 / (1 + np.exp(-_BIN_LOGITS)), [1]])
_BINS = Place(_BIN_ENDS[:-1], _BIN_ENDS[1:])
# Points of V fall into 16 bins, between these multiples of their group's standard deviation.
_POINT_BINS = 1.5 * np.sinh(np.linspace(-1.55, 1.55, 15))


def coarsened(edge: EdgeSample) -> EdgeSample:
    """A few cells, in each of which U is an interval, with the weight of the rows that each stands for."""
    (u, v), weight, sides = edge
    if u.is_point.any():
        u = where(u.is_point, _BINS[np.searchsorted(_BIN_LOGITS, middle_of(u).logit)], u)
    u_groups, u_group = _pooled(u, weight)
    wide = ~v.is_point
    intervals, interval = _pooled(v[wide], weight[wide])
    points, point = _gathered(v[~wide], u_group[~wide], weight[~wide])
    v_group = np.empty_like(u_group)
    v_group[wide], v_group[~wide] = interval, intervals.shape[0] + point
    key = u_group + u_groups.shape[0] * v_group
    _, first, cell = np.unique(key, return_index=True, return_inverse=True)
    rows = u_groups[u_group[first]], joined([intervals, points])[v_group[first]]
    return EdgeSample(rows, sums_by(cell, weight), sides)


def _pooled(intervals: Place, weight: Floats) -> tuple[Place, Integers]:
    """The mean of each group of similar intervals, and the group of each."""
    logit = middle_of(intervals).logit
    distinct, group = np.unique(logit, return_inverse=True)
    shares = below, _, above = intervals.lower, intervals.width, intervals.above
    if len(distinct) > len(_BIN_LOGITS) + 1:
        middle = np.round(rough_scores(logit) / _STEP).astype(np.int64)
        shape = (below == 0) + 2 * (above == 0)
        _, group = np.unique(4 * middle + shape, return_inverse=True)
    return from_shares(*(_means(group, share, weight) for share in shares)), group


def _gathered(points: Place, group: Integers, weight: Floats) -> tuple[Place, Integers]:
    """The mean of the points in each bin of each group, and the bin of each point."""
    logit = points.log_below - points.log_above
    offset = logit - _means(group, logit, weight)[group]
    spread = np.sqrt(_means(group, offset**2, weight))[group] + 1e-9
    bins = (len(_POINT_BINS) + 1) * group + np.searchsorted(_POINT_BINS, offset / spread)
    return from_logits(_means(bins, logit, weight)), bins


def _means(group: Integers, values: Floats, weight: Floats) -> Floats:
    return np.bincount(group, values * weight) / np.maximum(np.bincount(group, weight), 1e-300)
