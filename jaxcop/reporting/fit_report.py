"""The report of a fit: its tables, its figures, and one self-contained page."""

from pathlib import Path

import pandas as pd

from jaxcop.diagnostics.adequacy import LEVEL, Adequacy
from jaxcop.diagnostics.conditional import qq_of
from jaxcop.families.copula import label
from jaxcop.families.registry import is_registered
from jaxcop.fitting.columns.spelling import comma_list
from jaxcop.fitting.pair import Pair
from jaxcop.fitting.sparse import has_sparse_levels
from jaxcop.nonparametric.empirical_beta import empirical_beta_of
from jaxcop.reporting.files import save_figure, write_csv, write_page
from jaxcop.reporting.qq_plot import is_skewed, plot_qq
from jaxcop.reporting.recommendation import advise
from jaxcop.reporting.score_plot import draw_normal_scores
from jaxcop.results.tabular import as_text, named_params, succeeded, with_parameter_names

# By the usual rule of thumb, candidates within this much AIC or BIC are about as good.
_CLOSE = 2


def write_fit_report(
    folder: Path,
    pair: Pair,
    verdict: Adequacy,
    *,
    rows: int,
    candidates: pd.DataFrame,
    criterion: str,
    held_out: pd.DataFrame,
    notes: list[str],
    seed: int,
) -> Path:
    """Write report.html with its tables and figures, and return the path of the page.

    `verdict` is that of the best family. `pair` has a row for each unit of weight, and `rows`
    counts them before they were repeated. `seed` is that of the simulated positions.
    """
    folder.mkdir(parents=True, exist_ok=True)
    spline_qq = qq_of(pair, verdict.spline)
    quantiles = verdict.qq.to_frame().assign(
        empirical_beta=qq_of(pair, empirical_beta_of(pair, seed)).to_frame()["fitted"],
        spline=spline_qq.to_frame()["fitted"],
    )
    write_csv(with_parameter_names(candidates), folder / "candidates.csv")
    write_csv(held_out, folder / "held_out.csv")
    write_csv(quantiles, folder / "qq.csv")
    qq_image = save_figure(plot_qq(verdict.qq, spline_qq, scale="auto"), folder / "qq.png")
    scores_image = save_figure(
        draw_normal_scores(pair, verdict.copula, seed), folder / "normal_scores.png"
    )

    families = candidates[candidates["family"].map(is_registered)]
    categories = verdict.to_frame()
    departing = categories[categories["adjusted_p_value"] <= LEVEL]
    return write_page(
        "fit.html",
        folder,
        title=f"{pair.x_name} and {pair.y_name}",
        notes=notes,
        pair=pair,
        rows=rows,
        criterion=criterion,
        levels=comma_list(pair.levels),
        y_levels=comma_list(pair.y_levels),
        best=families.iloc[0],
        names=_close_to_best(families, criterion),
        parameters=named_params(verdict.copula.family, verdict.copula.params.tolist()),
        verdict=verdict,
        with_spline=len(families) < len(candidates),
        spline_first=families.index[0] != candidates.index[0],
        advice=advise(
            verdict, held_out, has_spline=bool(pair.levels), sparse=has_sparse_levels(pair)
        ),
        departing=comma_list(departing["level"]),
        furthest=_furthest_level(categories),
        categories=as_text(categories),
        candidates=as_text(candidates),
        held_out=as_text(held_out),
        qq=qq_image,
        in_scores=is_skewed(verdict.qq.margin),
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
