"""Pictures of a screening."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.reporting.style import COLOURS, GREY, literal, panels


def plot_correlations(correlations: pd.DataFrame, ax: Any = None) -> Any:
    """The heat map of `screen(...).correlations`. Returns the axes."""
    count = len(correlations)
    side = min(3.5 + 0.3 * count, 15)
    (ax,) = panels(1, ax, (side + 1, side))
    image = ax.imshow(correlations, cmap="RdBu", vmin=-1, vmax=1)
    ax.set_facecolor("#BBBBBB")
    names, size = [literal(name, 24) for name in correlations.index], min(10, 600 / count)
    ax.set_xticks(
        range(count), names, rotation=45, ha="right", rotation_mode="anchor", fontsize=size
    )
    ax.set_yticks(range(count), names, fontsize=size)
    for (i, j), value in np.ndenumerate(
        correlations.to_numpy() if count <= 15 else np.zeros((0, 0))
    ):
        if np.isfinite(value):
            ax.text(
                j,
                i,
                f"{value:.2f}",
                ha="center",
                va="center",
                fontsize=8,
                color="white" if abs(value) > 0.6 else "black",
            )
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="correlation")
    return ax


def plot_tree(tree: pd.DataFrame, ax: Any = None) -> Any:
    """`screen(...).tree` as an outline from its best-connected column. Returns the axes."""
    neighbours = defaultdict(list)
    for first, second, value in tree.itertuples(index=False):
        neighbours[first].append((second, value))
        neighbours[second].append((first, value))
    (ax,) = panels(1, ax, (7, 0.6 + 0.36 * len(neighbours)))
    places: dict[str, tuple[int, int]] = {}
    waiting: list[Any] = [
        (name, None, 0) for name in sorted(neighbours, key=lambda name: len(neighbours[name]))
    ]
    while waiting:
        name, parent, value = waiting.pop()
        if name in places:
            continue
        depth, row = places[name] = (0 if parent is None else places[parent][0] + 1), -len(places)
        if parent is not None:
            ax.plot(
                [depth - 1, depth - 1, depth],
                [places[parent][1], row, row],
                color=GREY,
                linewidth=0.5 + 2 * abs(value),
            )
        ax.plot(depth, row, "o", color=COLOURS[0], zorder=3)
        text = literal(name) + ("" if parent is None else f"  ({value:.3f})")
        ax.annotate(text, (depth, row), (7, 0), textcoords="offset points", va="center")
        waiting += [(other, name, strength) for other, strength in reversed(neighbours[name])]
    ax.set_xlim(-0.3, max([4, *(depth for depth, _ in places.values())]) * 1.8)
    ax.set_axis_off()
    return ax
