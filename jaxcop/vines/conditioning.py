"""What an edge's copula makes of its rows: their terms, and their places in the next tree.

Given a point of V, the law of U is the family's h-function. Given an interval, it is a difference
of the CDF. That is quick, and the few rows in which it would cancel are integrated by the engine.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcop.engine.sizes import sizes_for
from jaxcop.families.base import Family
from jaxcop.families.copula import Copula
from jaxcop.families.rotation import Rotated, rotate
from jaxcop.fitting.cells import Axis, Cells, Intervals, Observed
from jaxcop.fitting.log_cells import log_cells_of
from jaxcop.fitting.tabulation.layout import ABOVE, BELOW, cuts_of, unit_of_odds
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Floats
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.blocks import blockwise
from jaxcop.runtime.kernels import Kernel, kernel
from jaxcop.vines.places import PlacePair, put, without_slivers

# The rows in a call. A power of two would map its arrays to the same cache lines.
_BLOCK = 1032
# A CDF is good to about 1e-12, so a difference under this has lost too many digits.
_LEAST_DIFFERENCE = 1e-6
# What the engine integrates at a time, which bounds its memory.
_ROWS_INTEGRATED = 256
# No share is taken as less than this, so that its odds are finite.
_LEAST_SHARE = 1e-280


class _Arrays(NamedTuple):
    """A copula as a kernel takes it."""

    params: Array
    rotation: Array
    swapped: Array

    def of(self, family: Family) -> Rotated:
        return rotate(family, tuple(self.params), self.rotation).swapped(self.swapped)


@kernel(static=1, fuse=True)
def _log_parts(family: Family, copula: _Arrays, odds: Float[Array, "3 rows"]) -> Array:
    """The odds are those of two cuts, and then of v."""
    points = unit_of_odds(odds)
    cuts = Unit(*(field[:2] for field in points))
    v = Unit(*(field[2] for field in points))
    return jnp.stack(copula.of(family).log_parts(cuts, v))


def _u_and_v(odds: Float[Array, "2 rows"]) -> tuple[Unit, Unit]:
    u, v = (Unit(*fields) for fields in zip(*unit_of_odds(odds), strict=True))
    return u, v


@kernel(static=1, fuse=True)
def _log_density(family: Family, copula: _Arrays, odds: Float[Array, "2 rows"]) -> Array:
    return copula.of(family).logpdf(*_u_and_v(odds))


@kernel(static=1, fuse=True)
def _cdf(family: Family, copula: _Arrays, odds: Float[Array, "2 rows"]) -> Array:
    return copula.of(family).cdf(*_u_and_v(odds))


class Direction(NamedTuple):
    """An edge's copula as the law of one variable, the target, given the other."""

    copula: Copula
    swapped: bool  # whether the target is the copula's V

    def conditional(self, target: Intervals, given: Intervals) -> Intervals:
        """The place of each row of the target within its law given that row's other value."""
        if not self.copula.params.size:
            return target
        found = Intervals(*np.zeros((3, len(target.width))))
        wide = given.width > 0
        for rows, method in ((~wide, self._given_points), (wide, self._given_intervals)):
            if rows.any():
                put(found, rows, method(target.take(rows), given.take(rows)))
        # A share that was 0 stays so, and no other becomes so.
        shares = (
            np.where(before > 0, np.maximum(after, _LEAST_SHARE), 0)
            for before, after in zip(target, found, strict=True)
        )
        return without_slivers(Intervals(*shares))

    def log_ratios(self, target: Intervals, given: Intervals) -> Floats:
        """The log of the factor by which the condition changes the probability of each target interval."""
        logs = np.empty(len(target.width))
        wide = given.width > 0
        if (~wide).any():
            logs[~wide] = self._log_shares(target.take(~wide), given.take(~wide)).width
        if wide.any():
            logs[wide] = self._log_rectangles(target.take(wide), given.take(wide))
        return logs - np.log(target.width)

    def evaluate(self, function: Kernel[Array], *odds: Floats) -> Floats:
        copula = self.copula
        arrays = _Arrays._make([copula.params, np.int32(copula.rotation), np.bool_(self.swapped)])
        bound = partial(function, copula.definition, arrays)
        return np.asarray(blockwise(bound, _BLOCK, np.stack(odds)))

    def _log_shares(self, target: Intervals, given: Intervals) -> Intervals:
        """The logs of the conditional shares, given points. The width of a point means nothing."""
        cut_odds, part = cuts_of(target)
        below, between, above = self.evaluate(_log_parts, *cut_odds.T, given.middle_odds)
        width = np.where(part == BELOW, below, np.where(part == ABOVE, above, between))
        return Intervals(below, width, above)

    def _given_points(self, target: Intervals, given: Intervals) -> Intervals:
        return Intervals(*map(np.exp, self._log_shares(target, given)))

    def _given_intervals(self, target: Intervals, given: Intervals) -> Intervals:
        masses = self._masses(target, given)
        needed = np.where(target.width > 0, masses.width, np.minimum(masses.below, masses.above))
        shares = Intervals(*(mass / given.width for mass in masses))
        cancelled = ~(needed > _LEAST_DIFFERENCE)
        for share, part in zip(shares, target.with_neighbours(), strict=True):
            rows = cancelled & (part.width > 0)
            share[rows] = np.exp(self._log_integrals(part.take(rows), given.take(rows)))
        return shares

    def _log_rectangles(self, target: Intervals, given: Intervals) -> Floats:
        mass = self._masses(target, given).width
        cancelled = ~(mass > _LEAST_DIFFERENCE)
        logs = np.log(np.where(cancelled, 1, mass) / given.width)
        logs[cancelled] = self._log_integrals(target.take(cancelled), given.take(cancelled))
        return logs

    def _masses(self, target: Intervals, given: Intervals) -> Intervals:
        """The probabilities that the other variable is in its interval, and the target in each part."""
        # Each array of corners is (ends of the target, ends of the other, rows).
        u, u_odds = (np.broadcast_to(x[:, None], (2, *x.shape)) for x in _ends(target))
        v, v_odds = (np.broadcast_to(x[None], u.shape) for x in _ends(given))
        inside = _inner_ends(target)[:, None] & _inner_ends(given)[None]
        # On an edge of the square every copula is u v. A point needs only one of its ends.
        corners = u * v
        is_point = target.width == 0
        inside[1] &= ~is_point
        if inside.any():
            corners[inside] = self.evaluate(_cdf, u_odds[inside], v_odds[inside])
        lower, upper = corners[:, 1] - corners[:, 0]
        upper = np.where(is_point, lower, upper)
        return Intervals(lower, upper - lower, given.width - upper)

    def _log_integrals(self, target: Intervals, given: Intervals) -> Floats:
        """log P(target | given) for two intervals, accurate however small it is."""
        family = self.copula.definition
        rotation = self.copula.rotation
        logs = np.empty(len(target.width))
        for start in range(0, len(logs), _ROWS_INTEGRATED):
            rows = np.arange(start, min(start + _ROWS_INTEGRATED, len(logs)))
            own = target.take(rows), given.take(rows)
            u, v = own[::-1] if self.swapped else own
            cells = Cells(rows - start, rows - start, np.ones(len(rows)), np.array([len(rows)]))
            x, y = (Axis.of(own.middle_odds, np.ones(len(rows), bool), own) for own in (u, v))
            tables = SampleTables(Observed(cells, x, y), sizes_for(1))
            u_given_v = log_cells_of(tables, family, rotation, self.copula.params[None])
            logs[rows] = u_given_v + np.log(v.width) - np.log(given.width[rows])
        return logs


def _ends(places: Intervals) -> tuple[Floats, Floats]:
    """The lower and the upper end of each place, and their odds: each (2, rows)."""
    upper = np.where(places.above == 0, 1, places.below + places.width)
    return np.stack([places.below, upper]), places.end_odds.T


def _inner_ends(places: Intervals) -> np.ndarray:
    return np.stack([places.below > 0, places.above > 0])


def log_terms(copula: Copula, pair: PlacePair) -> Floats:
    """What each row adds to the edge's log-likelihood, relative to independence."""
    u, v = pair
    logs = np.zeros(len(u.width))
    if not copula.params.size:
        return logs
    forward = Direction(copula, swapped=False)
    if (rows := u.width > 0).any():
        logs[rows] = forward.log_ratios(u.take(rows), v.take(rows))
    if (rows := (u.width == 0) & (v.width > 0)).any():
        logs[rows] = Direction(copula, swapped=True).log_ratios(v.take(rows), u.take(rows))
    if (rows := (u.width == 0) & (v.width == 0)).any():
        logs[rows] = forward.evaluate(_log_density, u.middle_odds[rows], v.middle_odds[rows])
    return logs
