"""What an edge's copula makes of its rows: their terms, and their places in the next tree.

Given a point of V, the law of U is the family's h-function. Given an interval, it is a difference
of the CDF. That is quick, and the few rows in which it would cancel are integrated.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcop.fitting.cells import Intervals
from jaxcop.numerics.types import Floats
from jaxcop.vines.evaluation import CopulaLike, Direction, log_densities, log_shares, masses
from jaxcop.vines.integrals import log_mean_shares
from jaxcop.vines.places import PlacePair, put, without_slivers

# A CDF is good to about 1e-12, so a difference under this has lost too many digits.
_LEAST_DIFFERENCE = 1e-6
# No share is taken as less than this, so that its odds are finite.
LEAST_SHARE = 1e-280


def conditional(
    direction: Direction, target: Intervals, given: Intervals, floor: float = LEAST_SHARE
) -> Intervals:
    """The place of each row of the target within its law given that row's other value.

    Its shares sum to 1, and none is under `floor` unless it is 0. A row with a NaN gives NaN.
    """
    if not direction.copula.params.size:
        return target
    found = Intervals(*np.full((3, len(target.width)), np.nan))
    known = ~np.isnan(target.below + given.below)
    wide = given.width > 0
    for rows, function in ((known & ~wide, _given_points), (known & wide, _given_intervals)):
        if rows.any():
            put(found, rows, function(direction, target.take(rows), given.take(rows)))
    # A share that was 0 stays so, and no other becomes so.
    shares = np.where(np.stack(target) == 0, 0, np.maximum(found, floor))
    return without_slivers(Intervals(*shares / shares.sum(axis=0)))


def _given_points(direction: Direction, target: Intervals, given: Intervals) -> Intervals:
    return Intervals(*(np.exp(logs[0]) for logs in log_shares([direction], target, given)))


def _given_intervals(direction: Direction, target: Intervals, given: Intervals) -> Intervals:
    joint = np.concatenate(masses([direction], target, given))
    shares = joint / given.width
    cancelled = np.any((np.stack(target) > 0) & ~(joint > _LEAST_DIFFERENCE), axis=0)
    if cancelled.any():
        logs = log_mean_shares(direction, target.take(cancelled), given.take(cancelled))
        shares[:, cancelled] = np.exp(logs)
    return Intervals(*shares)


def edge_terms(copulas: Sequence[CopulaLike], pair: PlacePair) -> Float[np.ndarray, "copulas rows"]:
    """What each row adds to the edge's log-likelihood under each copula, relative to independence."""
    u, v = pair
    logs = np.zeros((len(copulas), len(u.width)))
    dependent = np.flatnonzero([copula.params.size for copula in copulas])
    u_wide = u.width > 0
    v_wide = v.width > 0
    for rows, function, swapped in (
        (u_wide & v_wide, _log_rectangles, False),
        (u_wide & ~v_wide, _log_strips, False),
        (~u_wide & v_wide, _log_strips, True),
        (~u_wide & ~v_wide, log_densities, False),
    ):
        if len(dependent) and rows.any():
            directions = [Direction(copulas[i], swapped) for i in dependent.tolist()]
            target, given = (v, u) if swapped else (u, v)
            logs[np.ix_(dependent, np.flatnonzero(rows))] = function(
                directions, target.take(rows), given.take(rows)
            )
    return logs


def _log_strips(directions: Sequence[Direction], target: Intervals, given: Intervals) -> Floats:
    return log_shares(directions, target, given).within - np.log(target.width)


def _log_rectangles(directions: Sequence[Direction], target: Intervals, given: Intervals) -> Floats:
    mass = masses(directions, target, given).within
    cancelled = ~(mass > _LEAST_DIFFERENCE)
    logs = np.log(np.where(cancelled, 1, mass) / given.width)
    for direction, own_logs, rows in zip(directions, logs, cancelled, strict=True):
        if rows.any():
            own_logs[rows] = log_mean_shares(direction, target.take(rows), given.take(rows)).within
    return logs - np.log(target.width)
