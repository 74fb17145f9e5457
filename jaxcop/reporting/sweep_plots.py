"""The overview of a sweep. It is drawn from its winners: the closest candidate to each model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcop.numerics.types import Floats
from jaxcop.reporting.style import (
    BLUE,
    GREY,
    LIGHT_GREY,
    ORANGE,
    VERMILION,
    AxesLike,
    literal,
    panels,
    subtitle,
    tidy,
)
from jaxcop.reporting.winners import LEAST_KL, BlockRows, blocks_of
from jaxcop.results import GOOD, POOR, VERDICTS
from jaxcop.studies.summary import candidate_names, worst_first

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VERDICT_COLOURS = dict(zip(VERDICTS, (BLUE, ORANGE, VERMILION), strict=True))
_PANEL = (5, 4.2)
_MOST_BARS = 40
_BAR_INCHES = 0.28


def plot_sweep(winners: pd.DataFrame, axes: "AxesLike | None" = None) -> "list[Axes]":
    """Show how often each family is closest, and how close it comes.

    The two panels count all the models. Below them, a new figure has the verdicts of each block, if
    there are several.

    Args:
        winners: The table from `winners()` of a sweep or a projection.
        axes: Two panels to draw on. By default a new figure is made.

    Returns:
        The two axes.

    Examples:
        >>> models = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([[0, 1, 2], [0, 2, 3]]))
        >>> axes = jc.plot_sweep(jc.project(models, "gaussian,gumbel").winners())
    """
    return draw_overview(winners, blocks_of(winners), axes)


def draw_overview(
    winners: pd.DataFrame, blocks: list[BlockRows], axes: "AxesLike | None" = None
) -> "list[Axes]":
    """`plot_sweep`, where the `blocks` may be from another sample than the `winners`."""
    if axes is None and len(blocks) > 1:
        axes = _panels_above_blocks(blocks)
    wins_ax, kl_ax = panels(2, axes, _PANEL)
    _draw_wins(wins_ax, winners)
    _draw_kl_histogram(kl_ax, winners)
    if len(blocks) > 1:
        for ax in (wins_ax, kl_ax):
            subtitle(ax, [f"{len(blocks)} blocks together"])
    return [wins_ax, kl_ax]


def _panels_above_blocks(blocks: list[BlockRows]) -> "list[Axes]":
    """Make a figure with the verdicts of the blocks at its foot, and return two empty panels."""
    import matplotlib.pyplot as plt

    width, height = _PANEL
    heights = [height, 1.2 + _BAR_INCHES * min(len(blocks), _MOST_BARS)]
    figure = plt.figure(figsize=(2 * width, sum(heights)), layout="constrained")
    # With a grid of their own, the upper panels leave no margin for the long names of the blocks.
    rows = figure.add_gridspec(2, height_ratios=heights)
    above = rows[0].subgridspec(1, 2)
    empty = [figure.add_subplot(place) for place in (above[0], above[1])]
    _draw_blocks(figure.add_subplot(rows[1].subgridspec(1, 1)[0]), blocks)
    return empty


def _draw_blocks(ax: "Axes", blocks: list[BlockRows]) -> None:
    """Draw a bar for each block, divided by verdict. Of very many, the worst are drawn."""
    counts = [block.rows["verdict"].value_counts(normalize=True) for block in blocks]
    names = [literal(block.name, 70) for block in blocks]
    shares = 100 * pd.DataFrame(counts, index=names).fillna(0)
    tidy(ax, title="Is it close enough in each block?", xlabel="% of the block's models")
    if len(blocks) > _MOST_BARS:
        shares = shares.iloc[worst_first(shares)[:_MOST_BARS]]
        subtitle(ax, [f"the worst {_MOST_BARS} of {len(blocks):,}"])
    _draw_verdict_bars(ax, shares.iloc[::-1])
    ax.margins(x=0, y=0.01)


def _draw_wins(ax: "Axes", winners: pd.DataFrame) -> None:
    """Draw a bar for each candidate's share of the models, divided by verdict."""
    counts = pd.crosstab(candidate_names(winners).to_numpy(), winners["verdict"].to_numpy())
    shares = counts * 100 / len(winners)
    rarest_first = shares.sum(axis=1).sort_values().index
    _draw_verdict_bars(ax, shares.loc[rarest_first])
    ax.legend(edgecolor="none", framealpha=0.9, loc="lower right")
    tidy(ax, title="Which family is closest?", xlabel="% of models")


def _draw_verdict_bars(ax: "Axes", shares: pd.DataFrame) -> None:
    """Stack a bar for each row, whose columns are verdicts. "unknown" is drawn only if it occurs."""
    left = np.zeros(len(shares))
    shown = list(dict.fromkeys([*VERDICTS, *shares.columns]))
    for verdict, widths in shares.reindex(columns=shown, fill_value=0).items():
        colour = _VERDICT_COLOURS.get(str(verdict), LIGHT_GREY)
        ax.barh(shares.index, widths, left=left, color=colour, label=verdict)
        left = left + widths.to_numpy()


def _draw_kl_histogram(ax: "Axes", winners: pd.DataFrame) -> None:
    kl = winners["kl"].clip(lower=LEAST_KL)
    edges = _bin_edges(np.fmin(kl.min(), GOOD), np.fmax(kl.max(), POOR)).tolist()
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
