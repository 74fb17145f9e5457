"""The cells of pseudo-observations, whose places in (0, 1) the user gives."""

from typing import NamedTuple

import numpy as np

from jaxcop.fitting.cells import Axis, Cells, Intervals, Observed
from jaxcop.fitting.columns.values import BadPair
from jaxcop.fitting.pair import UsableRows
from jaxcop.fitting.samples import scaled_weights
from jaxcop.numerics.types import Flags, Floats, Integers

# An interval is a sliver if it is this narrow beside its distance from 0 and 1. The difference of
# h at its ends would cancel, and the density at its middle is the more accurate.
_SLIVER = 1e-6


class _Placed(NamedTuple):
    """One variable of the rows."""

    axis: Axis
    value: Integers  # of each row
    log_sliver: Floats  # for each row, the log width of an interval that the axis has as a point


def check_places(name: str, lower: Floats, upper: Floats) -> None:
    faults = {
        f"{name} must lie between 0 and 1": (upper < 0) | (upper > 1),
        f"{name}_lower must lie between 0 and {name}": (lower < 0) | (lower > upper),
        f"{name} must lie strictly between 0 and 1 where it is a point": (lower == upper)
        & ((upper == 0) | (upper == 1)),
    }
    for rule, wrong in faults.items():
        if wrong.any():
            i = wrong.argmax()
            found = f"{upper[i]:g}" if lower[i] == upper[i] else f"{lower[i]:g} to {upper[i]:g}"
            raise BadPair("bad_uniforms", f"{rule}, but position {i} has {found}")


def are_wide(intervals: Intervals) -> Flags:
    """Which intervals are neither points nor slivers."""
    return intervals.width > _SLIVER * np.minimum(intervals.below, intervals.above)


def _placed(name: str, lower: Floats, upper: Floats) -> _Placed:
    # NumPy sorts complex numbers by their real and then their imaginary parts.
    ends, value = np.unique(lower + 1j * upper, return_inverse=True)
    if len(ends) == 1:
        raise BadPair("constant_uniforms", f"{name} is constant: every value is {upper[0]:g}")
    intervals = Intervals(ends.real, ends.imag - ends.real, 1 - ends.imag)
    wide = are_wide(intervals)
    log_sliver = np.log(np.where(wide | (intervals.width == 0), 1, intervals.width))
    axis = Axis.of(intervals.middle_odds, wide, intervals.take(wide))
    return _Placed(axis, value, log_sliver[value])


def observed_uniforms(rows: UsableRows) -> tuple[Observed, float]:
    """The cells of rows of u_lower, u, v_lower and v, and what the slivers add to the log-likelihood."""
    u_lower, u_upper, v_lower, v_upper = rows.columns
    u = _placed("u", u_lower, u_upper)
    v = _placed("v", v_lower, v_upper)
    sizes = np.array([len(u_upper)])
    weight = scaled_weights(rows.weights, rows.sampling_weights, sizes)
    square = None if rows.sampling_weights is None else weight**2 / rows.weights
    cells = Cells(u.value, v.value, weight, sizes, square).take(np.lexsort((v.value, u.value)))
    return Observed(cells.merged(), u.axis, v.axis, given=True), float(weight @ u.log_sliver)
