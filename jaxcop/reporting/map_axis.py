"""Lay the values of a parameter along an axis of a map: evenly, or by their logarithms."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from jaxcop.numerics.types import Floats
from jaxcop.reporting.style import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_LEAST_TICKS = 4
_MOST_TICKS = 8
# Sums of steps that should be equal, such as 0.1 + 0.2 and 0.3, agree to this many digits.
_DIGITS = 12


def positions(values: pd.Series) -> Floats:
    """Where each value lies on its axis. Texts stand at 0, 1, ... in the order of the alphabet."""
    if pd.api.types.is_numeric_dtype(values):
        mantissas, exponents = np.frexp(values.to_numpy(float))
        return np.ldexp(mantissas.round(_DIGITS), exponents)
    return pd.factorize(values, sort=True)[0].astype(float)


def scale_axis(ax: "Axes", side: Literal["x", "y"], values: pd.Series) -> None:
    """Give one axis of a panel the scale and the ticks that suit these values."""
    axis, set_scale = (ax.xaxis, ax.set_xscale) if side == "x" else (ax.yaxis, ax.set_yscale)
    distinct = np.unique(positions(values))
    if not pd.api.types.is_numeric_dtype(values):
        axis.set_ticks(distinct, [literal(text) for text in pd.factorize(values, sort=True)[1]])
    elif len(distinct) < 3:
        axis.set_ticks(distinct)
    elif _is_geometric(distinct):
        if distinct[0] > 0:
            set_scale("log")
        else:
            # Slopes are often negative. The linear part of this scale ends short of every cell.
            set_scale("symlog", linthresh=distinct[-1] ** 2 / -distinct[0])
        ticks = _geometric_ticks(distinct)
        axis.set_ticks(ticks, [f"{tick:.4g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
        axis.set_ticks([], minor=True)


def cell_edges(axis: "Axis", centres: Floats) -> Floats:
    """The edges of cells that meet halfway between increasing centres, on the scale of the axis."""
    scale = axis.get_transform()
    scaled = scale.transform(centres)
    middles = (scaled[:-1] + scaled[1:]) / 2
    edges = np.r_[2 * scaled[0] - middles[0], middles, 2 * scaled[-1] - middles[-1]]
    return scale.inverted().transform(edges)


def _is_geometric(distinct: Floats) -> bool:
    """Whether increasing values are spread far more evenly in their logarithms, as 1, 2, 5, 10 are."""
    if distinct[0] * distinct[-1] <= 0:
        return False
    # The allowance keeps rounding from deciding for values that are even on both scales.
    return _unevenness(np.log(np.abs(distinct))) + 1e-6 < _unevenness(distinct) / 2


def _unevenness(ordered: Floats) -> float:
    """How far a value lies from its place in an even grid, at most, as a share of the range."""
    shares = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return float(np.abs(shares - np.linspace(0, 1, len(ordered))).max())


def _geometric_ticks(distinct: Floats) -> Floats:
    """The values themselves if they are few, and else the roundest numbers among them."""
    if len(distinct) <= _MOST_TICKS:
        return distinct
    least, most = np.sort(np.abs(distinct[[0, -1]]))
    decades = 10 ** np.arange(np.floor(np.log10(least)), np.log10(most) + 1)
    for multiples in ([1], [1, 3], [1, 2, 5], [1, 1.5, 2, 3, 5, 7]):
        ticks = np.outer(decades, multiples).ravel()
        ticks = ticks[(ticks >= least) & (ticks <= most)]
        if len(ticks) >= _LEAST_TICKS:
            return np.sign(distinct[0]) * ticks[:: math.ceil(len(ticks) / _MOST_TICKS)]
    return distinct[:: math.ceil(len(distinct) / _LEAST_TICKS)]
