"""The normal score plot: a mixed pair with both margins made standard normal."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from jaxcop.diagnostics.conditional import require_single
from jaxcop.diagnostics.scores import score_density
from jaxcop.families.copula import Copula, label
from jaxcop.fitting.columns import Column, Level, Levels, Merge
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.nonparametric.latent import scores_of
from jaxcop.numerics.types import Floats
from jaxcop.reporting.style import BLUE, GREY, VERMILION, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The mass within each contour. The outermost is first, since Matplotlib wants rising heights.
_CONTOUR_MASSES = (0.99, 0.95, 0.8, 0.5)


def plot_normal_scores(
    x: Column,
    y: Column,
    copula: Copula | None = None,
    seed: int = 0,
    *,
    ax: "Axes | None" = None,
    levels: Levels = None,
    merge: Merge = None,
) -> "Axes":
    """Plot the latent scores of x against the normal scores of y, and return the axes.

    Dashed lines mark the cutpoints between the categories.

    Args:
        x: The ordinal column.
        y: The continuous column.
        copula: If given, its contours that hold 50, 80, 95 and 99% of the mass are drawn too.
        seed: The seed of the latent scores, which are random within a category.
        ax: Where to draw. By default a new figure is made.
        levels: The levels of x from the lowest to the highest, as in `fit`.
        merge: A mapping from levels to the neighbours that they are to join, as in `fit`.
    """
    return draw_normal_scores(read_pair(x, y, None, levels, merge), copula, seed, ax)


def draw_normal_scores(
    pair: Pair, copula: Copula | None, seed: int, ax: "Axes | None" = None
) -> "Axes":
    """Do the work of `plot_normal_scores` for a pair that has already been read."""
    z_x, z_y = scores_of(pair, seed)
    (ax,) = panels(1, ax, (5.2, 5.2))
    # Both axes run from -reach to reach.
    reach = max(3.2, np.abs([z_x, z_y]).max() + 0.2)
    cuts = [NormalDist().inv_cdf(share) for share in pair.cutpoints[1:-1]]

    _draw_points(ax, z_x, z_y)
    for cut in cuts:
        ax.axvline(cut, color=GREY, linestyle="--", linewidth=0.8)
    if copula is not None:
        _draw_contours(ax, copula, reach)
        # The legend goes in the corner that the points leave empty.
        rising = np.dot(z_x, z_y) > 0
        ax.legend(loc="upper left" if rising else "upper right", frameon=False)
    _name_levels(ax, pair.levels, cuts, reach)
    ax.set(
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        xlabel=f"latent score of {literal(pair.x_name)}",
        ylabel=f"normal score of {literal(pair.y_name)}",
    )
    return ax


def _draw_points(ax: "Axes", z_x: Floats, z_y: Floats) -> None:
    """Draw the scores, smaller and fainter as they grow many, so that their density still shows."""
    crowding = max(1, len(z_x) / 400)
    ax.scatter(
        z_x,
        z_y,
        s=max(1, 14 / crowding**0.5),
        alpha=max(0.1, 0.7 / crowding**0.3),
        color=BLUE,
        linewidths=0,
        rasterized=len(z_x) > 2000,
    )


def _draw_contours(ax: "Axes", copula: Copula, reach: float) -> None:
    require_single(copula, Copula)
    grid = np.linspace(-reach, reach, 161)
    density, heights = score_density(copula, grid, _CONTOUR_MASSES)
    ax.contour(grid, grid, density, heights, colors=VERMILION, linewidths=1.1)
    # Contours get no entry in a legend, so an empty line stands for them.
    ax.plot([], [], color=VERMILION, label=label(copula.family, copula.rotation))


def _name_levels(ax: "Axes", levels: Sequence[Level], cuts: list[float], reach: float) -> None:
    """Write the name of each level above its strip of the plot."""
    names = [literal(level, 16) for level in levels]
    edges = np.array([-reach, *cuts, reach])
    middles = (edges[1:] + edges[:-1]) / 2
    # About 40 characters fit across the plot. The names lie flat only if each fits over its strip.
    room = 20 * np.diff(edges) / reach
    flat = all(len(name) < most for name, most in zip(names, room, strict=True))
    # A name that would overlap the one before it, even upright, is left out.
    shown = [0]
    for i in range(1, len(names)):
        if middles[i] - middles[shown[-1]] > reach / 20:
            shown.append(i)
    top = ax.secondary_xaxis("top")
    top.set_xticks(
        middles[shown], [names[i] for i in shown], rotation=0 if flat else 90, fontsize="small"
    )
    top.tick_params(length=0)
