"""Conditional Q-Q plots: observed against fitted quantiles, within each category."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcop.diagnostics.conditional import ConditionalQQ, spread_positions
from jaxcop.fitting.columns.spelling import Level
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


def plot_qq(*tables: ConditionalQQ, axes: "AxesLike | None" = None) -> "list[Axes]":
    """Draw a panel for each category, with the points of every table, and return the axes.

    Args:
        tables: Results of `conditional_qq`, or `adequacy(...).qq`, which also brings a band. They
            must have the same levels.
        axes: Where to draw, with a panel for each category. By default a new figure is made.
    """
    if not tables or not all(isinstance(table, ConditionalQQ) for table in tables):
        raise ValueError("plot_qq takes results of conditional_qq, or adequacy(...).qq")
    split_tables = [_split_by_level(table) for table in tables]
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
        tidy(ax, xlabel="fitted quantile", ylabel=f"observed {y_name}")
        _name_levels(ax, tables[-1].y_levels)
    legend = drawn[0].legend(frameon=False, fontsize="small", loc="upper left", handletextpad=0.3)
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


def _split_by_level(table: ConditionalQQ) -> dict[object, pd.DataFrame]:
    return dict(list(table.to_frame().groupby("level", sort=False)))


def _draw_panel(ax: "Axes", series: list[pd.DataFrame], labels: list[str]) -> None:
    """Draw one category. `series` holds its rows from each table."""
    styles = itertools.cycle(zip(COLOURS, MARKERS, strict=True))
    for rows, label in zip(series, labels, strict=True):
        colour, marker = next(styles)
        shown = rows.iloc[spread_positions(len(rows), _MOST_POINTS)]
        if "lower" in shown:
            _draw_band(ax, shown, colour)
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
        )
    _draw_diagonal(ax, series)


def _draw_band(ax: "Axes", rows: pd.DataFrame, colour: str) -> None:
    # Rows that share a fitted quantile each have their own band. The shading holds them all.
    limits = rows.groupby("fitted").agg({"lower": "min", "upper": "max"})
    band = (limits.index, limits["lower"], limits["upper"])
    if len(limits) > 1:
        ax.fill_between(*band, color=colour, alpha=0.18, linewidth=0, label="95% band")
    else:
        # The band of a single point has no width to fill.
        ax.vlines(*band, color=colour, alpha=0.18, linewidth=8, label="95% band")
    outside = rows[~rows["observed"].between(rows["lower"], rows["upper"])]
    if len(limits) < len(rows):
        # So the shading alone cannot show which rows leave their own.
        x, y = outside[["fitted", "observed"]].drop_duplicates().to_numpy().T
        ax.scatter(x, y, s=130, facecolors="none", edgecolors="black", label="outside it")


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
