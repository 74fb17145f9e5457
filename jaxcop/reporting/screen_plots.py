"""Pictures of a screening: its correlations, and their maximum spanning tree."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.reporting.style import BLUE, GREY, LIGHT_GREY, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more columns than this, the cells of the heat map are too small to hold numbers.
_MOST_ANNOTATED = 15


def plot_correlations(correlations: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw a matrix of correlations as a heat map.

    Args:
        correlations: The `correlations` of a `Screening`.
        ax: Where to draw. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> ax = jc.plot_correlations(jc.screen({"grade": x, "pay": y}, "gaussian").correlations)
    """
    count = len(correlations)
    side = min(3.5 + 0.3 * count, 15)
    (ax,) = panels(1, ax, (side + 1, side))
    image = ax.imshow(correlations, cmap="RdBu", vmin=-1, vmax=1)
    # The background shows where a correlation could not be estimated.
    ax.set_facecolor(LIGHT_GREY)
    names = [literal(name, 24) for name in correlations.index]
    font_size = min(10, 600 / count)
    ax.set_xticks(
        range(count), names, rotation=45, ha="right", rotation_mode="anchor", fontsize=font_size
    )
    ax.set_yticks(range(count), names, fontsize=font_size)
    if count <= _MOST_ANNOTATED:
        _write_values(ax, correlations)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="correlation")
    return ax


def _write_values(ax: "Axes", correlations: pd.DataFrame) -> None:
    for (row, column), value in np.ndenumerate(correlations.to_numpy()):
        if np.isfinite(value):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour)


class Branch(NamedTuple):
    """An edge of a tree, between two nodes of any kind."""

    first: Hashable
    second: Hashable
    strength: float  # from 0 to 1
    text: str


class _Line(NamedTuple):
    """A node of a tree, as a line of its outline."""

    node: Hashable
    depth: int
    branch: Branch | None  # from its parent, which is `first`; None for a root


def plot_tree(tree: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the tree of the strongest correlations as an outline.

    The best-connected column comes first. Each other shows its correlation with its parent.

    Args:
        tree: The `tree` of a `Screening`.
        ax: Where to draw. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> ax = jc.plot_tree(jc.screen({"grade": x, "pay": y}, "gaussian").tree)
    """
    branches = [
        Branch(first, second, abs(correlation), f"{correlation:.3f}")
        for first, second, correlation in tree.itertuples(index=False)
    ]
    (ax,) = panels(1, ax, (7, 1 + 0.36 * len(branches)))
    draw_outline(branches, literal, ax)
    return ax


def draw_outline(branches: list[Branch], name_of: Callable[..., str], ax: "Axes") -> None:
    """Draw a line for each node, with the text of the branch from its parent."""
    lines = _outline(branches)
    heights = {line.node: -number for number, line in enumerate(lines)}
    for node, depth, branch in lines:
        height = heights[node]
        text = name_of(node)
        if branch is not None:
            text += f"  ({branch.text})"
            # An elbow runs down from the parent and across to the node.
            ax.plot(
                [depth - 1, depth - 1, depth],
                [heights[branch.first], height, height],
                color=GREY,
                linewidth=0.5 + 2 * branch.strength,
            )
        ax.plot(depth, height, "o", color=BLUE, zorder=3)
        ax.annotate(text, (depth, height), (7, 0), textcoords="offset points", va="center")
    deepest = max((line.depth for line in lines), default=0)
    # The names need room to the right of the deepest node.
    ax.set_xlim(-0.3, max(4, deepest) * 1.8)
    ax.set_axis_off()


def _outline(branches: list[Branch]) -> list[_Line]:
    """Return the nodes in depth-first order. The branches may form several trees."""
    leaving: defaultdict[Hashable, list[Branch]] = defaultdict(list)
    for branch in branches:
        leaving[branch.first].append(branch)
        leaving[branch.second].append(branch._replace(first=branch.second, second=branch.first))
    # Every node waits as a possible root, with the best connected on top of the stack.
    by_degree = sorted(leaving, key=lambda node: len(leaving[node]))
    stack = [_Line(node, depth=0, branch=None) for node in by_degree]
    placed: dict[Hashable, _Line] = {}
    while stack:
        line = stack.pop()
        if line.node not in placed:
            placed[line.node] = line
            stack += [
                _Line(own.second, line.depth + 1, own) for own in reversed(leaving[line.node])
            ]
    return list(placed.values())
