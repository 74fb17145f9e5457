"""The normal score plot: a pair with both margins made standard normal."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxcop.copulas.copula import Copula, label
from jaxcop.copulas.place import Place
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.data.columns.spelling import Level
from jaxcop.data.columns.values import Column
from jaxcop.numerics.types import Floats
from jaxcop.pairs.diagnostics.conditional import require_single
from jaxcop.pairs.diagnostics.scores import filled_scores, score_density
from jaxcop.pairs.latent import scores_of
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import MIXED, Kinds, Pair, Reading, Ties, read_pair
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.reporting.style import BLUE, GREY, VERMILION, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The mass within each contour. The outermost is first, since Matplotlib wants rising heights.
_CONTOUR_MASSES = (0.99, 0.95, 0.8, 0.5)
# A tied value is marked off if it holds this share of the rows.
_LEAST_MARKED = 0.05


def plot_normal_scores(
    x: Column,
    y: Column,
    copula: Copula | SplineCopula | None = None,
    seed: int = 0,
    *,
    ax: Axes | None = None,
    kinds: Kinds = MIXED,
    ties: Ties = "auto",
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
) -> Axes:
    """Draw a pair as a scatter plot: the latent scores of x against the normal scores of y.

    Dashed lines mark the ends of the intervals: the categories, and the heavily tied values.

    Args:
        x: The first column, by default an ordinal one.
        y: The second, by default a continuous one.
        copula: If given, its contours that hold 50, 80, 95 and 99% of the mass are drawn too.
            Each row is then placed within its intervals by that copula, not by the Gaussian one.
        seed: The seed of the latent scores, which are random within an interval.
        ax: Where to draw. By default a new figure is made.
        kinds: As in `fit`.
        ties: As in `fit`.
        levels: As in `fit`.
        merge: As in `fit`.
        y_levels: As in `fit`.
        y_merge: As in `fit`.

    Returns:
        The axes.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> ax = jc.plot_normal_scores(x, y, jc.fit(x, y, "gaussian").best)
    """
    reading = Reading(
        kinds=kinds, ties=ties, levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    return draw_normal_scores(read_pair(x, y, reading), copula, seed, ax)


def draw_normal_scores(
    pair: Pair, copula: Copula | SplineCopula | None, seed: int, ax: Axes | None = None
) -> Axes:
    """Do the work of `plot_normal_scores` for a pair that has already been read."""
    if copula is not None:
        require_single(copula, Copula | SplineCopula)
    z_x, z_y = scores_of(pair, seed) if copula is None else filled_scores(pair, copula, seed)
    (ax,) = panels(1, ax, (5.2, 5.2))
    # Both axes run from -reach to reach.
    reach = max(3.2, np.abs([z_x, z_y]).max() + 0.2)
    cells = observe_pair(pair).cells
    x_cuts = _cuts(cells.x_places, every=bool(pair.x.levels))
    y_cuts = _cuts(cells.y_places, every=bool(pair.y.levels))

    _draw_points(ax, z_x, z_y)
    for draw_line, cuts in ((ax.axvline, x_cuts), (ax.axhline, y_cuts)):
        for cut in cuts:
            draw_line(cut, color=GREY, linestyle="--", linewidth=0.8)
    if copula is not None:
        draw_contours(ax, copula, reach)
        # The legend goes in the corner that the points leave empty.
        rising = np.dot(z_x, z_y) > 0
        ax.legend(loc="upper left" if rising else "upper right", frameon=False)
    if pair.x.levels:
        _name_levels(ax, pair.x.levels, x_cuts, reach, side="top")
    if pair.y.levels:
        _name_levels(ax, pair.y.levels, y_cuts, reach, side="right")
    ax.set(
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        xlabel=_axis_label(cells.x_places, pair.x.name),
        ylabel=_axis_label(cells.y_places, pair.y.name),
    )
    return ax


def _cuts(places: Place, every: bool) -> list[float]:
    """The normal scores of the inner ends of `every` interval, or else of the wide ones."""
    intervals = places if every else places[places.width >= _LEAST_MARKED]
    ends = np.unique(np.round([intervals.lower, intervals.upper], 12))
    return [NormalDist().inv_cdf(end) for end in ends if 0 < end < 1]


def _axis_label(places: Place, name: str) -> str:
    return f"{'normal' if places.is_point.all() else 'latent'} score of {literal(name)}"


def _draw_points(ax: Axes, z_x: Floats, z_y: Floats) -> None:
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


def draw_contours(ax: Axes, copula: Copula | SplineCopula, reach: float) -> None:
    grid = np.linspace(-reach, reach, 161)
    density, heights = score_density(copula, grid, _CONTOUR_MASSES)
    ax.contour(grid, grid, density, heights, colors=VERMILION, linewidths=1.1)
    # Contours get no entry in a legend, so an empty line stands for them.
    ax.plot([], [], color=VERMILION, label=label(copula.family, copula.rotation))


def _name_levels(
    ax: Axes,
    levels: Sequence[Level],
    cuts: list[float],
    reach: float,
    side: Literal["top", "right"],
) -> None:
    """Write the name of each level beside its strip of the plot."""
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
    edge = ax.secondary_xaxis(side) if side == "top" else ax.secondary_yaxis(side)
    upright = side == "top" and not flat
    edge.set_ticks(
        middles[shown], [names[i] for i in shown], rotation=90 if upright else 0, fontsize="small"
    )
    edge.tick_params(length=0)
