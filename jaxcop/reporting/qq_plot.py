"""Conditional Q-Q plots: observed against fitted quantiles, within each category."""

import itertools
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from jaxcop.copulas.place import middle_of
from jaxcop.copulas.scores import scores_at
from jaxcop.data.columns.spelling import Level
from jaxcop.pairs.diagnostics.conditional import ConditionalQQ, spread_positions
from jaxcop.pairs.margin import Margin
from jaxcop.reporting.style import (
    COLOURS,
    GREY,
    MARKERS,
    AxesLike,
    literal,
    panels,
    tidy,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A larger category is thinned to this many points.
_MOST_POINTS = 1000
_MOST_NAMED = 10
# Beyond either of these, a few large values would squeeze the rest into a corner.
_MOST_SKEWNESS = 1
_MOST_KURTOSIS = 9
_QUANTILES = ("observed", "fitted", "lower", "upper")

Scale: TypeAlias = Literal["data", "normal", "auto"]


def plot_qq(
    *tables: ConditionalQQ, scale: Scale = "data", axes: "AxesLike | None" = None
) -> "list[Axes]":
    """Draw conditional Q-Q plots: a panel for each category, with the points of every table.

    Points near the diagonal mean that the copula predicts the spread of y in that category.

    Args:
        *tables: Results of `conditional_qq`, or `adequacy(...).qq`, which also brings a band. They
            must have the same levels. The one with a band, or else the first, is drawn on top.
        scale: "data", or "normal" for the normal scores of y. "auto" takes those if y is skewed.
        axes: Where to draw, with a panel for each category. By default a new figure is made.

    Returns:
        The axes of each category.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> len(jc.plot_qq(jc.fit(x, y, "gaussian").qq()))
        3
    """
    if not tables or not all(isinstance(table, ConditionalQQ) for table in tables):
        raise ValueError("plot_qq takes results of conditional_qq, or adequacy(...).qq")
    if scale not in get_args(Scale):
        raise ValueError(f"scale must be 'data', 'normal' or 'auto', not {scale!r}")
    in_scores = scale == "normal" or (scale == "auto" and is_skewed(tables[0].margin))
    split_tables = [_split_by_level(table, in_scores) for table in tables]
    levels = list(split_tables[0])
    if any(list(split) != levels for split in split_tables):
        raise ValueError("the tables must have the same levels")

    labels = [table.label for table in tables]
    x_name = literal(tables[-1].x_name, 20)
    y_name = literal(tables[-1].y_name, 24)
    drawn = panels(len(levels), axes, (3.1, 3.2))
    for ax, level in zip(drawn, levels, strict=True):
        series = [split[level] for split in split_tables]
        _draw_panel(ax, series, labels)
        ax.set_title(f"{x_name} = {literal(level, 20)}\nn = {len(series[0]):,}", fontsize="medium")
        if in_scores:
            tidy(ax, xlabel="fitted normal score", ylabel=f"normal score of {y_name}")
        else:
            tidy(ax, xlabel="fitted quantile", ylabel=f"observed {y_name}")
            _name_levels(ax, tables[-1].y_levels)
    # The first panel may have no point outside the band.
    entries = {
        name: handle
        for ax in drawn
        for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    legend = drawn[0].legend(
        entries.values(),
        entries,
        frameon=False,
        fontsize="small",
        loc="upper left",
        handletextpad=0.3,
    )
    for handle in legend.legend_handles:
        if handle is not None and hasattr(handle, "set_sizes"):
            handle.set_sizes([16])
    return drawn


def _name_levels(ax: "Axes", levels: dict[float, Level]) -> None:
    """Label both axes with the levels of an ordinal y, if they are few enough."""
    low, high = ax.get_xlim()
    shown = {number: level for number, level in levels.items() if low <= number <= high}
    if 0 < len(shown) <= _MOST_NAMED:
        names = [literal(level, 10) for level in shown.values()]
        ax.set_xticks(list(shown), names, rotation=0 if len("".join(names)) < 24 else 90)
        ax.set_yticks(list(shown), names)


def is_skewed(y: Margin) -> bool:
    """Whether a continuous variable has such long tails that its own scale would hide the fit."""
    # Scaled first, so that no power overflows.
    values = y.values / np.abs(y.values).max()
    centred = values - np.average(values, weights=y.weight)
    variance, third, fourth = (np.average(centred**power, weights=y.weight) for power in (2, 3, 4))
    long_tails = (
        abs(third) > _MOST_SKEWNESS * variance**1.5 or fourth > _MOST_KURTOSIS * variance**2
    )
    return bool(long_tails) and not y.levels


def _split_by_level(table: ConditionalQQ, in_scores: bool) -> dict[object, pd.DataFrame]:
    frame = table.to_frame()
    if "lower" in frame:
        frame["outside"] = ~frame["observed"].between(frame["lower"], frame["upper"])
    if in_scores:
        for name in frame.columns.intersection(_QUANTILES):
            places = table.margin.place(frame[name].to_numpy())
            frame[name] = scores_at(middle_of(places))
    return dict(list(frame.groupby("level", sort=False)))


def _draw_panel(ax: "Axes", series: list[pd.DataFrame], labels: list[str]) -> None:
    """Draw one category. `series` holds its rows from each table."""
    styles = itertools.cycle(zip(COLOURS, MARKERS, strict=True))
    judged = next((rows for rows in series if "lower" in rows), series[0])
    bands = sum("lower" in rows for rows in series)
    for rows, label in zip(series, labels, strict=True):
        colour, marker = next(styles)
        shown = rows.iloc[spread_positions(len(rows), _MOST_POINTS)]
        if "lower" in shown:
            _draw_band(ax, shown, colour, f"95% band of {label}" if bands > 1 else "95% band")
        # Rows that coincide, as tied ones do, make one larger point.
        points = shown.groupby(["fitted", "observed"]).size().reset_index(name="rows")
        ax.scatter(
            points["fitted"],
            points["observed"],
            s=(9 if len(shown) > 20 else 24) * np.sqrt(points["rows"]),
            color=colour,
            marker=marker,
            alpha=0.8,
            linewidths=0,
            label=label,
            zorder=3 if rows is judged else 2,
        )
        if "lower" in shown:
            _mark_outside(ax, shown)
    _draw_diagonal(ax, series)


def _draw_band(ax: "Axes", rows: pd.DataFrame, colour: str, label: str) -> None:
    # Rows that share a fitted quantile each have their own band. The shading holds them all.
    limits = rows.groupby("fitted").agg({"lower": "min", "upper": "max"})
    band = (limits.index, limits["lower"], limits["upper"])
    if len(limits) > 1:
        ax.fill_between(*band, color=colour, alpha=0.18, linewidth=0, label=label)
    else:
        # The band of a single point has no width to fill.
        ax.vlines(*band, color=colour, alpha=0.18, linewidth=8, label=label)


def _mark_outside(ax: "Axes", rows: pd.DataFrame) -> None:
    """Ring the points that leave their band, which the shading alone does not always show."""
    points = rows.groupby(["fitted", "observed"])["outside"].agg(["any", "size"]).reset_index()
    points = points[points["any"]]
    if len(points):
        ax.scatter(
            points["fitted"],
            points["observed"],
            s=26 * np.sqrt(points["size"]) + (0 if len(rows) > 20 else 30),
            facecolors="none",
            edgecolors="black",
            linewidths=0.6,
            label="outside it",
            zorder=2.5,
        )


def _draw_diagonal(ax: "Axes", series: list[pd.DataFrame]) -> None:
    """Draw the line of a perfect fit, and give both axes its limits."""
    # The points set the limits: at its ends a band may run to the extremes of the whole sample.
    points = np.concatenate([rows[["fitted", "observed"]] for rows in series])
    spread = np.ptp(points) or np.ptp(ax.get_ylim())
    low = points.min() - 0.12 * spread
    high = points.max() + 0.12 * spread
    ax.plot([low, high], [low, high], color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlim=(low, high), ylim=(low, high))
    ax.locator_params(nbins=4)
