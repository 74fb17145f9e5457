"""The normal score plot and the conditional Q-Q plots."""

import itertools
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcop.diagnostics.conditional import ConditionalQQ, require_single, spread_positions
from jaxcop.diagnostics.scores import score_density
from jaxcop.families.copula import Copula, label
from jaxcop.fitting.pair import read_pair
from jaxcop.nonparametric.latent import scores_of
from jaxcop.reporting.style import COLOURS, GREY, MARKERS, literal, panels, tidy


def plot_normal_scores(
    x: Any,
    y: Any,
    copula: Copula | None = None,
    seed: int = 0,
    *,
    ax: Any = None,
    levels: Sequence[Any] | None = None,
    merge: Mapping[Any, Any] | None = None,
) -> Any:
    """Latent scores of x against normal scores of y, with the cutpoints. Returns the axes.

    With a copula, its contours that hold 50, 80, 95 and 99% of the mass are drawn over them.
    """
    pair = read_pair(x, y, None, levels, merge)
    z_x, z_y = scores_of(pair, seed)
    (ax,) = panels(1, ax, (5.2, 5.2))
    crowd = max(1, pair.n / 400)
    ax.scatter(
        z_x,
        z_y,
        s=max(1, 14 / crowd**0.5),
        alpha=max(0.1, 0.7 / crowd**0.3),
        color=COLOURS[0],
        linewidths=0,
        rasterized=pair.n > 2000,
    )
    reach = max(3.2, np.abs([z_x, z_y]).max() + 0.2)
    edges = np.array([-reach, *map(NormalDist().inv_cdf, pair.cutpoints[1:-1]), reach])
    for cut in edges[1:-1]:
        ax.axvline(cut, color=GREY, linestyle="--", linewidth=0.8)
    if copula is not None:
        require_single(copula, Copula)
        grid = np.linspace(-reach, reach, 161)
        density, heights = score_density(copula, grid, (0.99, 0.95, 0.8, 0.5))
        ax.contour(grid, grid, density, heights, colors=COLOURS[1], linewidths=1.1)
        ax.plot([], [], color=COLOURS[1], label=label(copula.family, copula.rotation))
        ax.legend(loc="upper left" if np.dot(z_x, z_y) > 0 else "upper right", frameon=False)
    names = [literal(level, 16) for level in pair.levels]
    # Names lie flat only if each fits over its strip; a name with no room at all is left out.
    flat = all(
        len(name) < 20 * width / reach for name, width in zip(names, np.diff(edges), strict=True)
    )
    middles, shown = (edges[1:] + edges[:-1]) / 2, [0]
    for i in range(1, len(names)):
        if middles[i] - middles[shown[-1]] > reach / 20:
            shown.append(i)
    top = ax.secondary_xaxis("top")
    top.set_xticks(
        middles[shown], [names[i] for i in shown], rotation=0 if flat else 90, fontsize="small"
    )
    top.tick_params(length=0)
    ax.set(
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        xlabel=f"latent score of {literal(pair.x_name)}",
        ylabel=f"normal score of {literal(pair.y_name)}",
    )
    return ax


def plot_qq(*tables: ConditionalQQ, axes: Any = None) -> list[Any]:
    """A panel for each category, with every table's points. Returns the axes.

    Tables come from `conditional_qq`, or from `adequacy(...).qq`, which brings a band.
    """
    if not tables or not all(isinstance(table, ConditionalQQ) for table in tables):
        raise ValueError("plot_qq takes results of conditional_qq, or adequacy(...).qq")
    groups = [dict(list(table.to_frame().groupby("level", sort=False))) for table in tables]
    if any(list(group) != list(groups[0]) for group in groups):
        raise ValueError("the tables must have the same levels")
    axes = panels(len(groups[0]), axes, (3.1, 3.2))
    for ax, level in zip(axes, groups[0], strict=True):
        for table, group, colour, marker in zip(
            tables, groups, itertools.cycle(COLOURS), itertools.cycle(MARKERS)
        ):
            rows = group[level].iloc[spread_positions(len(group[level]), 1000)]
            if "lower" in rows:
                band = rows["fitted"], rows["lower"], rows["upper"]
                if len(rows) > 1:
                    ax.fill_between(*band, color=colour, alpha=0.18, linewidth=0, label="95% band")
                else:
                    ax.vlines(*band, color=colour, alpha=0.18, linewidth=8, label="95% band")
            ax.scatter(
                rows["fitted"],
                rows["observed"],
                s=9 if len(rows) > 20 else 24,
                color=colour,
                marker=marker,
                alpha=0.8,
                linewidths=0,
                label=table.label,
            )
        # The points set the limits: at its ends a band may run to the extremes of the whole sample.
        points = np.concatenate([group[level][["fitted", "observed"]] for group in groups])
        room = 0.12 * (np.ptp(points) or np.ptp(ax.get_ylim()))
        low, high = points.min() - room, points.max() + room
        ax.plot([low, high], [low, high], color=GREY, linewidth=0.8, zorder=0)
        ax.set(xlim=(low, high), ylim=(low, high))
        ax.locator_params(nbins=4)
        ax.set_title(
            f"{literal(table.x_name, 20)} = {literal(level, 20)}\nn = {len(groups[0][level]):,}",
            fontsize="medium",
        )
        tidy(ax, xlabel="fitted quantile", ylabel=f"observed {literal(table.y_name, 24)}")
    axes[0].legend(frameon=False, fontsize="small", loc="upper left", handletextpad=0.3)
    return axes
