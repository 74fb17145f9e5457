"""The probability or the density of new values in a margin.

Ranks have no density that could score a new value: it would be rough within the data, and 0 beyond
them. So all but the piles of values get a smooth law, whose logit is linear between a few
knots, and has the tails of a power.
"""

from typing import NamedTuple

import numpy as np

from jaxcop.numerics.types import Flags, Floats
from jaxcop.pairs.margin import Margin

# A density is taken over this range of logits, or over this share of a law's interquartile range.
_LOGIT_STEP = 2e-4
_LAW_STEP = 1e-6
_TAIL_INDEX = 4
_LARGE_SHARE = 0.1
_KNOTS_PER_CUBE_ROOT = 1.5


class Ranges(NamedTuple):
    """A range of (0, 1) for each value, between two logits. They are NaN for a number that is no level."""

    low: Floats
    high: Floats
    log_length: Floats  # on the scale of the values, or in days; 0 for one that has a probability of its own


def ranges_of(margin: Margin, values: Floats) -> Ranges:
    if margin.law is not None:
        step = _LAW_STEP * np.ptp(margin.quantile(np.array([0.25, 0.75])))
        step = np.maximum(step, 4 * np.spacing(np.abs(values)))
        low, high = values - step, values + step
        return Ranges(
            margin.cdf_logit(low), margin.cdf_logit(high), np.log((high - low) / margin.day)
        )

    has_mass = _has_mass(margin)
    atoms = margin.values[has_mass]
    shares = (margin.weight / margin.weight.sum())[has_mass]
    is_atom = np.isin(values, atoms)
    if margin.levels:
        smooth_share = 0.0
        logit = log_slope = np.where(is_atom, 0, np.nan)
    else:
        # Even if every fitted value is an interval, the next may be a new one.
        smooth_share = max(1 - shares.sum(), 1 / (margin.rows.sum() + 1))
        shares = shares * (1 - smooth_share) / (shares.sum() or 1)
        logit, log_slope = _smooth_logit(margin, values)
    up_to = np.append(0, np.cumsum(shares))
    onward = np.append(np.cumsum(shares[::-1])[::-1], 0)

    def end(passed: np.ndarray, at: Floats) -> Floats:
        """The logit of the point beyond so many atoms, and at this logit of the smooth law."""
        below = up_to[passed] + smooth_share / (1 + np.exp(-at))
        above = onward[passed] + smooth_share / (1 + np.exp(at))
        with np.errstate(divide="ignore"):
            return np.log(below) - np.log(above)

    before = np.searchsorted(atoms, values)
    half = np.where(is_atom, 0, _LOGIT_STEP / 2)
    log_length = np.where(is_atom, 0, np.log(_LOGIT_STEP / margin.day) - log_slope)
    return Ranges(end(before, logit - half), end(before + is_atom, logit + half), log_length)


def _has_mass(margin: Margin) -> Flags:
    """A level, or a heavy tie that rounding does not explain: one at an end of the range, or a large one."""
    stands_out = margin.weight >= _LARGE_SHARE * margin.weight.sum()
    stands_out[[0, -1]] = True
    return margin.is_interval & (stands_out | bool(margin.levels))


def _smooth_logit(margin: Margin, values: Floats) -> tuple[Floats, Floats]:
    """That of the smooth law's CDF, and the log of its slope."""
    points = ~_has_mass(margin)
    if points.sum() < 2:
        points = np.ones_like(points)
    weight = margin.weight[points]
    middles = (np.cumsum(weight) - weight / 2) / weight.sum()
    count = round(_KNOTS_PER_CUBE_ROOT * margin.rows[points].sum() ** (1 / 3))
    # They crowd toward the ends, where the logit bends most.
    wanted = (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2
    chosen = np.unique(np.searchsorted(middles, wanted).clip(0, len(middles) - 1))
    knots = margin.values[points][chosen]
    logits = np.log(middles[chosen] / (1 - middles[chosen]))

    piece = np.clip(np.searchsorted(knots, values) - 1, 0, len(knots) - 2)
    slope = (np.diff(logits) / np.diff(knots))[piece]
    beyond = values - np.clip(values, knots[0], knots[-1])
    stretch = np.log1p(slope * np.abs(beyond) / _TAIL_INDEX)
    logit = np.interp(values, knots, logits) + np.sign(beyond) * _TAIL_INDEX * stretch
    return logit, np.log(slope) - stretch
