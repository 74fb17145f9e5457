"""What the plots share. Matplotlib is imported on first use, since most calls never draw."""

from typing import Any

import numpy as np

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9", "#CC79A7", "#000000", "#F0E442")
MARKERS = "o^sDvP<X"
GREY = "#777777"


def panels(count: int, given: Any, size: tuple[float, float], across: int = 4) -> list[Any]:
    """The caller's axes, or `count` new ones in rows of at most `across`."""
    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) < count:
            raise ValueError(f"{count} axes are needed, but {len(axes)} were given")
        return axes[:count]
    import matplotlib.pyplot as plt

    rows = -(-count // across)
    columns = -(-count // rows)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def literal(text: Any, most: int = 40) -> str:
    """The user's text, shortened, and kept from being read as mathematics."""
    text = str(text)
    return (text if len(text) <= most else text[: most - 1] + "\u2026").replace("$", r"\$")


def tidy(ax: Any, **labels: str) -> None:
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
