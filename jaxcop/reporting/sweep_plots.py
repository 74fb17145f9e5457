"""Pictures of a sweep, from its table of winners."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcop.families.copula import label
from jaxcop.kl.projection import GOOD, POOR, VERDICTS
from jaxcop.reporting.style import COLOURS, GREY, MARKERS, panels, tidy

_VERDICT_COLOURS = COLOURS[0], COLOURS[3], COLOURS[1]
_LEAST_KL = 1e-6


def _candidates(winners: pd.DataFrame) -> pd.Series:
    return pd.Series(list(map(label, winners["family"], winners["rotation"])), winners.index)


def plot_sweep(winners: pd.DataFrame, axes: Any = None) -> list[Any]:
    """Which family is closest, and how close, from `winners()`. Returns the two axes."""
    wins, spread = axes = panels(2, axes, (5, 4.2))
    shares = (
        pd.crosstab(_candidates(winners), winners["verdict"]).reindex(
            columns=VERDICTS, fill_value=0
        )
        * 100
        / len(winners)
    )
    shares, left = shares.loc[shares.sum(axis=1).sort_values().index], 0
    logs = np.log10(winners["kl"].clip(_LEAST_KL))
    # Bins that end at both thresholds.
    step = np.log10(POOR / GOOD) / 4
    bins = GOOD * 10 ** (
        step
        * np.arange(
            (logs.min() - np.log10(GOOD)) // step - 1, (logs.max() - np.log10(GOOD)) // step + 3
        )
    )
    for verdict, colour in zip(VERDICTS, _VERDICT_COLOURS, strict=True):
        wins.barh(shares.index, shares[verdict], left=left, color=colour, label=verdict)
        left = left + shares[verdict]
        spread.hist(10 ** logs[winners["verdict"] == verdict], bins, color=colour)
    for threshold in (GOOD, POOR):
        spread.axvline(threshold, color=GREY, linestyle="--", linewidth=0.8)
    wins.legend(frameon=False, loc="lower right")
    tidy(wins, title="Which family is closest?", xlabel="% of models")
    tidy(
        spread,
        title="Is it close enough?",
        xscale="log",
        xlabel=f"minimum KL (lines at {GOOD} and {POOR})",
        ylabel="models",
    )
    return axes


def plot_map(winners: pd.DataFrame, x: str, y: str, axes: Any = None) -> list[Any]:
    """Minimum KL and the winning family over two columns of `winners()`. Returns the two axes.

    Models at the same point show their median KL and their most frequent winner.
    """
    from matplotlib.colors import LogNorm

    for name in (x, y):
        if name not in winners:
            raise ValueError(
                f"there is no parameter {name!r}; the columns are {', '.join(winners.columns)}"
            )
    points = winners.assign(candidate=_candidates(winners)).dropna(subset=[x, y])
    if points.empty or x == y:
        raise ValueError(f"{x} and {y} must be two parameters of the same models")
    kl = points.groupby([x, y])["kl"].median().clip(_LEAST_KL).reset_index()
    most_frequent = points.value_counts([x, y, "candidate"]).reset_index().drop_duplicates([x, y])
    by_kl, by_family = axes = panels(2, axes, (5.6, 4.4))
    size = float(np.clip(16000 / len(kl), 2, 120))
    if len(kl) == kl[x].nunique() * kl[y].nunique() and min(kl[x].nunique(), kl[y].nunique()) > 1:
        grid = kl.pivot(index=y, columns=x, values="kl")
        drawn = by_kl.pcolormesh(grid.columns, grid.index, grid, norm=LogNorm(), shading="nearest")
        by_kl.contour(
            grid.columns, grid.index, grid, [GOOD, POOR], colors="white", linestyles=["-", "--"]
        )
    else:
        drawn = by_kl.scatter(kl[x], kl[y], c=kl["kl"], s=size, norm=LogNorm(), linewidths=0)
    bar = by_kl.figure.colorbar(drawn, ax=by_kl, label=f"minimum KL (marks at {GOOD} and {POOR})")
    for threshold, style in ((GOOD, "-"), (POOR, "--")):
        if drawn.norm.vmin < threshold < drawn.norm.vmax:
            bar.ax.axhline(threshold, color="white", linestyle=style)
    leading = list(most_frequent["candidate"].value_counts().index[:7])
    for name, colour, marker in zip(
        [*leading, None], [*COLOURS[: len(leading)], "#BBBBBB"], MARKERS, strict=False
    ):
        rows = most_frequent[
            most_frequent["candidate"] == name
            if name
            else ~most_frequent["candidate"].isin(leading)
        ]
        if len(rows):
            by_family.scatter(
                rows[x],
                rows[y],
                s=size,
                color=colour,
                marker=marker,
                linewidths=0,
                label=name or "other",
            )
    by_family.legend(
        frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), markerscale=(36 / size) ** 0.5
    )
    tidy(by_kl, title="Minimum KL", xlabel=x, ylabel=y)
    tidy(by_family, title="Closest family", xlabel=x, ylabel=y)
    return axes
