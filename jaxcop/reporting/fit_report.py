"""The report of a fit: its tables, its figures, and one self-contained page.

Its advice comes from the test, the size of a family's misfit, and held-out rows.
The advice has no words of its own for the size. It repeats those of `diagnostics.distance`.
"""

import math
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxcop.copulas.copula import label
from jaxcop.copulas.registry import is_registered
from jaxcop.data.columns.spelling import comma_list
from jaxcop.pairs.beta.copula import empirical_beta_of
from jaxcop.pairs.diagnostics.adequacy import LEVEL, Adequacy
from jaxcop.pairs.diagnostics.conditional import qq_of
from jaxcop.pairs.diagnostics.distance import grades_within, in_words
from jaxcop.pairs.pair import Pair
from jaxcop.pairs.sparse import has_sparse_levels
from jaxcop.reporting.files import save_figure, write_csv, write_page
from jaxcop.reporting.qq_plot import is_skewed, plot_qq
from jaxcop.reporting.score_plot import draw_normal_scores
from jaxcop.results import as_text, named_params, succeeded, with_parameter_names

# A held-out gain within this many standard errors of 0 may well be chance.
_CLEAR = 2
# By the usual rule of thumb, candidates within this much AIC or BIC are about as good.
_CLOSE = 2


class _Action(Enum):
    """What to do. The value is the headline."""

    KEEP = "Keep the family."
    KEEP_FOR_NOW = "Keep the family for now."
    UNCLEAR = "The evidence is unclear."
    MERGE = "Merge some levels, and judge again."
    MEND_SPARSE = "Deal with the sparse levels, and judge again."
    USE_SPLINE = "Use the spline copula."
    DISTRUST = "Do not rely on the family."


class _Advice(NamedTuple):
    action: _Action
    reason: str

    @property
    def headline(self) -> str:
        return self.action.value

    @property
    def keep_family(self) -> bool:
        return self.action in (_Action.KEEP, _Action.KEEP_FOR_NOW)

    @property
    def use_spline(self) -> bool:
        return self.action is _Action.USE_SPLINE

    @property
    def unclear(self) -> bool:
        return self.action is _Action.UNCLEAR


def advise(verdict: Adequacy, held_out: pd.DataFrame, has_spline: bool, sparse: bool) -> _Advice:
    """`has_spline` is whether x is ordinal, as the spline needs. `sparse` is whether a level has few rows."""
    gain, error = held_out.set_index("candidate").loc["spline", ["gain", "gain_se"]]
    lead = gain / error if error > 0 else math.nan
    grades = grades_within(*verdict.kl_interval)
    rejected = not verdict.adequate
    spline_wins = lead > _CLEAR
    may_be_good = "good" in grades
    category_departs = (verdict.to_frame()["adjusted_p_value"] <= LEVEL).any()
    signs = (rejected, category_departs, spline_wins, not may_be_good, verdict.kl_verdict == "poor")
    suspect = any(signs)

    if rejected and verdict.kl_may_be_low and grades != ("poor",):
        reason = "The test has found a misfit, whose size cannot be measured with so many levels."
        return _Advice(_Action.MERGE, reason)

    def because(action: _Action, conclusion: str = "") -> _Advice:
        evidence = f"The fit is {in_words(grades)}. {_on_held_out(lead)}"
        return _Advice(action, f"{evidence} {conclusion}".rstrip())

    def keep(conclusion: str) -> _Advice:
        # An interval that may be too low cannot clear a family.
        if verdict.kl_may_be_low:
            return because(_Action.KEEP_FOR_NOW, "With so many levels, the misfit may be larger.")
        found = "The test has found a misfit, but " if rejected else ""
        return because(_Action.KEEP, f"{found}{conclusion}".capitalize())

    if grades == ("good",):
        return keep("a divergence of that size does not matter.")
    if sparse and (suspect or verdict.kl_verdict != "good"):
        reason = "Any misfit may be that of a few rows; see the note above."
        return _Advice(_Action.MEND_SPARSE, reason)
    if spline_wins and has_spline:
        return because(_Action.USE_SPLINE)
    if "poor" not in grades:
        return keep("the interval rules out a poor fit.")
    if grades == ("poor",) or (spline_wins and not may_be_good):
        return because(_Action.DISTRUST, "Try other families, and see in the plots where it fails.")
    if suspect:
        conclusion = "There are signs of a misfit, and more rows would tell whether it matters."
        return because(_Action.UNCLEAR, f"{conclusion} Until then, judge by the plots.")
    return because(
        _Action.KEEP_FOR_NOW, "Little speaks against it, but only more rows could clear it."
    )


def _on_held_out(lead: float) -> str:
    """`lead` is the spline's gain on the family, in standard errors."""
    if math.isnan(lead):
        return "The held-out rows cannot compare the spline with the family."
    if abs(lead) > _CLEAR:
        side = "better" if lead > 0 else "worse"
        return (
            f"The spline predicts held-out rows clearly {side}, by over {_CLEAR} standard errors."
        )
    return (
        "It is unclear whether the spline predicts held-out rows better: "
        f"its gain of {lead:.1f} standard errors may be chance."
    )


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
    quantiles = verdict.qq.to_frame()
    # These two rest on latent scores, which take no weights.
    scores_image = None
    (folder / "normal_scores.png").unlink(missing_ok=True)
    if pair.sampling_weights is None:
        beta_qq = qq_of(pair, empirical_beta_of(pair, seed))
        quantiles["empirical_beta"] = beta_qq.to_frame()["fitted"]
        scores = draw_normal_scores(pair, verdict.copula, seed)
        scores_image = save_figure(scores, folder / "normal_scores.png")
    quantiles["spline"] = spline_qq.to_frame()["fitted"]
    write_csv(with_parameter_names(candidates), folder / "candidates.csv")
    write_csv(held_out, folder / "held_out.csv")
    write_csv(quantiles, folder / "qq.csv")
    qq_image = save_figure(plot_qq(verdict.qq, spline_qq, scale="auto"), folder / "qq.png")

    families = candidates[candidates["family"].map(is_registered)]
    categories = verdict.to_frame()
    departing = categories[categories["adjusted_p_value"] <= LEVEL]
    return write_page(
        "fit.html",
        folder,
        title=f"{pair.x.name} and {pair.y.name}",
        notes=notes,
        pair=pair,
        rows=rows,
        criterion=criterion,
        levels=comma_list(pair.x.levels),
        y_levels=comma_list(pair.y.levels),
        best=families.iloc[0],
        names=_close_to_best(families, criterion),
        parameters=named_params(verdict.copula.family, verdict.copula.params.tolist()),
        verdict=verdict,
        with_spline=len(families) < len(candidates),
        spline_first=families.index[0] != candidates.index[0],
        advice=advise(
            verdict, held_out, has_spline=bool(pair.x.levels), sparse=has_sparse_levels(pair)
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
