"""Where over its predictors a model's divergence from a vine arises."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.numerics.types import Floats
from jaxcop.reporting.style import GREY, VERMILION, AxesLike, literal, panels, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 80
# A continuous predictor is shown between these quantiles, widened to hold all but as much of the loss.
_TAIL = 0.005
_MOST_QUARTILE_RANGES = 3
_LEAST_LOSS = 1e-7
# Nodes are smoothed over this share of that range, which is about their spacing on the coarsest rule.
_BANDWIDTH = 0.035


class _Axis(NamedTuple):
    """The points at which a predictor is shown, and how much of each node goes to each."""

    name: str
    points: Floats
    spread: Floats  # (points, nodes)
    ordinal: bool


def _axis(table: pd.DataFrame, name: str) -> _Axis:
    values = table.index.get_level_values(name).to_numpy()
    if values.dtype.kind == "i":
        levels = np.arange(values.max() + 1)
        return _Axis(literal(name), 1.0 * levels, 1.0 * (levels[:, None] == values), ordinal=True)
    order = np.argsort(values)
    up_to = np.cumsum(table[["weight", "kl"]].to_numpy()[order] + 1e-300, axis=0)
    shares = [_TAIL, 0.25, 0.75, 1 - _TAIL]
    mass, loss = (np.interp(shares, own / own[-1], values[order]) for own in up_to.T)
    # A heavy tail would squeeze all else into a line.
    reach = _MOST_QUARTILE_RANGES * (mass[2] - mass[1])
    low, high = np.clip(
        [min(mass[0], loss[0]), max(mass[3], loss[3])], mass[1] - reach, mass[2] + reach
    )
    points = np.linspace(low, high, _POINTS)
    width = _BANDWIDTH * np.ptp(points)
    spread = np.exp(-(((points[:, None] - values) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    return _Axis(literal(name), points, spread, ordinal=False)


def draw_losses(
    table: pd.DataFrame, kl: float, error: float, axes: "AxesLike | None" = None
) -> "list[Axes]":
    """`table` is that of `VineProjection.misfit`."""
    shown = [_axis(table, str(name)) for name in table.index.names]
    drawn = panels(len(shown) + (len(shown) > 1), axes, (3.9, 3.5), most_across=3)
    weight = table["weight"].to_numpy()
    # Rounding has a pattern too, which must not pass for a loss.
    visible = kl > max(error, _LEAST_LOSS)
    share = table["kl"].to_numpy() / table["kl"].sum() if visible else 0 * weight
    for ax, axis in zip(drawn, shown, strict=False):
        _draw_shares(ax, axis, axis.spread @ weight, axis.spread @ share)
    drawn[0].set_title(
        f"Where KL = {kl:.2g} arises" if visible else f"KL = {kl:.2g} is within its error"
    )
    drawn[0].set_ylim(top=1.12 * drawn[0].get_ylim()[1])
    drawn[0].legend(fontsize="small", frameon=False, loc="upper center", ncols=2)
    if len(shown) > 1:

        def unevenness(axis: _Axis) -> float:
            mass = axis.spread @ weight
            return float(np.abs(axis.spread @ share - mass).sum() / mass.sum())

        across, up = sorted(sorted(shown, key=unevenness)[-2:], key=lambda axis: axis.ordinal)
        _draw_map(drawn[-1], across, up, (up.spread * share) @ across.spread.T)
    return drawn


def _draw_shares(ax: "Axes", axis: _Axis, mass: Floats, loss: Floats) -> None:
    if axis.ordinal:
        ax.bar(axis.points, loss, color=VERMILION, alpha=0.7, label="the loss")
        ax.bar(axis.points, mass, fill=False, edgecolor=GREY, label="the population")
        ax.locator_params(axis="x", integer=True)
    else:
        ax.fill_between(axis.points, loss, color=VERMILION, alpha=0.7, lw=0, label="the loss")
        ax.plot(axis.points, mass, color=GREY, label="the population")
        ax.locator_params(axis="x", nbins=5)
    tidy(ax, xlabel=axis.name, ylabel="share" if axis.ordinal else "share per unit")


def _draw_map(ax: "Axes", across: _Axis, up: _Axis, loss: Floats) -> None:
    mesh = ax.pcolormesh(across.points, up.points, loss, cmap="Oranges", vmin=0, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="density of the loss")
    ax.locator_params(nbins=5)
    for side, axis in {"x": across, "y": up}.items():
        if axis.ordinal:
            ax.set(**{f"{side}ticks": axis.points[:: -(-len(axis.points) // 12)]})
    tidy(ax, xlabel=across.name, ylabel=up.name)
