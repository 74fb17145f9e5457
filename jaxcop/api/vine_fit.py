"""Fit a vine to a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from jaxcop.api.vine import Vine
from jaxcop.copulas import vinecopulib
from jaxcop.copulas.dependence import MEASURES, measures_of
from jaxcop.copulas.registry import Families
from jaxcop.data.columns.advice import option
from jaxcop.data.files.frames import TableLike
from jaxcop.data.files.missing import Missing
from jaxcop.data.files.names import ColumnName
from jaxcop.data.files.table import Table
from jaxcop.numerics.types import Flags, Floats
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.pair import Reading, Ties
from jaxcop.pairs.ranking import checked_comparison
from jaxcop.pairs.table_columns import (
    DATES,
    ColumnRequests,
    LevelsByColumn,
    MergesByColumn,
    TypedColumns,
)
from jaxcop.results import succeeded
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if
from jaxcop.runtime.progress import Progress
from jaxcop.vines.fitting import Truncation, fit_trees, is_short, latent_correlations, penalty_of
from jaxcop.vines.selection import EdgeFit, Rules
from jaxcop.vines.structure import Edge, partial_correlation

_FEWEST_ROWS = 10
_COLUMNS_BLAMED = 5
# Beyond this Kendall's tau, one column of an edge all but determines the other.
_NEARLY_PERFECT = 0.97
# Dropping more than this share of the rows is worth a warning.
_MANY_DROPPED = 0.2
# A column that a truncated vine leaves out of the prediction is warned of if its partial correlation
# with the response is over this, and over this many standard errors.
_USEFUL_CORRELATION = 0.15
_USEFUL_ERRORS = 4


@in_float64
def fit_vine(
    frame: TableLike,
    response: ColumnName | None = None,
    families: Families = "simple",
    truncation: Truncation = None,
    *,
    criterion: str = "aic",
    ordinal: Sequence[ColumnName] = (),
    continuous: Sequence[ColumnName] = (),
    skip: Sequence[ColumnName] = (),
    levels: LevelsByColumn | None = None,
    merge: MergesByColumn | None = None,
    missing: Missing = None,
    ties: Ties = "auto",
    progress: Progress = False,
) -> Vine:
    """Fit a regular vine copula to the ordinal and continuous columns of a table, on its complete rows.

    A vine builds the joint law of many columns from copulas of pairs, and can predict one column
    from the others.

    Args:
        frame: A data frame, a dict of columns or a file. Its columns are typed as `screen` does,
            and at most 3,000 may be left after `skip`.
        response: A column to predict from the others. It is made a leaf of every tree.
        families: The candidates of each edge besides independence, as in `fit`. "pyvinecopulib"
            stands for that package's families, within its bounds, so that the vine can be exported.
        truncation: The number of trees, or None for all. With "aic" or "bic", that criterion
            chooses it. The response is predicted from one column for each tree.
        criterion: "aic" or "bic", which chooses the family of each edge.
        ordinal: As in `screen`.
        continuous: As in `screen`.
        skip: As in `screen`.
        levels: As in `screen`.
        merge: As in `screen`.
        missing: As in `screen`. The codes also apply to new rows.
        ties: As in `fit`.
        progress: True for a bar, or a function that is called with the number of edges done.

    Returns:
        The vine, with the margins of its columns.

    Examples:
        >>> a, b, c = np.random.default_rng(0).normal(size=(3, 400))
        >>> table = {"pay": np.exp(a + b / 2), "grade": np.digitize(a, [-1, 0, 1]), "age": a + c}
        >>> vine = jc.fit_vine(table, response="pay", families="gaussian")
        >>> vine.to_frame()[["tree", "first", "second", "tau"]].round(2)
           tree  first second   tau
        0     1  grade    pay  0.70
        1     1  grade    age  0.52
        2     2    pay    age  0.14
    """
    exportable = isinstance(families, str) and families.strip().lower() == "pyvinecopulib"
    comparison = checked_comparison(
        list(vinecopulib.FAMILIES) if exportable else families, criterion, False, True
    )
    if comparison.spline:
        raise ValueError("the spline copula cannot be an edge of a vine; name parametric families")
    truncation = _checked_truncation(truncation)
    ties = Reading(ties=ties).ties

    requests = ColumnRequests.of(ordinal, continuous, skip, levels, merge)
    table = requests.open(frame, missing, also=[] if response is None else [response])
    typed = requests.apply(table)
    response_name = None if response is None else _usable_response(table, typed, response)
    _tell_of_skipped(table, typed)
    complete, dropping = _complete_rows(typed.data)
    n = int(complete.sum())
    if n < (1 - _MANY_DROPPED) * len(complete):
        table.remarks.caution(*dropping)
    columns = [column.in_rows(complete) for column in typed.columns]
    margins = [Margin.of(column, ties) for column in columns]
    for margin in margins:
        if len(margin.values) < 2:
            raise ValueError(
                f"{margin.name} is constant in the {n:,} complete rows; leave it out with {option('skip')}"
            )

    names = [margin.name for margin in margins]
    choices = [choice for choice in comparison.choices if choice.family.parameters]
    places = [own.place(column.values) for own, column in zip(margins, columns, strict=True)]
    response_number = None if response_name is None else names.index(response_name)
    rules = Rules(choices, penalty_of(criterion, n), exportable)
    with hasty_if(is_short(places, rules)):
        correlations = latent_correlations(places)
        fits = fit_trees(places, correlations, response_number, rules, truncation, progress)
        edges = _edge_table(fits, names)
    cautions = _cautions(edges)
    if response_number is not None:
        cautions += _unused_predictors(list(fits), correlations, response_number, names, n)
    table.remarks.caution(*cautions)
    notes = [
        *table.remarks.sentences,
        *table.missing_notes(),
        *typed.notes(complete),
        *dropping,
    ]
    return Vine(
        edges,
        response=response_name,
        n=n,
        dropped=len(complete) - n,
        notes=list(dict.fromkeys(notes)),
        _variables=margins,
        _copulas={edge: fit.copula for edge, fit in fits.items()},
        _values=np.array([column.values for column in columns]),
    )


def _checked_truncation(truncation: Truncation) -> Truncation:
    if isinstance(truncation, Integral) and not isinstance(truncation, bool) and truncation > 0:
        return int(truncation)
    if truncation is None or truncation in ("aic", "bic"):
        return truncation
    raise ValueError(
        f"{option('truncation').removesuffix('=')} must be a number of trees from 1, 'aic' or 'bic', "
        f"not {truncation!r}"
    )


def _usable_response(table: Table, typed: TypedColumns, response: ColumnName) -> str:
    position = table.columns.find(response)
    name = table.columns.distinct[position]
    if name not in typed.data:
        reason = typed.decisions["reason"][position]
        advice = (
            f". To use them, name it in {option('continuous')}" if reason == DATES.reason else ""
        )
        raise ValueError(f"the response {name} was left out: {reason}{advice}")
    return name


def _tell_of_skipped(table: Table, typed: TypedColumns) -> None:
    """A vine shows no table of types, so a column that it leaves out unasked would go unnoticed."""
    skipped = typed.decisions.query("type == 'skipped' and reason != 'as asked'")
    for name, reason in zip(skipped["column"], skipped["reason"], strict=True):
        if f"{name} was skipped: {reason}" not in table.remarks.sentences:
            table.remarks.guess(f"{name} was left out: {reason}")


def _complete_rows(data: pd.DataFrame) -> tuple[Flags, list[str]]:
    """Which rows have no missing value, and a sentence on the others if there are any."""
    complete = data.notna().all(axis=1).to_numpy()
    kept = complete.sum()
    gaps = data.isna().sum().sort_values(ascending=False, kind="stable")
    blamed = ", ".join(
        f"{name} ({count:,})" for name, count in gaps[gaps > 0][:_COLUMNS_BLAMED].items()
    )
    most = f"The columns with the most missing values: {blamed}."
    if kept < _FEWEST_ROWS:
        advice = f" {most} Leave some out with {option('skip')}" if blamed else ""
        raise ValueError(
            f"too few rows: {kept:,} of {len(data):,} are complete, and a vine needs {_FEWEST_ROWS}.{advice}"
        )
    dropping = f"{len(data) - kept:,} of {len(data):,} rows were dropped as incomplete. {most}"
    return complete, [dropping] if blamed else []


def _edge_table(fits: Mapping[Edge, EdgeFit], names: list[str]) -> pd.DataFrame:
    measured = np.asarray(measures_of([fit.copula for fit in fits.values()]))
    rows = [
        {
            "tree": len(edge.given) + 1,
            "first": names[edge.first],
            "second": names[edge.second],
            "given": [names[i] for i in sorted(edge.given)],
            "family": fit.family.name,
            "rotation": int(fit.rotation),
            "params": fit.params.tolist(),
            **dict(zip(MEASURES, measures, strict=True)),
            "loglik": fit.loglik,
            "status": fit.status.name.lower(),
        }
        for (edge, fit), measures in zip(fits.items(), measured, strict=True)
    ]
    return pd.DataFrame(rows)


def _cautions(edges: pd.DataFrame) -> list[str]:
    def listed(rows: pd.DataFrame) -> str:
        return "; ".join(rows["first"] + " and " + rows["second"])

    cautions = []
    if len(perfect := edges[edges["tau"].abs() > _NEARLY_PERFECT]):
        cautions.append(
            f"The dependence is all but perfect between {listed(perfect)}. If one is computed from "
            f"the other, leave it out with {option('skip')}"
        )
    if len(failed := edges[~succeeded(edges)]):
        cautions.append(
            f"The fit did not reach its optimum for {listed(failed)}; see the column status. "
            "The log-likelihood is still that of the parameters shown."
        )
    return cautions


def _unused_predictors(
    edges: list[Edge], correlations: Floats, response: int, names: list[str], n: int
) -> list[str]:
    """A caution if truncation keeps a column out of the prediction that would add to it."""
    used = frozenset(edge.partner(response) for edge in edges if response in edge.variables)
    least = max(_USEFUL_CORRELATION, _USEFUL_ERRORS / np.sqrt(n))
    useful = [
        names[other]
        for other in sorted(set(range(len(names))) - used - {response})
        if abs(partial_correlation(correlations, Edge(response, other, used))) > least
    ]
    if not useful:
        return []
    return [
        f"With so few trees, {names[response]} is predicted only from {', '.join(names[i] for i in sorted(used))}, "
        f"though it also depends on {', '.join(useful)}. Fit more trees, or fewer columns."
    ]
