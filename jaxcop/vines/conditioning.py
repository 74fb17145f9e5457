"""What an edge's copula makes of its rows: their terms, and their places in the next tree.

Given a point of V, the law of U is the family's h-function. Given an interval, it is a difference
of the CDF. That is quick, and the few rows in which it would cancel are integrated by the engine.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcop.fitting.cells import Intervals
from jaxcop.numerics.types import Floats
from jaxcop.vines.evaluation import (
    CopulaLike,
    Direction,
    log_densities,
    log_integrals,
    log_shares,
    masses,
)
from jaxcop.vines.places import PlacePair, put, without_slivers

# A CDF is good to about 1e-12, so a difference under this has lost too many digits.
_LEAST_DIFFERENCE = 1e-6
# No share is taken as less than this, so that its odds are finite.
_LEAST_SHARE = 1e-280


def conditional(direction: Direction, target: Intervals, given: Intervals) -> Intervals:
    """The place of each row of the target within its law given that row's other value."""
    if not direction.copula.params.size:
        return target
    found = Intervals(*np.zeros((3, len(target.width))))
    wide = given.width > 0
    for rows, function in ((~wide, _given_points), (wide, _given_intervals)):
        if rows.any():
            put(found, rows, function(direction, target.take(rows), given.take(rows)))
    # A share that was 0 stays so, and no other becomes so.
    shares = (
        np.where(before > 0, np.maximum(after, _LEAST_SHARE), 0)
        for before, after in zip(target, found, strict=True)
    )
    return without_slivers(Intervals(*shares))


def _given_points(direction: Direction, target: Intervals, given: Intervals) -> Intervals:
    return Intervals(*(np.exp(logs[0]) for logs in log_shares([direction], target, given)))


def _given_intervals(direction: Direction, target: Intervals, given: Intervals) -> Intervals:
    below, within, above = (mass[0] for mass in masses([direction], target, given))
    shares = Intervals(below / given.width, within / given.width, above / given.width)
    needed = np.where(target.width > 0, within, np.minimum(below, above))
    cancelled = ~(needed > _LEAST_DIFFERENCE)
    if cancelled.any():
        for share, part in zip(shares, target.with_neighbours(), strict=True):
            rows = cancelled & (part.width > 0)
            share[rows] = np.exp(log_integrals(direction, part.take(rows), given.take(rows)))
    return shares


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
            own_logs[rows] = log_integrals(direction, target.take(rows), given.take(rows))
    return logs - np.log(target.width)
