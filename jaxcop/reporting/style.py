"""What the plots share: colours, the making of panels, and the showing of the user's text."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One panel, or several in a list or in the array that `plt.subplots` returns.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
ORANGE = "#E69F00"
COLOURS = (BLUE, VERMILION, "#009E73", ORANGE, "#56B4E9", "#CC79A7", "#000000", "#F0E442")
MARKERS = "o^sDvP<X"
GREY = "#777777"
LIGHT_GREY = "#BBBBBB"

_MOST_ACROSS = 4
# A line of small text: the characters that fit a panel, and its height in points.
_NOTE_WIDTH = 58
_NOTE_HEIGHT = 11
# Matplotlib's tables of 20 colours hold five hues in four shades each.
_DARKEST_FIRST = [4 * hue + shade for shade in (0, 2, 3, 1) for hue in range(5)]


def distinct_colours(count: int) -> list[str]:
    """Return colours that can be told apart. Past 47 they repeat."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    more = [to_hex(colormaps[name](i)) for name in ("tab20b", "tab20c") for i in _DARKEST_FIRST]
    # The last of Okabe and Ito's is a yellow too pale for a line.
    return list(itertools.islice(itertools.cycle([*COLOURS[:-1], *more]), count))


def as_list(axes: AxesLike) -> "list[Axes]":
    """Return the panels in a flat list."""
    return list(np.asarray(axes, dtype=object).flat)


def panels(
    count: int, given: "AxesLike | None", size: tuple[float, float], most_across: int = _MOST_ACROSS
) -> "list[Axes]":
    """Return `count` panels: the first of those `given`, or else new ones in a new figure.

    `size` is the width and the height of a new panel, in inches.
    """
    if given is None:
        return _new_panels(count, size, most_across)
    axes = as_list(given)
    if len(axes) < count:
        raise ValueError(f"{count} axes are needed, but {len(axes)} were given")
    return axes[:count]


def _new_panels(count: int, size: tuple[float, float], most_across: int) -> "list[Axes]":
    import matplotlib.pyplot as plt

    # The rows are filled evenly: five panels stand as three and two, not as four and one.
    rows = math.ceil(count / most_across)
    columns = math.ceil(count / rows)
    width, height = size
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, number) for number in range(1, count + 1)]


def literal(value: object, most: int = 40) -> str:
    """Return the user's text cut to `most` characters, and kept from being read as mathematics."""
    text = str(value)
    if len(text) > most:
        text = text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"
    return text.replace("$", r"\$")


def subtitle(ax: "Axes", notes: Sequence[str]) -> None:
    """Put notes in small type between a panel and its title."""
    lines = _note_lines(notes)
    if lines:
        ax.set_title(ax.get_title(), pad=7 + _NOTE_HEIGHT * len(lines))
        text = "\n".join(lines)
        ax.annotate(
            text,
            (0.5, 1),
            (0, 3),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            va="bottom",
            size="small",
        )


def footnote(ax: "Axes", note: str) -> None:
    """Put a note in small type under the label of a panel's x axis."""
    text = "\n".join(_note_lines([note]))
    ax.annotate(text, (0.5, -0.3), xycoords=ax.xaxis.label, ha="center", va="top", size="small")


def _note_lines(notes: Sequence[str]) -> list[str]:
    lines = [line for note in notes for line in textwrap.wrap(note, _NOTE_WIDTH)]
    return [literal(line, _NOTE_WIDTH) for line in lines]


def tidy(ax: "Axes", **properties: str) -> None:
    """Set properties of a panel, such as its title, and remove the top and right of its frame."""
    ax.set(**properties)
    ax.spines[["top", "right"]].set_visible(False)
