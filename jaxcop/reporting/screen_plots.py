"""Pictures of a screening: its correlations, and their maximum spanning tree."""

from collections import defaultdict
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.reporting.style import BLUE, GREY, LIGHT_GREY, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more columns than this, the cells of the heat map are too small to hold numbers.
_MOST_ANNOTATED = 15


def plot_correlations(correlations: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw `screen(...).correlations` as a heat map, on `ax` or a new figure. Return the axes."""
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


class _Node(NamedTuple):
    """A column of the table, as a line of the outline of a tree."""

    name: str
    depth: int
    parent: str | None  # None for a root.
    correlation: float  # With the parent.


def plot_tree(tree: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw `screen(...).tree` as an outline, on `ax` or a new figure. Return the axes.

    The best-connected column comes first. Each other shows its correlation with its parent.
    """
    nodes = _outline(tree)
    heights = {node.name: -line for line, node in enumerate(nodes)}
    (ax,) = panels(1, ax, (7, 0.6 + 0.36 * len(nodes)))
    for node in nodes:
        height = heights[node.name]
        text = literal(node.name)
        if node.parent is not None:
            text += f"  ({node.correlation:.3f})"
            # An elbow runs down from the parent and across to the node.
            ax.plot(
                [node.depth - 1, node.depth - 1, node.depth],
                [heights[node.parent], height, height],
                color=GREY,
                linewidth=0.5 + 2 * abs(node.correlation),
            )
        ax.plot(node.depth, height, "o", color=BLUE, zorder=3)
        ax.annotate(text, (node.depth, height), (7, 0), textcoords="offset points", va="center")
    deepest = max((node.depth for node in nodes), default=0)
    # The names need room to the right of the deepest node.
    ax.set_xlim(-0.3, max(4, deepest) * 1.8)
    ax.set_axis_off()
    return ax


def _outline(tree: pd.DataFrame) -> list[_Node]:
    """Return the nodes in depth-first order. The edges may form several trees."""
    neighbours: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for first, second, correlation in tree.itertuples(index=False):
        neighbours[first][second] = correlation
        neighbours[second][first] = correlation
    # Every column waits as a possible root, with the best connected on top of the stack.
    by_degree = sorted(neighbours, key=lambda name: len(neighbours[name]))
    stack = [_Node(name, depth=0, parent=None, correlation=0.0) for name in by_degree]
    placed: dict[str, _Node] = {}
    while stack:
        node = stack.pop()
        if node.name in placed:
            continue
        placed[node.name] = node
        for name, correlation in reversed(neighbours[node.name].items()):
            stack.append(_Node(name, node.depth + 1, node.name, correlation))
    return list(placed.values())
