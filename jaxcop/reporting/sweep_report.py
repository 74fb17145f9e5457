"""The report of a sweep: its summary, its maps and its worst models, on one self-contained page."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.registry import is_registered
from jaxcop.kl.multivariate.model import ResponseModel
from jaxcop.kl.projection import project
from jaxcop.laws.batch import Batch
from jaxcop.laws.model import Model
from jaxcop.pairs.diagnostics.conditional import AnyCopula
from jaxcop.reporting.files import save_figure, save_series, write_page
from jaxcop.reporting.loss_plot import draw_losses
from jaxcop.reporting.model_plots import plot_model
from jaxcop.reporting.style import AxesLike
from jaxcop.reporting.sweep_map import MOST_BLOCKS, draw_maps
from jaxcop.reporting.sweep_plots import draw_overview
from jaxcop.reporting.winners import BlockRows, blocks_of, blocks_with, first_few
from jaxcop.results import named_params
from jaxcop.runtime.devices import in_float64
from jaxcop.studies.result import Sweep
from jaxcop.studies.summary import candidate_names
from jaxcop.vines.limit.misfit import vine_misfit

# The plots of a larger sweep show a sample of this many models.
_MOST_PLOTTED = 50_000
# However many blocks share that sample, each keeps this many.
_LEAST_OF_BLOCK = 2500
_SAMPLED = (
    "The overview and the maps show a sample of the models. "
    "The summary counts them all, and the worst are the worst of all."
)
_MAP_FILES = ("map.png", "map_2.png", "map_3.png", "map_4.png", "map_5.png")
_WORST_FILES = ("worst_1.png", "worst_2.png", "worst_3.png")
# A parameter's bearing on KL is judged over this many ranges of it.
_RANGES = 8


class _Misfit(NamedTuple):
    """One of the worst models, with what is closest to it."""

    number: int
    model: Batch
    kl: float
    closest: str
    draw: Callable[[], AxesLike]


def write_sweep_report(
    folder: Path, sweep: Sweep, summary: str, map_axes: tuple[str, str] | None
) -> list[str]:
    """Write report.html and its figures, and return the names of the main files.

    Without `map_axes`, a block is mapped over two parameters that bear much on the divergence.
    """
    winners = sweep.winners(_MOST_PLOTTED)
    sampled = sweep.study.count > _MOST_PLOTTED
    of_each = max(_MOST_PLOTTED // len(sweep.study.models), _LEAST_OF_BLOCK)
    blocks = blocks_of(sweep._winners_by_block(of_each) if sampled else winners)
    overview = save_figure(draw_overview(winners, blocks), folder / "summary.png")
    planned = _plan_maps(blocks, sweep.study.parameter_names(), map_axes)
    maps = save_series(planned, lambda own: draw_maps(*own), folder, _MAP_FILES)
    mapped = {block.name for (shown, _, _), _ in maps for block in shown}
    misfits = (_misfit(sweep, row) for _, row in sweep._worst(len(_WORST_FILES)).iterrows())
    worst = save_series(misfits, lambda own: own.draw(), folder, _WORST_FILES)
    write_page(
        "sweep.html",
        folder,
        title=f"A sweep of {sweep.study.count:,} models",
        notes=[_SAMPLED] if sampled else [],
        summary=summary,
        overview=overview,
        maps=maps,
        unmapped=first_few([block.short_name for block in blocks if block.name not in mapped]),
        worst=worst,
    )
    return ["report.html", "summary.png", *_MAP_FILES[: len(maps)]]


def _plan_maps(
    blocks: list[BlockRows], names: list[str], chosen: tuple[str, str] | None
) -> list[tuple[list[BlockRows], str, str]]:
    """Deal the blocks out to figures. Those that can be mapped over the same parameters stand together."""
    groups = (
        {chosen: blocks_with(blocks, *chosen)} if chosen else _by_telling_parameters(blocks, names)
    )
    return [
        (group[start : start + MOST_BLOCKS], *axes)
        for axes, group in groups.items()
        for start in range(0, len(group), MOST_BLOCKS)
    ]


def _by_telling_parameters(
    blocks: list[BlockRows], names: list[str]
) -> dict[tuple[str, str], list[BlockRows]]:
    """Each block proposes two parameters, and takes those that vary in it and in the most others."""
    largest_first = sorted(blocks, key=lambda block: -len(block.rows))
    proposers = largest_first[: len(_MAP_FILES) * MOST_BLOCKS]
    proposed = dict.fromkeys(_telling_parameters(block.rows, names) for block in proposers)
    pairs = sorted(
        filter(None, proposed), key=lambda pair: -sum(block.varies(*pair) for block in blocks)
    )
    groups: dict[tuple[str, str], list[BlockRows]] = {pair: [] for pair in pairs}
    for block in blocks:
        suited = [pair for pair in pairs if block.varies(*pair)]
        possible = suited or [pair for pair in pairs if block.has(*pair)]
        if possible:
            groups[possible[0]].append(block)
    return groups


def _telling_parameters(models: pd.DataFrame, names: list[str]) -> tuple[str, str] | None:
    """The two parameters of a block over which the rank of KL varies most."""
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


def _misfit(sweep: Sweep, row: pd.Series) -> _Misfit:
    (batch,), _ = sweep.study.expand(row["model"], row["model"] + 1)
    model = batch[0]
    (name,) = candidate_names(pd.DataFrame([row]))
    if isinstance(model, ResponseModel):
        edges = pd.DataFrame(json.loads(row["edges"]))
        table = in_float64(vine_misfit)(model, row["order"], edges)
        return _Misfit(
            row["model"],
            model,
            row["kl"],
            name,
            partial(draw_losses, table, row["kl"], row["kl_error"]),
        )
    assert isinstance(model, Model)
    copula: AnyCopula
    if is_registered(row["family"]):
        copula = Copula(row["family"], row["params"], row["rotation"])
    else:
        # The results hold no spline, but it is quickly found again.
        copula = project(model, row["family"], rule=sweep.study.rule).copula()
    if parameters := named_params(row["family"], row["params"].tolist()):
        name += f" ({parameters})"
    return _Misfit(row["model"], model, row["kl"], name, partial(plot_model, model, copula))
