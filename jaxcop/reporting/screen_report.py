"""The report of a screening: its tables, its figures, and one self-contained page."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxcop.diagnostics.adequacy import LEVEL
from jaxcop.diagnostics.grades import UNGRADED
from jaxcop.fitting.columns.spelling import comma_list
from jaxcop.nonparametric.spline.copula import SPLINE
from jaxcop.reporting.files import save_figure, write_csv, write_page
from jaxcop.reporting.qq_plot import plot_qq
from jaxcop.reporting.screen_plots import plot_correlations, plot_tree
from jaxcop.results.tabular import as_text, succeeded, with_parameter_names
from jaxcop.tables.screening import Screening

# This many of the pairs with the most evidence of a misfit get Q-Q plots.
_WORST_PAIRS = 4
# Evidence is about standard normal where the family is true.
_CLEAR_EVIDENCE = 2


class _PairFigure(NamedTuple):
    """The names of two columns, what is known of their misfit, and their Q-Q plots as a data URL."""

    first: str
    second: str
    finding: str
    image: str


def screening_overview(screening: Screening) -> pd.DataFrame:
    """Return the best candidate of each pair, in few enough columns to read at a glance."""
    details = ["se", "loglik", "aic", "bic", "lower_tail", "upper_tail", "misfit"]
    pairs = screening.to_frame()
    if pairs["misfit"].isna().all():
        details += ["kl", "evidence"]
    return pairs.drop(columns=details)


def columns_overview(screening: Screening) -> pd.DataFrame:
    """Return how each column was typed, with its levels as one text."""
    return screening.columns.assign(levels=screening.columns["levels"].map(comma_list))


def write_screen_report(folder: Path, screening: Screening, title: str) -> Path:
    """Write report.html with its tables and figures to `folder`, and return the path of the page."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_tables(folder, screening)
    worst = _plot_worst_pairs(folder, screening)
    heat_map = save_figure(plot_correlations(screening.correlations), folder / "correlations.png")
    tree = save_figure(plot_tree(screening.tree), folder / "tree.png")
    return write_page(
        "screen.html",
        folder / "report.html",
        title=title,
        notes=screening.notes,
        columns=columns_overview(screening),
        pairs=as_text(screening_overview(screening)),
        summary=screening.summary,
        worst=worst,
        ungraded=UNGRADED,
        clear_evidence=_CLEAR_EVIDENCE,
        heat_map=heat_map,
        tree=tree,
    )


def _write_tables(folder: Path, screening: Screening) -> None:
    write_csv(with_parameter_names(screening.to_frame()), folder / "pairs.csv")
    write_csv(with_parameter_names(screening.candidates), folder / "candidates.csv")
    write_csv(columns_overview(screening), folder / "columns.csv")
    write_csv(screening.tree, folder / "tree.csv")
    write_csv(screening.correlations.reset_index(names=""), folder / "correlations.csv")


def _plot_worst_pairs(folder: Path, screening: Screening) -> list[_PairFigure]:
    pairs = screening.to_frame()
    worst = pairs[succeeded(pairs) & pairs["misfit"].notna()].head(_WORST_PAIRS)
    figures = []
    for rank, (_, row) in enumerate(worst.iterrows(), start=1):
        first, second = row.iloc[:2]
        # Where the spline won, the family that misfits is drawn too, on top.
        judged = row["judged"] if row["family"] == SPLINE and "judged" in row else None
        tables = [screening.qq(first, second, name) for name in dict.fromkeys([judged, None])]
        image = save_figure(plot_qq(*tables, scale="auto"), folder / f"qq_{rank}.png")
        figures.append(_PairFigure(first, second, pair_finding(row), image))
    return figures


def pair_finding(pair: pd.Series) -> str:
    """Say whether a pair has a misfit. Its test decides if it has one, as on the page of its fit."""
    if "p_value" in pair and pd.notna(pair["p_value"]):
        outcome = "rejects" if pair["p_value"] <= LEVEL else "does not reject"
        return f"The test {outcome} the family (p = {pair['p_value']:.3g})."
    outcome = "is seldom chance" if pair["evidence"] > _CLEAR_EVIDENCE else "may be chance"
    return f"The evidence of a misfit is {pair['evidence']:.2f}, which {outcome}."
