"""Rows whose intervals are rounded to a few shared ones, on which every family is cheap to try."""

import numpy as np

from jaxcop.fitting.cells import Intervals, rough_score
from jaxcop.vines.places import put

# Intervals of one shape are pooled if their middles round to the same multiple of this normal score.
_STEP = 0.5
# With no more distinct intervals than this, nothing is pooled.
_FEW = 16


def coarsened(places: Intervals) -> Intervals:
    """Replace each interval by the mean of those like it. Points stay as they are."""
    wide = places.width > 0
    intervals = places.take(wide)
    if len(np.unique(intervals.width)) <= _FEW:
        return places
    middle = np.round(rough_score(intervals.middle_odds) / _STEP).astype(np.int64)
    shape = (intervals.below == 0) + 2 * (intervals.above == 0)
    _, group, counts = np.unique(4 * middle + shape, return_inverse=True, return_counts=True)
    means = Intervals(*(np.bincount(group, share) / counts for share in intervals))
    pooled = Intervals(*(share.copy() for share in places))
    put(pooled, wide, means.take(group))
    return pooled
