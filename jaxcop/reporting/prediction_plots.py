"""Pictures of a vine's predictions: the effects of its predictors, and its calibration."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcop.numerics.types import Floats
from jaxcop.pairs.margin import Margin
from jaxcop.reporting.style import (
    BLUE,
    GREY,
    LIGHT_GREY,
    VERMILION,
    AxesLike,
    distinct_colours,
    literal,
    panels,
    tidy,
)
from jaxcop.vines.effects import QUANTILES, Effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS = 8
_MOST_TICKS = 15
# The characters that fit side by side under a panel.
_TICK_ROOM = 32
_BINS = 10


def draw_effects(
    effects: Sequence[Effect], response: Margin, axes: "AxesLike | None"
) -> "list[Axes]":
    """Draw a panel for each predictor, all on one scale."""
    name = literal(response.name, 24)
    if response.levels:
        commonest = np.argsort(-response.weight, kind="stable")[:_MOST_LEVELS]
        # Of two levels, the first has the mirror image of the second's curve.
        shown = np.sort(commonest)[len(response.levels) == 2 :]
        labels = [literal(response.levels[level], 20) for level in shown]
        colours = distinct_colours(len(shown))
        unit, title = 1.0, f"change in the probability of {name}"
    else:
        shown = np.arange(len(QUANTILES))
        labels = [f"{q:.0%} quantile" for q in QUANTILES]
        colours = [BLUE, "black", VERMILION]
        unit, title = response.day, f"change in {name}"
        title += ", in days" * (response.notation.time_unit is not None)

    drawn = panels(len(effects), axes, (3.4, 3.2))
    for effect, ax in zip(effects, drawn, strict=True):
        if ax is not drawn[0]:
            ax.sharey(drawn[0])
        ax.axhline(0, color=LIGHT_GREY, linewidth=0.8)
        x = _positions(ax, effect)
        style = "o" if effect.margin.nominal else "o-" if effect.margin.levels else "-"
        for curve, label, colour in zip(shown, labels, colours, strict=True):
            ax.plot(x, effect.changes[:, curve] / unit, style, color=colour, label=label, ms=4)
        tidy(ax, xlabel=literal(effect.margin.name))
    drawn[0].set_ylabel(title)
    # The last predictor usually leaves the most room. Given outright, a label may begin with an underscore.
    drawn[-1].legend(drawn[-1].lines[-len(labels) :], labels, fontsize="small")
    return drawn


def _positions(ax: "Axes", effect: Effect) -> np.ndarray:
    """Where the knots lie along the axis, which gets the names of any levels."""
    margin = effect.margin
    if not margin.levels:
        written = margin.written(effect.knots)
        if written.dtype.kind == "M":
            ax.tick_params(axis="x", labelrotation=40)
        else:
            ax.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
        return effect.knots / margin.day if written.dtype.kind == "m" else written
    x = np.arange(len(margin.levels)) if margin.nominal else effect.knots
    every = -(-len(x) // _MOST_TICKS)
    names = [literal(level, 14) for level in margin.levels[::every]]
    crowded = len(names) * (1 + max(map(len, names))) > _TICK_ROOM
    ax.set_xticks(x[::every], names, rotation=40 * crowded, ha="right" if crowded else "center")
    ax.margins(x=0.12)
    return x


def draw_calibration(forecasts: Floats, outcomes: Floats, worth: Floats, event: str) -> "Axes":
    """How often events happened, by the probability that they were given. Each counts as `worth` of them."""
    (ax,) = panels(1, None, (4.6, 4.4))
    number = np.minimum(forecasts * _BINS, _BINS - 1).astype(int)
    counts = np.bincount(number, worth)
    held = counts > 0
    said, happened = (
        np.bincount(number, worth * own)[held] / counts[held] for own in (forecasts, outcomes)
    )
    error = 1.96 * np.sqrt(said * (1 - said) / counts[held])
    ax.vlines(said, np.maximum(said - error, 0), np.minimum(said + error, 1), LIGHT_GREY, lw=5)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    ax.plot(said, happened, "o", color=BLUE)
    tidy(ax, title=literal(event, 50), xlabel="predicted probability", ylabel="share that happened")
    return ax
