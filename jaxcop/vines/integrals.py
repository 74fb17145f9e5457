"""The law of one variable given an interval of the other, by quadrature.

It is the mean of the h-function over that interval. The three parts share their nodes, so they sum
to 1, and each keeps its digits however small it is and however narrow the interval.
"""

import numpy as np
from jaxtyping import Float

from jaxcop.fitting.cells import Intervals
from jaxcop.numerics.quadrature import tanh_sinh
from jaxcop.numerics.types import Floats
from jaxcop.vines.evaluation import ByPart, Direction, log_shares
from jaxcop.vines.places import points_at

# Each rule holds the nodes of the one before it, so one evaluation gives a value and its error.
_RULE_SIZES = (65, 257, 1025)
# The error of the coarser rule, in a log. That of the finer is about its square.
_TOLERANCE = 1e-5
# A part is not refined below this log probability, where the h-functions themselves underflow.
_NEGLIGIBLE = -640.0
# The rows that are integrated at a time, which bounds the memory.
_ROWS_AT_ONCE = 512


def log_mean_shares(direction: Direction, target: Intervals, given: Intervals) -> ByPart:
    """The log probabilities of lying below, within and above the target, each of shape (rows,)."""
    # Rows of ordinal variables repeat.
    distinct, position = np.unique(np.stack([*target, *given]), axis=1, return_inverse=True)
    logs = [
        _refined(direction, Intervals(*rows[:3]), Intervals(*rows[3:]))
        for rows in np.split(distinct, range(_ROWS_AT_ONCE, distinct.shape[1], _ROWS_AT_ONCE), 1)
    ]
    return ByPart(*np.concatenate(logs, axis=1)[:, position.ravel()])


def _refined(
    direction: Direction, target: Intervals, given: Intervals
) -> Float[np.ndarray, "3 rows"]:
    logs = np.empty((3, len(target.width)))
    rows = np.arange(len(target.width))
    for size in _RULE_SIZES:
        fine, coarse = _by_two_rules(direction, target.take(rows), given.take(rows), size)
        logs[:, rows] = fine
        matters = (np.stack(target.take(rows)) > 0) & (fine > _NEGLIGIBLE)
        with np.errstate(invalid="ignore"):
            rows = rows[np.any(matters & (np.abs(fine - coarse) > _TOLERANCE), axis=0)]
        if not len(rows):
            break
    return logs


def _by_two_rules(
    direction: Direction, target: Intervals, given: Intervals, size: int
) -> Float[np.ndarray, "2 3 rows"]:
    """The log means by the rule with `size` nodes on each piece, and by every other node of it."""
    edges = _piece_edges(target, given)
    row, piece = np.nonzero(np.diff(edges) > 0)
    start = edges[row, piece, None]
    length = edges[row, piece + 1, None] - start

    node_logits, weights = tanh_sinh(size)
    x = start + length / (1 + np.exp(-node_logits))
    logit = np.sinh(x)
    # dv = v (1 - v) cosh(x) dx
    log_weights = np.log(length * weights * np.cosh(x))
    log_weights -= np.logaddexp(0, logit) + np.logaddexp(0, -logit)

    nodes = points_at(np.exp(-logit.ravel()))
    parts = log_shares([direction], target.take(np.repeat(row, size)), nodes)
    # The last of the four is the interval's own mass.
    terms = np.stack([*(part.reshape(x.shape) for part in parts), np.zeros(x.shape)]) + log_weights
    first_pieces = np.searchsorted(row, np.arange(len(edges)))

    def log_means(terms: Floats) -> Floats:
        sums = np.logaddexp.reduceat(_log_sums(terms), first_pieces, axis=1)
        return sums[:3] - sums[3]

    return np.stack([log_means(terms), log_means(terms[..., ::2])])


def _piece_edges(target: Intervals, given: Intervals) -> Float[np.ndarray, "rows edges"]:
    """The given interval, cut where a diagonal of the square meets an end of the target.

    Under strong dependence the integrand is steep there. The scale is asinh(logit v), on which a peak
    far out in a tail is about as wide as one in the middle.
    """
    ends = np.arcsinh(-np.log(given.end_odds))
    cuts = np.arcsinh(-np.log(target.end_odds))
    edges = np.concatenate([ends, cuts, -cuts], axis=1)
    return np.sort(np.clip(edges, ends[:, :1], ends[:, 1:]), axis=1)


def _log_sums(logs: Floats) -> Floats:
    """The log of the sum of exponentials along the last axis, with one log in all."""
    largest = np.maximum(logs.max(axis=-1), np.finfo(float).min)
    with np.errstate(divide="ignore"):
        return largest + np.log(np.exp(logs - largest[..., None]).sum(axis=-1))
