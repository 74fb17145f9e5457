"""The report of a sweep: its summary, its maps and its worst models, on one self-contained page."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.families.copula import Copula, label
from jaxcop.reporting.files import save_figure, write_page
from jaxcop.reporting.model_plots import plot_model
from jaxcop.reporting.sweep_plots import plot_map, plot_sweep
from jaxcop.results.tabular import named_params, succeeded
from jaxcop.studies.result import Sweep

# The plots of a larger sweep show a sample of this many models.
_MOST_PLOTTED = 50_000
_WORST_MODELS = 3
# A parameter's bearing on KL is judged over this many ranges of it.
_RANGES = 8


class _WorstModel(NamedTuple):
    number: int
    description: str
    copula: str
    kl: float
    image: str


def write_sweep_report(
    folder: Path, sweep: Sweep, summary: str, map_axes: tuple[str, str] | None
) -> list[str]:
    """Write report.html and its figures, and return the names of the main files.

    Without `map_axes`, the map is over the two parameters that bear most on the divergence.
    """
    winners = sweep.winners(_MOST_PLOTTED)
    written = ["report.html", "summary.png"]
    overview = save_figure(plot_sweep(winners), folder / "summary.png")
    map_axes = map_axes or _telling_parameters(winners, sweep.study.parameter_names())
    map_image = None
    if map_axes is not None:
        map_image = save_figure(plot_map(winners, *map_axes), folder / "map.png")
        written.append("map.png")
    worst = winners[succeeded(winners)].nlargest(_WORST_MODELS, "kl")
    write_page(
        "sweep.html",
        folder / "report.html",
        title=f"A sweep of {sweep.manifest['models']:,} models",
        notes=[f"The pictures show a sample of {len(winners):,} models."]
        if len(winners) < sweep.manifest["models"]
        else [],
        summary=summary,
        overview=overview,
        map_axes=map_axes,
        map=map_image,
        worst=[
            _plot_worst(folder / f"worst_{rank}.png", sweep, row)
            for rank, (_, row) in enumerate(worst.iterrows(), 1)
        ],
    )
    return written


def _telling_parameters(winners: pd.DataFrame, names: list[str]) -> tuple[str, str] | None:
    """The two parameters of the largest block over which the rank of KL varies most."""
    models = winners[winners["block"] == winners["block"].mode()[0]]
    rank = models["kl"].rank(pct=True)

    def bearing(name: str) -> float:
        ranges = np.ceil(_RANGES * models[name].rank(pct=True))
        return float(rank.groupby(ranges).transform("mean").var())

    varying = sorted(
        (name for name in names if models[name].nunique() > 1), key=bearing, reverse=True
    )
    # A parameter that only follows the first, as one of two weights does, would draw a line.
    others = [name for name in varying[1:] if abs(models[name].corr(models[varying[0]])) < 0.999]
    return (varying[0], others[0]) if others else None


def _plot_worst(path: Path, sweep: Sweep, row: pd.Series) -> _WorstModel:
    (batch,), _ = sweep.study.expand(row["model"], row["model"] + 1)
    copula = Copula(row["family"], row["params"], row["rotation"])
    name = f"{label(copula.family, copula.rotation)} ({named_params(copula.family, list(row['params']))})"
    image = save_figure(plot_model(batch[0], copula), path)
    return _WorstModel(row["model"], repr(batch[0]), name.removesuffix(" ()"), row["kl"], image)
