"""Undo the conditioning of points on the host."""

from collections.abc import Callable

import numpy as np

from jaxcop.copulas.copula import Copula, unconditioned
from jaxcop.copulas.place import Place, from_logits, kinds_of, middle_of, with_points
from jaxcop.numerics.types import Floats, Integers
from jaxcop.vines.edges import LEAST_SHARE, Direction

_LEAST_STEP = 1e-9
_MOST_STEPS = 100
# The first step, for each unit of the miss: a conditional law is narrower than its margin.
_FIRST_STEP = 0.7
# A step that leaves more than this share of the miss is followed by a bisection.
_ENOUGH_PROGRESS = 0.7
_REACH = -np.log(LEAST_SHARE)


def inverse(
    direction: Direction, points: Place, given: Place, floor: float, tolerance: float
) -> Place:
    """The points that `direction.condition` takes to these."""
    copula, transposed = direction
    if isinstance(copula, Copula):
        if given.is_point.all():
            return unconditioned(copula, points, given, transposed)
        wide = kinds_of(given).wide
        # Given an interval there is no formula, but its middle gives a close start.
        start = unconditioned(copula, points, with_points(given, wide), transposed)
    else:
        wide, start = np.ones(points.shape, bool), points
    rows = np.flatnonzero(wide)

    def conditioned(logit: Floats, own: Integers) -> Place:
        return direction.condition(from_logits(logit), given[rows[own]], floor)

    found = middle_of(start).logit
    found[rows] = solved(conditioned, middle_of(points).logit[rows], found[rows], _REACH, tolerance)
    return from_logits(found)


def solved(
    function: Callable[[Floats, Integers], Place],
    wanted: Floats,
    start: Floats,
    reach: float,
    tolerance: float,
) -> Floats:
    """The logits, within the reach, that increasing functions take to the points with the `wanted` logits.

    `function` takes some logits and the numbers of their problems. On this scale a CDF is nearly a
    line, so the method is the secant's, within a bracket. `tolerance` is about the miss that is left.
    """
    found = np.clip(start, -reach, reach)
    active: Integers = np.arange(len(found))
    at = found.copy()
    low, high = np.full(len(at), -reach), np.full(len(at), reach)
    last_at = last_miss = np.full(len(at), np.nan)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        reached = function(at, active)
        miss = reached.log_below - reached.log_above - wanted[active]
        low = np.where(miss < 0, at, low)
        high = np.where(miss > 0, at, high)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = at - miss * (at - last_at) / (miss - last_miss)
        # Far from the root the miss grows like a square, so the first step is a cautious one.
        tried = np.where(np.isnan(last_miss), at - np.arcsinh(miss) * _FIRST_STEP, secant)
        slow = np.abs(miss) > _ENOUGH_PROGRESS * np.abs(last_miss)
        inside = (tried >= low) & (tried <= high)
        bracketed = (low > -reach) & (high < reach)
        taken = inside & ~(slow & bracketed)
        moved = np.where(taken, tried, (low + high) / 2)
        moved[np.isnan(miss)] = np.nan
        found[active] = moved
        # A secant's miss is about the product of the two before.
        settled = taken & (np.abs(miss * np.nan_to_num(last_miss, nan=1)) < tolerance)
        going = (np.abs(moved - at) > _LEAST_STEP) & ~settled
        active = active[going]
        at, low, high, last_at, last_miss = (own[going] for own in (moved, low, high, at, miss))
    return found
