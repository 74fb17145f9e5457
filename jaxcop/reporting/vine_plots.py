"""Pictures of a vine: its trees, and the residuals of an edge."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas.copula import label
from jaxcop.copulas.place import Place
from jaxcop.copulas.scores import normal_cdf, normal_scores
from jaxcop.numerics.types import Floats
from jaxcop.reporting.screen_plots import Branch, draw_outline
from jaxcop.reporting.style import BLUE, GREY, LIGHT_GREY, AxesLike, literal, panels, tidy
from jaxcop.vines.checks import Residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUPS = 4
_MOST_NAMES = 4


class EdgeNames(NamedTuple):
    first: str
    second: str
    given: list[str]

    def __str__(self) -> str:
        pair = f"{self.first}, {self.second}"
        return f"{pair} | {', '.join(self.given)}" if self.given else pair


def draw_tree(edges: pd.DataFrame, tree: int, ax: "Axes | None") -> "Axes":
    """`edges` is the table of a vine. The nodes of a later tree are the edges of the one before."""
    names = {
        frozenset([row.first, row.second, *row.given]): _short(
            EdgeNames(row.first, row.second, row.given)
        )
        for row in edges[edges["tree"] == tree - 1].itertuples()
    }
    branches = []
    for row in edges[edges["tree"] == tree].itertuples():
        first, second = (frozenset([end, *row.given]) for end in (row.first, row.second))
        if tree == 1:
            names |= {first: literal(row.first), second: literal(row.second)}
        text = f"{label(row.family, row.rotation)}, tau {row.tau:.2f}" if row.edf else "independent"
        if tree > 1:
            text = f"{literal(row.first, 16)} with {literal(row.second, 16)}: {text}"
        branches.append(Branch(first, second, abs(row.tau), text))
    (ax,) = panels(1, ax, (7 if tree == 1 else 11, 1.2 + 0.36 * len(branches)))
    draw_outline(branches, names.__getitem__, ax)
    ax.set_title(
        f"Tree {tree}. In brackets: the edge from the line that each hangs from",
        loc="left",
        fontsize="medium",
    )
    return ax


def _short(names: EdgeNames) -> str:
    given = [literal(name, 16) for name in names.given]
    if len(given) > _MOST_NAMES:
        given[_MOST_NAMES - 1 :] = [f"{len(given) - _MOST_NAMES + 1} more"]
    return str(EdgeNames(literal(names.first, 24), literal(names.second, 24), given))


def draw_residuals(
    residuals: Residuals,
    worth: Floats,
    levels: np.ndarray | None,
    names: EdgeNames,
    family: str,
    axes: "AxesLike | None",
) -> "list[Axes]":
    """Draw a Q-Q plot of the residuals' normal scores for each range of the given variable.

    Each row counts as `worth` of them. `levels` has its level, if those name the ranges.
    """
    target, other = (names.second, names.first) if residuals.swapped else names[:2]
    given = residuals.given
    middle = given.lower + given.width / 2
    # Rows that share a place stay together, so there may be fewer groups.
    _, value = np.unique(middle, return_inverse=True)
    shares = np.bincount(value, worth) / worth.sum()
    quarter = ((np.cumsum(shares) - shares / 2)[value] * _GROUPS).astype(int)
    # A group of few rows joins the nearest larger one.
    large = np.flatnonzero(np.bincount(quarter, worth) >= worth.sum() / (4 * _GROUPS))
    group = np.abs(quarter[:, None] - large).argmin(axis=1)
    counts = np.bincount(group, worth)
    ends = np.append(0, np.cumsum(counts)) / worth.sum()

    drawn = panels(len(counts), axes, (3.2, 3.6))
    for number, ax in enumerate(drawn):
        _draw_group(ax, residuals.places[group == number], worth[group == number])
        share = f"{ends[number]:.0%} to {ends[number + 1]:.0%}"
        if levels is not None:
            share = literal(", ".join(np.unique(levels[group == number])), 24)
        tidy(
            ax,
            title=f"{literal(other, 16)}: {share}\nn = {counts[number]:,.0f}",
            xlabel="normal score under the copula",
        )
    drawn[0].set_ylabel(f"residual of {literal(target, 24)}")
    if axes is None:
        drawn[0].figure.suptitle(f"{_short(names)}: {literal(family)}")
    return drawn


def _draw_group(ax: "Axes", places: Place, worth: Floats) -> None:
    count = worth.sum()
    reach = normal_scores(np.array([count + 0.5]), np.array([0.5])).item()
    expected = np.linspace(-reach, reach, 101)
    p = normal_cdf(expected)
    # The band holds 95% of the quantiles of points. Those of intervals vary less.
    error = 1.96 * np.sqrt(p * (1 - p) / count) * np.sqrt(2 * np.pi) * np.exp(expected**2 / 2)
    ax.fill_between(
        expected, expected - error, expected + error, color=LIGHT_GREY, alpha=0.5, linewidth=0
    )
    ax.plot(expected, expected, color=GREY, linewidth=0.8)
    ax.plot(expected, _quantile_scores(places, worth, p), color=BLUE)


def _quantile_scores(places: Place, worth: Floats, p: Floats) -> Floats:
    """The normal scores of the quantiles, with each row spread evenly over its place."""
    shares = (np.arange(64) + 0.5)[:, None] / 64 if places.width.any() else np.zeros((1, 1))
    below = places.lower + shares * places.width
    above = places.above + (1 - shares) * places.width
    scores = normal_scores(below.ravel(), above.ravel())
    order = np.argsort(scores)
    weight = np.tile(worth, len(shares))[order]
    return np.interp(p * weight.sum(), np.cumsum(weight) - weight / 2, scores[order])
