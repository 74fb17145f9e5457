"""The report of a screening: its tables, its figures, and one self-contained page."""

from functools import partial
from pathlib import Path

import pandas as pd

from jaxcop.data.columns.spelling import comma_list
from jaxcop.pairs.diagnostics.adequacy import LEVEL
from jaxcop.pairs.diagnostics.distance import UNGRADED
from jaxcop.pairs.screening import Screening
from jaxcop.pairs.spline.copula import SPLINE
from jaxcop.reporting.files import save_figure, save_series, write_csv, write_page
from jaxcop.reporting.qq_plot import plot_qq
from jaxcop.reporting.screen_plots import plot_correlations, plot_tree
from jaxcop.reporting.style import AxesLike
from jaxcop.results import as_text, succeeded, with_parameter_names

# The pairs with the most evidence of a misfit get Q-Q plots.
_QQ_FILES = ("qq_1.png", "qq_2.png", "qq_3.png", "qq_4.png")
# Evidence is about standard normal where the family is true.
_CLEAR_EVIDENCE = 2


def screening_overview(screening: Screening) -> pd.DataFrame:
    """Return the best candidate of each pair, in few enough columns to read at a glance."""
    details = ["se", "loglik", "aic", "bic", "lower_tail", "upper_tail", "misfit"]
    pairs = screening.to_frame()
    if pairs["misfit"].isna().all():
        details += ["kl", "evidence"]
    return pairs.drop(columns=details)


def write_screen_report(folder: Path, screening: Screening, title: str) -> Path:
    """Write report.html with its tables and figures to `folder`, and return the path of the page."""
    folder.mkdir(parents=True, exist_ok=True)
    pairs = screening.to_frame()
    columns = screening.columns.assign(levels=screening.columns["levels"].map(comma_list))
    write_csv(with_parameter_names(pairs), folder / "pairs.csv")
    write_csv(with_parameter_names(screening.candidates), folder / "candidates.csv")
    write_csv(columns, folder / "columns.csv")
    write_csv(screening.tree, folder / "tree.csv")
    write_csv(screening.correlations.reset_index(names=""), folder / "correlations.csv")

    measured = (row for _, row in pairs[succeeded(pairs) & pairs["misfit"].notna()].iterrows())
    worst = save_series(measured, partial(_plot_pair, screening), folder, _QQ_FILES)
    heat_map = save_figure(plot_correlations(screening.correlations), folder / "correlations.png")
    tree = save_figure(plot_tree(screening.tree), folder / "tree.png")
    return write_page(
        "screen.html",
        folder,
        title=title,
        notes=screening.notes,
        columns=columns,
        pairs=as_text(screening_overview(screening)),
        summary=screening.summary,
        worst=worst,
        finding=pair_finding,
        ungraded=UNGRADED,
        clear_evidence=_CLEAR_EVIDENCE,
        heat_map=heat_map,
        tree=tree,
    )


def _plot_pair(screening: Screening, pair: pd.Series) -> AxesLike:
    first, second = pair.iloc[:2]
    # Where the spline won, the family that misfits is drawn too, on top.
    judged = pair["judged"] if pair["family"] == SPLINE and "judged" in pair else None
    tables = [screening.qq(first, second, name) for name in dict.fromkeys([judged, None])]
    return plot_qq(*tables, scale="auto")


def pair_finding(pair: pd.Series) -> str:
    """Say whether a pair has a misfit. Its test decides if it has one, as on the page of its fit."""
    if "p_value" in pair and pd.notna(pair["p_value"]):
        outcome = "rejects" if pair["p_value"] <= LEVEL else "does not reject"
        return f"The test {outcome} the family (p = {pair['p_value']:.3g})."
    outcome = "is seldom chance" if pair["evidence"] > _CLEAR_EVIDENCE else "may be chance"
    return f"The evidence of a misfit is {pair['evidence']:.2f}, which {outcome}."
