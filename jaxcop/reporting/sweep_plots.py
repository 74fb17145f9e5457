"""Pictures of a sweep. They are drawn from its winners: the closest candidate to each model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcop.families.copula import label
from jaxcop.kl.projection import COLUMNS, GOOD, POOR, VERDICTS
from jaxcop.numerics.types import Floats
from jaxcop.reporting.style import (
    BLUE,
    GREY,
    LIGHT_GREY,
    MARKERS,
    ORANGE,
    VERMILION,
    AxesLike,
    distinct_colours,
    panels,
    tidy,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

_VERDICT_COLOURS = dict(zip(VERDICTS, (BLUE, ORANGE, VERMILION), strict=True))
# An exact fit has a KL of 0, which a logarithmic scale cannot show, so less than this is raised.
_LEAST_KL = 1e-6
# A map names each winner that holds this share of its points, or a cell of a grid. The rest are "other".
_VISIBLE_SHARE = 0.003
_MOST_CELLS_VISIBLE = 2500
_LEGEND_ROWS = 20
# The columns of a sweep's winners that are no parameters of the models.
_NO_PARAMETERS = (*COLUMNS, "block", "kind", "candidate")


def plot_sweep(winners: pd.DataFrame, axes: "AxesLike | None" = None) -> "list[Axes]":
    """Show how often each family is closest, and how close it comes.

    Args:
        winners: The table from `winners()` of a sweep or a projection.
        axes: Two panels to draw on. By default a new figure is made.

    Returns:
        The two axes.

    Examples:
        >>> models = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([[0, 1, 2], [0, 2, 3]]))
        >>> axes = jc.plot_sweep(jc.project(models, "gaussian,gumbel").winners())
    """
    wins_ax, kl_ax = panels(2, axes, (5, 4.2))
    _draw_wins(wins_ax, winners)
    _draw_kl_histogram(kl_ax, winners)
    return [wins_ax, kl_ax]


def _candidate_names(winners: pd.DataFrame) -> pd.Series:
    """Name each row's family and rotation, as in gumbel_180."""
    names = list(map(label, winners["family"], winners["rotation"]))
    return pd.Series(names, index=winners.index)


def _draw_wins(ax: "Axes", winners: pd.DataFrame) -> None:
    """Draw a bar for each candidate's share of the models, divided by verdict."""
    counts = pd.crosstab(_candidate_names(winners), winners["verdict"])
    shares = counts.reindex(columns=VERDICTS, fill_value=0) * 100 / len(winners)
    rarest_first = shares.sum(axis=1).sort_values().index
    shares = shares.loc[rarest_first]
    left = np.zeros(len(shares))
    for verdict, colour in _VERDICT_COLOURS.items():
        ax.barh(shares.index, shares[verdict], left=left, color=colour, label=verdict)
        left = left + shares[verdict].to_numpy()
    ax.legend(edgecolor="none", framealpha=0.9, loc="lower right")
    tidy(ax, title="Which family is closest?", xlabel="% of models")


def _draw_kl_histogram(ax: "Axes", winners: pd.DataFrame) -> None:
    kl = winners["kl"].clip(lower=_LEAST_KL)
    edges = _bin_edges(kl.min(), kl.max()).tolist()
    for verdict, colour in _VERDICT_COLOURS.items():
        ax.hist(kl[winners["verdict"] == verdict], edges, color=colour)
    for threshold in (GOOD, POOR):
        ax.axvline(threshold, color=GREY, linestyle="--", linewidth=0.8)
    tidy(
        ax,
        title="Is it close enough?",
        xscale="log",
        xlabel=f"minimum KL (lines at {GOOD} and {POOR})",
        ylabel="models",
    )
    # Over a narrow range they would be labelled too, and overprint.
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def _bin_edges(least: float, most: float) -> Floats:
    """Return edges that are even in the logarithm, and reach a bin beyond `least` and `most`.

    Both thresholds are edges, so that no bin mixes two verdicts.
    """
    step = np.log10(POOR / GOOD) / 4
    # Bins are counted from the threshold GOOD.
    first_bin = (np.log10(least) - np.log10(GOOD)) // step
    last_bin = (np.log10(most) - np.log10(GOOD)) // step
    return GOOD * 10 ** (step * np.arange(first_bin - 1, last_bin + 3))


def plot_map(winners: pd.DataFrame, x: str, y: str, axes: "AxesLike | None" = None) -> "list[Axes]":
    """Map the minimum KL and the closest family over two parameters of a sweep.

    Models at the same point show their median KL and their most frequent winner. A line under
    each title names the other parameters that vary.

    Args:
        winners: The table from `winners()` of a sweep.
        x: The column to lay across, such as "loc_1".
        y: The column to lay upwards.
        axes: Two panels to draw on. By default a new figure is made.

    Returns:
        The two axes.

    Examples:
        >>> loc = [0, {"grid": [1, 2]}, {"grid": [3, 4]}]
        >>> block = {"kind": "mixture", "weights": [0.3, 0.3, 0.4], "loc": loc}
        >>> finished = jc.sweep(jc.Study(families="gaussian", models=[block]), "grid")
        >>> axes = jc.plot_map(finished.winners(), "loc_1", "loc_2")
    """
    for name in (x, y):
        if name not in winners:
            raise ValueError(
                f"there is no parameter {name!r}; the columns are {', '.join(winners.columns)}"
            )
    models = winners.assign(candidate=_candidate_names(winners)).dropna(subset=[x, y])
    if models.empty or x == y:
        raise ValueError(f"{x} and {y} must be two parameters of the same models")
    median_kl = models.groupby([x, y])["kl"].median().clip(lower=_LEAST_KL).reset_index()
    by_frequency = models.value_counts([x, y, "candidate"]).reset_index()
    most_frequent = by_frequency.drop_duplicates([x, y])

    kl_ax, family_ax = panels(2, axes, (5.6, 4.4))
    marker_area = float(np.clip(16000 / len(median_kl), 2, 120))
    _map_kl(kl_ax, median_kl, x, y, marker_area)
    _map_winners(family_ax, most_frequent, x, y, marker_area)
    others = [
        name
        for name in models
        if name not in (x, y, *_NO_PARAMETERS) and models[name].nunique() > 1
    ]
    if others:
        listed = ", ".join(map(str, others[:4])) + (", ..." if others[4:] else "")
        pooled = len(median_kl) < len(models)
        for ax, summary in ((kl_ax, "median"), (family_ax, "most frequent")):
            note = f"{summary} over {listed}" if pooled else f"the models also differ in {listed}"
            ax.set_title(ax.get_title(), pad=18)
            ax.text(0.5, 1.01, note, transform=ax.transAxes, ha="center", va="bottom", size="small")
    return [kl_ax, family_ax]


def _map_kl(ax: "Axes", points: pd.DataFrame, x: str, y: str, marker_area: float) -> None:
    """Colour the points by KL: as cells with contours if they fill a grid, and else as dots."""
    # Imported here to keep start-up quick.
    from matplotlib.colors import LogNorm

    scale = LogNorm()
    coloured: Collection
    if _fills_a_grid(points, x, y):
        grid = points.pivot(index=y, columns=x, values="kl")
        coloured = ax.pcolormesh(grid.columns, grid.index, grid, norm=scale, shading="nearest")
        # Near a perfect fit KL grows like a square, so its root is what interpolates well.
        roots = np.sqrt([GOOD, POOR])
        ax.contour(
            grid.columns, grid.index, np.sqrt(grid), roots, colors="white", linestyles=["-", "--"]
        )
    else:
        coloured = ax.scatter(
            points[x], points[y], c=points["kl"], s=marker_area, norm=scale, linewidths=0
        )
    bar = ax.figure.colorbar(coloured, ax=ax, label=f"minimum KL (marks at {GOOD} and {POOR})")
    lowest, highest = coloured.get_clim()
    for threshold, style in ((GOOD, "-"), (POOR, "--")):
        if lowest < threshold < highest:
            bar.ax.axhline(threshold, color="white", linestyle=style)
    tidy(ax, title="Minimum KL", xlabel=x, ylabel=y)


def _fills_a_grid(points: pd.DataFrame, x: str, y: str) -> bool:
    across = points[x].nunique()
    up = points[y].nunique()
    return across > 1 and up > 1 and len(points) == across * up


def _map_winners(ax: "Axes", points: pd.DataFrame, x: str, y: str, marker_area: float) -> None:
    """Mark each point by its winner, with a colour and a shape for each that wins a visible region."""

    def mark(rows: pd.DataFrame, name: str, colour: str, marker: str) -> None:
        ax.scatter(
            rows[x], rows[y], s=marker_area, color=colour, marker=marker, linewidths=0, label=name
        )

    counts = points["candidate"].value_counts()
    each_is_visible = _fills_a_grid(points, x, y) and len(points) <= _MOST_CELLS_VISIBLE
    named = list(counts.index[each_is_visible | (counts >= _VISIBLE_SHARE * len(points))])
    for rank, (name, colour) in enumerate(zip(named, distinct_colours(len(named)), strict=True)):
        mark(points[points["candidate"] == name], name, colour, MARKERS[rank % len(MARKERS)])
    others = points[~points["candidate"].isin(named)]
    if not others.empty:
        mark(others, "other", LIGHT_GREY, ".")
    # The markers of the legend keep one size, however small those on the map are.
    legend_scale = (36 / marker_area) ** 0.5
    ax.legend(
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        markerscale=legend_scale,
        ncols=1 + len(named) // _LEGEND_ROWS,
        fontsize="small",
    )
    tidy(ax, title="Closest family", xlabel=x, ylabel=y)
