"""Take the fits of separated samples the rest of the way to their bound.

The likelihood flattens out on its way to a corner of the box, so the solver stops short.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from jaxcop.copulas.families.base import Family
from jaxcop.engine.fits import Candidates
from jaxcop.engine.refinement import Found, descended
from jaxcop.engine.samples.rectangles import TOP_LEVEL
from jaxcop.engine.samples.tables import SampleTables
from jaxcop.numerics.status import Status

# Rectangles reach their limit to rounding long before a bound. A bound within this is as good.
_SLACK = 1e-9
_UNSOUND = Status.NOT_FINITE, Status.UNDERFLOW


def at_corners(tables: SampleTables, found: Mapping[Family, Found]) -> dict[Family, Found]:
    """The fits, each moved to a corner of its box where its sample is suspect and that is as good."""
    fits = dict(found)
    separated = tables.cells.separated()
    suspect = separated | tables.cells.meets_a_diagonal()
    if not suspect.any():
        return fits
    starts = {family: _corners(family, own) for family, own in fits.items() if family.parameters}
    wanted = {
        family: np.broadcast_to(suspect[own.problem, None], own.value.shape)
        for family, own in starts.items()
    }
    # At a bound the integrand of a rectangle is all but a step.
    rule = tables.at_level(TOP_LEVEL - 1, suspect)
    for family, corners in descended(tables, rule, starts, wanted, rounds=1).items():
        best = fits[family]
        slack = _SLACK * tables.has_rectangles[best.problem]
        at_bound = separated[best.problem]
        for slot in range(corners.value.shape[1]):
            there = corners.in_slot(slot)
            better = (there.value <= best.value + slack) & ~np.isin(there.status, _UNSOUND)
            better &= suspect[best.problem]
            best = best._replace(params=there.params, value=there.value).where(better, best)
            at_bound = at_bound | better
        at_bound &= ~np.isin(best.status, _UNSOUND)
        fits[family] = best._replace(status=np.where(at_bound, Status.AT_BOUND, best.status))
    return fits


def _corners(family: Family, fits: Found) -> Found:
    corners = np.array(list(itertools.product(*(own.box for own in family.parameters))), float)
    candidates = Candidates(fits.problem, 90 * fits.turn)
    return Found.at(candidates, np.tile(corners, (len(fits.problem), 1, 1)))
