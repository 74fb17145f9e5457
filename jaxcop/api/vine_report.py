"""The report of a vine: its tables, its figures, and one self-contained page."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxcop.api.prediction_report import prediction_part
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.spelling import comma_list
from jaxcop.data.files.frames import TableLike
from jaxcop.pairs.diagnostics.adequacy import LEVEL
from jaxcop.pairs.diagnostics.distance import UNGRADED, kl_text
from jaxcop.reporting.files import save_series, write_csv, write_page
from jaxcop.reporting.vine_plots import EdgeNames
from jaxcop.results import as_text, with_parameter_names
from jaxcop.runtime.progress import Progress

if TYPE_CHECKING:
    from jaxcop.api.vine import Vine

_TREE_FILES = ("tree_1.png", "tree_2.png", "tree_3.png")
_EDGE_FILES = ("edge_1.png", "edge_2.png", "edge_3.png")


def check_verdict(checks: pd.DataFrame) -> str:
    """Say in a few sentences what the table of `Vine.check` shows."""
    tested = checks.dropna(subset="p_value").sort_values("p_value", kind="stable")
    rejected = tested[tested["adjusted_p_value"] <= LEVEL]
    verdict = f"Rejected at the 5% level, allowing for their number: {len(rejected) or 'none'} of {len(tested)} edges."
    if len(rejected):
        verdict += f" The evidence is strongest for {_names(rejected.iloc[0])}."
        verdict += " A rejection does not say how large a misfit is."
    if untested := len(checks) - len(tested):
        verdict += f" {untested} cannot be tested, having too few rows or distinct values."
    varying = checks[checks["adjusted_simplifying_p_value"] <= LEVEL]
    if len(varying):
        worst = varying.loc[varying["simplifying_p_value"].idxmin()]
        verdict += (
            f" The copula of {len(varying)} edge{'s' * (len(varying) > 1)} changes with a given column, "
            f"which the vine cannot follow: most clearly {_names(worst)}, with {worst['varies_with']}."
        )
    return verdict


def edge_finding(check: pd.Series) -> str:
    """Name an edge with the outcome of its tests, by the same p-values as `check_verdict`."""
    p_value = check["adjusted_p_value"]
    outcome = "rejected" if p_value <= LEVEL else "not rejected"
    finding = f"{_names(check)}: {outcome} (adjusted p = {p_value:.3g})"
    if check["adjusted_simplifying_p_value"] <= LEVEL:
        finding += f", changes with {check['varies_with']}"
    return f"{finding}, KL about {kl_text(check['kl'])}"


def _names(check: pd.Series) -> EdgeNames:
    return EdgeNames(check["first"], check["second"], check["given"])


def kinds_of(vine: "Vine") -> dict[str, str]:
    levels, nominal = vine.levels, vine.nominal
    return {
        name: "nominal" if name in nominal else "ordinal" if name in levels else "continuous"
        for name in vine.columns
    }


def edges_overview(edges: pd.DataFrame, checks: pd.DataFrame) -> pd.DataFrame:
    """Each edge with its check, in the order of the trees."""
    results = checks.drop(columns=["tree", "given", "family", "rotation"])
    return edges.merge(results, on=["first", "second"])


def shown_checks(overview: pd.DataFrame) -> pd.DataFrame:
    """Shorten the tests in `edges_overview`. A given column is named only where the copula changes with it."""
    varies = overview["varies_with"].where(overview["adjusted_simplifying_p_value"] <= LEVEL, "")
    details = ["statistic", "df", "simplifying_p_value", "adjusted_simplifying_p_value"]
    return overview.assign(varies_with=varies).drop(columns=details)


def write_vine_report(
    folder: Path,
    vine: "Vine",
    checks: pd.DataFrame,
    title: str,
    rows: TableLike | None = None,
    progress: Progress = False,
) -> Path:
    """Write report.html with its tables and figures to `folder`, and return the path of the page."""
    folder.mkdir(parents=True, exist_ok=True)
    edges = edges_overview(vine.to_frame(), checks)
    try:
        (folder / "vine.json").write_text(vine.to_json(), encoding="utf-8")
    except ValueError as error:
        (folder / "vine.json").unlink(missing_ok=True)
        warn(f"the report has no vine.json: {error}")
    write_csv(
        with_parameter_names(edges.assign(given=edges["given"].map(comma_list))),
        folder / "edges.csv",
    )

    trees = save_series(edges["tree"].unique().tolist(), vine.plot_tree, folder, _TREE_FILES)
    tested = (check for _, check in checks.dropna(subset="p_value").iterrows())
    worst = save_series(
        tested,
        lambda check: vine.plot_edge(check["first"], check["second"], rows),
        folder,
        _EDGE_FILES,
    )
    columns = [
        (name, kind, comma_list(vine.levels.get(name, []))) for name, kind in kinds_of(vine).items()
    ]
    return write_page(
        "vine.html",
        folder,
        title=title,
        notes=vine.notes,
        summary=vine.summary,
        prediction=prediction_part(folder, vine, rows, progress),
        verdict=check_verdict(checks),
        rejected=bool((checks.filter(like="adjusted") <= LEVEL).any(axis=None)),
        columns=pd.DataFrame(
            columns, columns=["column", "type", "levels, lowest first if ordinal"]
        ),
        trees=trees,
        worst=worst,
        finding=edge_finding,
        ungraded=UNGRADED,
        edges=as_text(shown_checks(edges).drop(columns=["lower_tail", "upper_tail"])),
    )
