"""Pictures of a copula, and of how it misfits a model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcop.copulas.copula import Copula, label
from jaxcop.kl.misfit import model_misfit
from jaxcop.laws.model import PairModel
from jaxcop.pairs.diagnostics.conditional import AnyCopula, require_single
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.reporting.score_plot import draw_contours
from jaxcop.reporting.style import GREY, AxesLike, distinct_colours, panels, tidy
from jaxcop.results import named_params

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The plots show y between these quantiles of every category.
_TAIL = 0.005
_MOST_NAMED = 10
_REACH = 3.5


def plot_copula(copula: Copula | SplineCopula, ax: "Axes | None" = None) -> "Axes":
    """Draw the contours that hold 50, 80, 95 and 99% of a copula, on normal margins.

    Args:
        copula: A single copula.
        ax: Where to draw. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = jc.plot_copula(jc.Copula("gaussian", 0.8))
    """
    require_single(copula, Copula | SplineCopula)
    (ax,) = panels(1, ax, (4.4, 4.4))
    draw_contours(ax, copula, _REACH)
    title = label(copula.family, copula.rotation)
    if isinstance(copula, Copula) and copula.params.size:
        title += f"\n{named_params(copula.family, copula.params.tolist())}"
    tidy(
        ax,
        title=title,
        xlabel="normal score of u\ncontours hold 50, 80, 95 and 99%",
        ylabel="normal score of v",
        aspect="equal",
    )
    return ax


def plot_model(model: PairModel, copula: AnyCopula, axes: "AxesLike | None" = None) -> "list[Axes]":
    """Show why a copula misfits a model. `model_misfit` has the numbers.

    The panels are the components, P(X | y) under both, where the divergence arises, and the
    conditional Q-Q plot of the whole population.

    Args:
        model: A single model.
        copula: A single copula of any kind.
        axes: Four panels to draw on. By default a new figure is made.

    Returns:
        The four axes.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> axes = jc.plot_model(model, jc.project(model, "gaussian").copula())
    """
    table = model_misfit(model, copula)
    drawn = panels(4, axes, (3.6, 3.5))
    components, probabilities, divergence, quantiles = drawn
    # A category with no weight has nothing to show.
    categories = [rows for _, rows in table.groupby("category") if rows["density"].max() > 1e-30]
    colours = distinct_colours(len(categories))
    ends = [np.interp([_TAIL, 1 - _TAIL], rows["model_cdf"], rows["y"]) for rows in categories]
    span = np.min(ends), np.max(ends)
    if model.y_levels:
        span = np.floor(span[0]) - 0.5, np.ceil(span[1]) + 0.5
    name = "the empirical beta"
    if isinstance(copula, Copula | SplineCopula):
        name = label(copula.family, copula.rotation)
    marker = "o" if model.y_levels else ""

    for rows, colour in zip(categories, colours, strict=True):
        components.plot(
            rows["y"],
            rows["density"],
            color=colour,
            marker=marker,
            label=f"X = {rows['category'].iloc[0]}",
        )
        probabilities.plot(rows["y"], rows["model"], color=colour, marker=marker)
        probabilities.plot(rows["y"], rows["copula"], color=colour, linestyle="--")
        quantiles.plot(_quantiles(rows, "copula_cdf"), _quantiles(rows, "model_cdf"), color=colour)
    parts = [f"X = {rows['category'].iloc[0]}: {rows['kl'].sum():.2g}" for rows in categories]
    y, losses = categories[0]["y"], np.array([rows["kl_density"] for rows in categories])
    if model.y_levels:
        for own, top, colour, part in zip(
            losses, losses.cumsum(axis=0), colours, parts, strict=True
        ):
            divergence.bar(y, own, bottom=top - own, color=colour, label=part)
    else:
        divergence.stackplot(y, losses, colors=colours, labels=parts)
    quantiles.plot(span, span, color=GREY, linewidth=0.8, zorder=0)

    probabilities.plot([], [], color=GREY, label="model")
    probabilities.plot([], [], color=GREY, linestyle="--", label=name)
    for ax in drawn[:3] if len(categories) <= _MOST_NAMED else [probabilities]:
        ax.legend(fontsize="small", framealpha=0.8, edgecolor="none")
    tidy(
        components,
        title="The model",
        xlabel="y",
        ylabel="joint probability" if model.y_levels else "joint density",
    )
    tidy(probabilities, title="P(X | y)", xlabel="y")
    tidy(
        divergence,
        title=f"Where KL = {table['kl'].sum():.2g} arises",
        xlabel="y",
        ylabel="KL" if model.y_levels else "KL per unit of y",
    )
    tidy(
        quantiles,
        title="Q-Q plot of Y given X",
        xlabel=f"quantile under {name}",
        ylabel="under the model",
    )
    for ax in drawn:
        ax.set_xlim(*span)
        ax.locator_params(axis="x", integer=bool(model.y_levels))
    quantiles.set_ylim(*span)
    return drawn


def _quantiles(rows: pd.DataFrame, cdf: str) -> np.ndarray:
    # Closest together in the tails, where the quantiles move fastest.
    levels = _TAIL + (1 - 2 * _TAIL) * np.sin(np.linspace(0, np.pi / 2, 200)) ** 2
    return np.interp(levels, rows[cdf], rows["y"])
