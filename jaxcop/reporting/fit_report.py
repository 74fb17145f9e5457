"""The report of a fit: its tables, its figures, and one self-contained page."""

from pathlib import Path

import pandas as pd

from jaxcop.diagnostics.adequacy import LEVEL, Adequacy
from jaxcop.diagnostics.conditional import ConditionalQQ
from jaxcop.families.copula import label
from jaxcop.fitting.pair import Pair
from jaxcop.fitting.results import FitResult
from jaxcop.reporting.files import save_figure, write_csv, write_page
from jaxcop.reporting.qq_plot import plot_qq
from jaxcop.reporting.score_plot import draw_normal_scores
from jaxcop.results.tabular import as_text, succeeded

# By the usual rule of thumb, candidates within this much AIC or BIC are about as good.
_CLOSE = 2


def write_fit_report(
    folder: Path,
    pair: Pair,
    result: FitResult,
    verdict: Adequacy,
    beta_qq: ConditionalQQ,
    seed: int,
    notes: list[str],
) -> Path:
    """Write report.html with its tables and figures, and return the path of the page.

    Args:
        folder: Where to write. It is created if need be.
        pair: The data, with a row for each unit of weight.
        result: The ranked candidates.
        verdict: The adequacy test of the best candidate.
        beta_qq: The Q-Q table of the empirical beta copula, to compare the best candidate with.
        seed: The seed of the latent scores.
        notes: Sentences to show at the top of the page.
    """
    folder.mkdir(parents=True, exist_ok=True)
    candidates = result.to_frame()
    categories = verdict.to_frame()
    quantiles = verdict.qq.to_frame().assign(empirical_beta=beta_qq.to_frame()["fitted"])
    write_csv(candidates, folder / "candidates.csv")
    write_csv(quantiles, folder / "qq.csv")
    qq_image = save_figure(plot_qq(verdict.qq, beta_qq), folder / "qq.png")
    scores_image = save_figure(
        draw_normal_scores(pair, result.best, seed), folder / "normal_scores.png"
    )
    departing = categories[categories["adjusted_p_value"] <= LEVEL]
    return write_page(
        "fit.html",
        folder / "report.html",
        title=f"{pair.x_name} and {pair.y_name}",
        notes=[*notes, *result.notes, *verdict.notes],
        result=result,
        best=candidates.iloc[0],
        names=_close_to_best(candidates, result.criterion),
        parameters=list(zip(result.best.definition.parameters, result.best.params, strict=True)),
        verdict=verdict,
        departing=list(departing["level"]),
        furthest=_furthest_level(categories),
        categories=as_text(categories),
        candidates=as_text(candidates),
        qq=qq_image,
        scores=scores_image,
    )


def _close_to_best(candidates: pd.DataFrame, criterion: str) -> list[str]:
    """Name the best candidate, and then those that are about as good."""
    scores = candidates[criterion]
    close = candidates[succeeded(candidates) & (scores < scores.iloc[0] + _CLOSE)]
    return list(map(label, close["family"], close["rotation"]))


def _furthest_level(categories: pd.DataFrame) -> object:
    """Return the level that departs most from the fit. Bootstrap p-values often tie."""
    ranked = categories.sort_values(["p_value", "statistic"], ascending=[True, False])
    return ranked["level"].iloc[0]
