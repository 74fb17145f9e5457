"""Reduce a sample of any size to weights on a fixed grid of v."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import Place, ends_of
from jaxcop.copulas.scores import normal_cdf, rough_scores
from jaxcop.numerics.types import Floats
from jaxcop.pairs.spline.basis import (
    contrast_count,
    level_contrasts,
    padded_levels,
    spaced_scores,
    usual_shapes,
)

# In the middle the nodes are 0.05 apart. Binning then adds 0.0004 to the variance of a score.
NODE_SCORES = spaced_scores(128, reach=5.5, bend=2.0)
_NODES = normal_cdf(NODE_SCORES)
# So many intervals of V are integrated over, the widest first. Any others are narrower than a few
# nodes, and count at their middles.
_MOST_INTERVALS = 32


class Binned(NamedTuple):
    """One sample, padded with empty levels and intervals. A *place* is a node or an interval."""

    shares: Float[np.ndarray, "levels"]
    contrasts: Float[np.ndarray, "levels contrasts"]
    shapes: Float[np.ndarray, "shapes contrasts modes"]
    weights: Float[np.ndarray, "places levels"]  # first the nodes, then the intervals
    means: Float[np.ndarray, "intervals nodes"]  # a mean over an interval, from values at the nodes


def bin_sample(cells: Cells, design_effect: float) -> Binned:
    """`cells` are those of one sample, whose x numbers its levels from 0.

    Sampling weights make a sample worth fewer rows, by its `design_effect`. It is smoothed as such.
    """
    weights, means = _on_grid(cells._replace(weight=cells.weight / design_effect))
    totals = weights.sum(axis=0)
    shares = np.bincount(cells.x, cells.weight) / cells.weight.sum()
    contrasts = level_contrasts(shares)
    score_means = np.append(NODE_SCORES, means @ NODE_SCORES) @ weights / totals
    shapes = usual_shapes(shares, contrasts, score_means)

    levels = padded_levels(len(shares))
    spare_levels = 0, levels - len(shares)
    spare_contrasts = 0, contrast_count(levels) - contrasts.shape[1]
    return Binned(
        shares=np.pad(shares, spare_levels),
        contrasts=np.pad(contrasts, [spare_levels, spare_contrasts]),
        shapes=np.pad(shapes, [(0, 0), spare_contrasts, (0, 0)]),
        weights=np.pad(weights, [(0, 0), spare_levels]),
        means=means,
    )


def _on_grid(cells: Cells) -> tuple[Floats, Floats]:
    """The `weights` and `means` of `Binned`, with no empty levels."""
    v = cells.v
    present = np.unique(cells.y[~v.is_point])
    lower, upper = rough_scores(ends_of(cells.y_places[present]).logit)
    widest = np.sort(present[np.argsort(lower - upper)[:_MOST_INTERVALS]])
    means = np.zeros((_MOST_INTERVALS if len(widest) else 0, len(_NODES)))
    means[: len(widest)] = _mean_weights(cells.y_places[widest])

    # A point is shared between the two nodes beside it. An interval has a place of its own.
    position = np.interp(v.lower + v.width / 2, _NODES, np.arange(len(_NODES)))
    place = np.minimum(position.astype(int), len(_NODES) - 2)
    to_next = position - place
    wide = np.isin(cells.y, widest)
    place[wide] = len(_NODES) + np.searchsorted(widest, cells.y[wide])
    to_next[wide] = 0

    levels = cells.x[-1] + 1
    size = (len(_NODES) + len(means)) * levels
    entry = place * levels + cells.x
    weights = np.bincount(entry, cells.weight * (1 - to_next), size)
    weights += np.bincount(np.where(wide, entry, entry + levels), cells.weight * to_next, size)
    return np.asarray(weights, float).reshape(-1, levels), means


def _mean_weights(intervals: Place) -> Floats:
    """Weights that give the mean over each interval of a function that is linear between nodes."""
    lower = np.clip(intervals.lower[:, None], _NODES[:-1], _NODES[1:])
    upper = np.clip(1 - intervals.above[:, None], _NODES[:-1], _NODES[1:])
    overlap = upper - lower
    to_next = ((lower + upper) / 2 - _NODES[:-1]) / np.diff(_NODES)
    weights = np.pad(overlap * (1 - to_next), [(0, 0), (0, 1)])
    weights[:, 1:] += overlap * to_next
    # An interval that lies beyond the grid takes the nearest node.
    beyond = np.flatnonzero(weights.sum(axis=1) == 0)
    weights[beyond, np.where(intervals.lower[beyond] < 0.5, 0, -1)] = 1
    return weights / weights.sum(axis=1, keepdims=True)
