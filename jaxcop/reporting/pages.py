"""The reports of a fit and of a screening: tables, figures and one self-contained page."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.diagnostics.adequacy import LEVEL, Adequacy
from jaxcop.diagnostics.conditional import ConditionalQQ
from jaxcop.families.copula import label
from jaxcop.fitting.results import FitResult
from jaxcop.reporting.files import save_figure, write_csv, write_page
from jaxcop.reporting.pair_plots import plot_normal_scores, plot_qq
from jaxcop.reporting.screen_plots import plot_correlations, plot_tree
from jaxcop.results.tabular import as_text, succeeded
from jaxcop.tables.screening import Screening

_WORST_PAIRS = 4


def write_fit_report(
    folder: Path,
    result: FitResult,
    verdict: Adequacy,
    beta: ConditionalQQ,
    x: Any,
    y: Any,
    seed: int,
    notes: list[str],
) -> Path:
    """`x` is an ordered categorical, with a row for each unit of weight."""
    folder.mkdir(parents=True, exist_ok=True)
    frame, categories = result.to_frame(), verdict.to_frame()
    write_csv(frame, folder / "candidates.csv")
    write_csv(
        verdict.qq.to_frame().assign(empirical_beta=beta.to_frame()["fitted"]), folder / "qq.csv"
    )
    close = frame[succeeded(frame) & (frame[result.criterion] < frame[result.criterion][0] + 2)]
    return write_page(
        "fit.html",
        folder / "report.html",
        title=f"{beta.x_name} and {beta.y_name}",
        result=result,
        best=frame.iloc[0],
        names=list(map(label, close["family"], close["rotation"])),
        parameters=list(zip(result.best.definition.parameters, result.best.params, strict=True)),
        verdict=verdict,
        departing=list(categories["level"][categories["adjusted_p_value"] <= LEVEL]),
        furthest=categories.sort_values(["p_value", "statistic"], ascending=[True, False])[
            "level"
        ].iloc[0],
        categories=as_text(categories),
        candidates=as_text(frame),
        notes=notes,
        qq=save_figure(plot_qq(verdict.qq, beta), folder / "qq.png"),
        scores=save_figure(
            plot_normal_scores(x, y, result.best, seed), folder / "normal_scores.png"
        ),
    )


def screening_overview(screening: Screening) -> pd.DataFrame:
    return screening.to_frame().drop(
        columns=["se", "loglik", "aic", "bic", "lower_tail", "upper_tail"]
    )


def write_screen_report(folder: Path, screening: Screening, title: str, notes: list[str]) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    pairs, matrix = screening.to_frame(), screening.correlations
    tables = {
        "pairs": pairs,
        "candidates": screening.candidates,
        "columns": screening.columns,
        "tree": screening.tree,
        "correlations": matrix.reset_index(names=""),
    }
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    worst = pairs[succeeded(pairs)].head(_WORST_PAIRS)
    plots = [
        (
            row,
            save_figure(plot_qq(screening.qq(row.ordinal, row.continuous)), folder / f"qq_{i}.png"),
        )
        for i, row in enumerate(worst.itertuples(), 1)
    ]
    return write_page(
        "screen.html",
        folder / "report.html",
        title=title,
        notes=notes,
        columns=screening.columns,
        pairs=as_text(screening_overview(screening)),
        worst=plots,
        heat_map=save_figure(plot_correlations(matrix), folder / "correlations.png"),
        tree=save_figure(plot_tree(screening.tree), folder / "tree.png"),
    )
