"""Fit a vine to a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from jaxcop.api import vine_notes
from jaxcop.api.vine import Vine
from jaxcop.copulas import vinecopulib
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.dependence import MEASURES, measures_of
from jaxcop.copulas.registry import Families, names_a_group
from jaxcop.data.columns.advice import option
from jaxcop.data.files.frames import TableLike
from jaxcop.data.files.missing import Missing
from jaxcop.data.files.names import ColumnName
from jaxcop.data.files.table import Table
from jaxcop.numerics.types import Flags
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.margin_laws import MarginKind, MarginOption
from jaxcop.pairs.nominal import in_telling_order
from jaxcop.pairs.pair import MIXED, Reading, Ties
from jaxcop.pairs.ranking import NO_WEIGHTED_BIC, checked_comparison, checked_margin
from jaxcop.pairs.table_columns import (
    DATES,
    ColumnRequests,
    LevelsByColumn,
    MergesByColumn,
    TypedColumns,
)
from jaxcop.pairs.table_weights import WeightsOption, weights_in
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if
from jaxcop.runtime.progress import Progress
from jaxcop.vines.allowance import NO_ALLOWANCE
from jaxcop.vines.edges import FEWEST_ROWS
from jaxcop.vines.fitting import (
    Fitted,
    Truncation,
    allowance_of,
    fit_trees,
    imputation_widening,
    is_short,
    most_trees,
)
from jaxcop.vines.predictors import Goal
from jaxcop.vines.rules import Rules
from jaxcop.vines.sample import Sample, Weights, margins_for, require_varying


@in_float64
def fit_vine(
    frame: TableLike,
    response: ColumnName | None = None,
    families: Families = "simple",
    truncation: Truncation = None,
    *,
    order: Sequence[ColumnName] | None = None,
    criterion: str = "aic",
    regularise: bool = True,
    margins: Mapping[ColumnName, MarginOption] | None = None,
    weights: WeightsOption = None,
    sampling_weights: WeightsOption = None,
    complete_rows: bool = False,
    ordinal: Sequence[ColumnName] = (),
    nominal: Sequence[ColumnName] = (),
    continuous: Sequence[ColumnName] = (),
    skip: Sequence[ColumnName] = (),
    levels: LevelsByColumn | None = None,
    merge: MergesByColumn | None = None,
    missing: Missing = None,
    ties: Ties = "auto",
    progress: Progress = False,
) -> Vine:
    """Fit a regular vine copula to the continuous, ordinal and nominal columns of a table.

    A vine builds the joint law of many columns from copulas of pairs, and can predict one column
    from the others. Each pair is fitted to the rows that have the values that it needs.

    Args:
        frame: A data frame, a dict of columns or a file. Its columns are typed as `screen` does,
            and at most 3,000 may be left after `skip`.
        response: A column to predict. Its predictors are chosen by what they add to its likelihood,
            and rows that lack it are dropped.
        families: The candidates of each edge besides independence, as in `fit`. With `regularise`,
            "simple" and "all" include the spline. "pyvinecopulib" stands for that package's
            families, within its bounds, so that the vine can be exported.
        truncation: The number of trees, or None for all. With "aic" or "bic", that criterion
            chooses it. The response has at most one predictor for each tree.
        order: The response's predictors, in the order in which they are to join it.
        criterion: "aic" or "bic", which chooses the family of each edge.
        regularise: Whether to add priors to the criterion, and to let predictions allow for the
            error of the fit. If not, each edge has its maximum likelihood.
        margins: For some continuous columns, a margin other than the ranks, as `margin` of `fit`.
            With a law, the vine extrapolates in that column.
        weights: Whole numbers that count repeated rows, or the name of their column.
        sampling_weights: Survey weights on any scale, or the name of their column.
        complete_rows: Whether to drop every row that has a missing value.
        ordinal: As in `screen`.
        nominal: As in `screen`.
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
        2     2    pay    age  0.13
    """
    rules = _rules_of(families, criterion, regularise)
    truncation = _checked_truncation(truncation)
    if sampling_weights is not None and "bic" in (criterion, truncation):
        raise ValueError(NO_WEIGHTED_BIC)
    ties = Reading(ties=ties).ties
    laws = _checked_laws(margins, ties)
    needed = _needed_columns(response, order)

    requests = ColumnRequests.of(ordinal, continuous, skip, levels, merge, nominal)
    requests = requests.with_continuous([name for name, law in laws.items() if law is not None])
    table = requests.open(frame, missing, also=needed)
    repeats, repeats_at = weights_in(table, frame, weights, "weights")
    sampling, sampling_at = weights_in(table, frame, sampling_weights, "sampling_weights")
    needed_at = list(map(table.columns.find, needed))
    typed = requests.apply(table, repeats_at | sampling_at, needed_at, repeats)
    goal = _goal_of(table, typed, needed, order is not None, truncation)
    every = Weights(np.ones(len(table.frame)) if repeats is None else repeats, sampling)
    used = _used_rows(typed, goal, every, complete_rows)
    own = every.of_rows(used)

    columns = [column.in_rows(used) for column in typed.columns]
    for column in columns:
        require_varying(column)
    columns = in_telling_order(columns, own.worth, None if goal is None else goal.response)
    names = [column.name for column in columns]
    laws_by_name = {names[_number_of(table, typed, name, "column")]: laws[name] for name in laws}
    variables = margins_for(columns, own, ties, laws_by_name)
    values = np.array([column.values for column in columns])
    sample = Sample.of(variables, values, own, ties)
    with hasty_if(is_short(sample, goal, rules)):
        fitted = fit_trees(sample, goal, rules, truncation, progress)
        edges = _edge_table(fitted, names, own.design_effect)

    allowance = NO_ALLOWANCE
    if regularise and goal is not None:
        allowance = allowance_of(fitted, goal, sample, bool(variables[goal.response].levels))

    dropped = int(np.sum(~used & (every.repeats != 0)))
    dropping = vine_notes.dropping_notes(typed.data, dropped, goal, every, complete_rows)
    if vine_notes.are_many(dropped, len(used)):
        table.remarks.caution(*dropping)
    table.remarks.caution(
        *vine_notes.margin_cautions(variables, ties),
        *vine_notes.telling_gaps(sample, names),
        *vine_notes.edge_cautions(edges),
        *vine_notes.missed_predictors(fitted.regression, goal, names),
    )
    notes = [
        *table.remarks.sentences,
        *table.missing_notes(),
        *typed.notes(used, every.repeats),
        *dropping,
        *vine_notes.gap_notes(typed.data[used]),
        *vine_notes.weight_notes(own),
    ]
    response_name = None if goal is None else names[goal.response]
    fit = partial(
        fit_vine,
        response=response_name,
        families=families,
        truncation=truncation,
        order=None if goal is None or goal.order is None else [names[i] for i in goal.order],
        criterion=criterion,
        regularise=regularise,
        margins={
            names[_number_of(table, typed, name, "column")]: law
            for name, law in (margins or {}).items()
        },
        ties=ties,
    )
    return Vine(
        edges,
        response=response_name,
        n=round(own.repeats.sum()),
        dropped=dropped,
        notes=list(dict.fromkeys(notes)),
        design_effect=own.design_effect,
        widening=allowance.widening,
        blending=allowance.blending,
        imputation_widening=imputation_widening(fitted, sample) if regularise else 1.0,
        _variables=variables,
        _copulas={edge: fit.copula for edge, fit in fitted.fits.items()},
        _predictor_count=None if fitted.regression is None else len(fitted.regression.order),
        _complete_rows=complete_rows,
        _weighted=weights is not None or sampling_weights is not None,
        _values=values,
        _weights=own,
        _refit=partial(_refitted, fit, variables),
    )


def _refitted(
    fit: partial[Vine], margins: Sequence[Margin], frame: pd.DataFrame, weights: Weights
) -> Vine:
    """Fit a frame of the values of those margins. A column that is constant in its rows is left out."""
    varying = frame[weights.repeats > 0].nunique() > 1
    kept = [own for own in margins if varying[own.name] or own.name == fit.keywords["response"]]
    names = [own.name for own in kept]
    order = fit.keywords["order"]
    return fit(
        frame[names],
        order=None if order is None else [name for name in order if name in names],
        margins={name: law for name, law in fit.keywords["margins"].items() if name in names},
        weights=weights.repeats,
        sampling_weights=weights.sampling,
        ordinal=[own.name for own in kept if own.levels and not own.nominal],
        nominal=[own.name for own in kept if own.nominal],
        continuous=[own.name for own in kept if not own.levels],
    )


def _rules_of(families: Families, criterion: str, regularise: bool) -> Rules:
    exportable = isinstance(families, str) and families.strip().lower() == "pyvinecopulib"
    named = list(vinecopulib.FAMILIES) if exportable else families
    comparison = checked_comparison(named, criterion, False, MIXED)
    choices = [choice for choice in comparison.choices if choice.family.parameters]
    spline = comparison.spline or (regularise and names_a_group(named))
    return Rules(choices, "always" if spline else "never", criterion, bool(regularise), exportable)


def _checked_truncation(truncation: Truncation) -> Truncation:
    if isinstance(truncation, Integral) and not isinstance(truncation, bool) and truncation > 0:
        return int(truncation)
    if truncation is None or truncation in ("aic", "bic"):
        return truncation
    raise ValueError(
        f"{option('truncation').removesuffix('=')} must be a number of trees from 1, 'aic' or 'bic', "
        f"not {truncation!r}"
    )


def _checked_laws(
    margins: Mapping[ColumnName, MarginOption] | None, ties: Ties
) -> dict[ColumnName, MarginKind]:
    if not isinstance(margins, Mapping | None):
        raise ValueError(
            f"margins must map columns to laws, as in {{'pay': 'normal'}}, not {margins!r}"
        )
    return {name: checked_margin(law, MIXED, ties) for name, law in (margins or {}).items()}


def _needed_columns(
    response: ColumnName | None, order: Sequence[ColumnName] | None
) -> list[ColumnName]:
    """The response, and then any predictors that are fixed."""
    if response is None and order is not None:
        raise ValueError(
            f"{option('order')} lists the predictors of a response, so it needs {option('response')}"
        )
    predictors = [] if order is None else [order] if isinstance(order, str) else list(order)
    return [] if response is None else [response, *predictors]


def _goal_of(
    table: Table, typed: TypedColumns, needed: list[ColumnName], fixed: bool, truncation: Truncation
) -> Goal | None:
    if not needed:
        return None
    roles = ["response"] + ["predictor"] * (len(needed) - 1)
    response, *order = (_number_of(table, typed, *both) for both in zip(needed, roles, strict=True))
    most = most_trees(len(typed.columns), truncation)
    if len({response, *order}) < len(needed):
        raise ValueError(f"{option('order')} must name each predictor once, and not the response")
    if len(order) > most:
        raise ValueError(
            f"{option('order')} names {len(order)} predictors, and each needs a tree, "
            f"but {option('truncation')} allows {most}"
        )
    return Goal(response, most, order if fixed else None)


def _number_of(table: Table, typed: TypedColumns, wanted: ColumnName, role: str) -> int:
    """The position of a column among those that are used."""
    position = table.columns.find(wanted)
    name = table.columns.distinct[position]
    if name not in typed.data:
        reason = typed.decisions["reason"][position]
        advice = (
            f". To use them, name it in {option('continuous')}" if reason == DATES.reason else ""
        )
        raise ValueError(f"the {role} {name} was left out: {reason}{advice}")
    return list(typed.data).index(name)


def _used_rows(
    typed: TypedColumns, goal: Goal | None, weights: Weights, complete_rows: bool
) -> Flags:
    """Those that have some weight, any response, and some value or, if they must be complete, all.

    Rows without the response would give the predictors the margins of another population.
    """
    known = typed.data.notna().to_numpy()
    used = (known.all(axis=1) if complete_rows else known.any(axis=1)) & (weights.repeats > 0)
    if goal is not None:
        used &= known[:, goal.response]
    if weights.sampling is not None:
        used &= weights.sampling > 0
    count = weights.repeats[used].sum()
    if count < FEWEST_ROWS:
        advice = ""
        if complete_rows and not known.all():
            advice = f" {vine_notes.most_gaps(typed.data)} Leave some out with {option('skip')}"
        raise ValueError(
            f"too few rows: {count:,.0f} of {len(used):,} can be used, and a vine needs {FEWEST_ROWS}.{advice}"
        )
    if (worth := weights.of_rows(used).worth.sum()) < FEWEST_ROWS:
        raise ValueError(
            f"the sampling weights are so uneven that the rows are worth only {worth:.1f}, "
            f"and a vine needs {FEWEST_ROWS}"
        )
    return used


def _edge_table(fitted: Fitted, names: list[str], design_effect: float) -> pd.DataFrame:
    copulas = [fit.copula for fit in fitted.fits.values()]
    of_families = iter(measures_of([own for own in copulas if isinstance(own, Copula)]))
    measured = [
        next(of_families) if isinstance(own, Copula) else (own.tau(), *own.tail_dependence())
        for own in copulas
    ]
    rows = [
        {
            "tree": len(edge.given) + 1,
            "first": names[edge.first],
            "second": names[edge.second],
            "given": [names[i] for i in sorted(edge.given)],
            "family": fit.copula.family,
            "rotation": fit.copula.rotation,
            "params": fit.copula.params.tolist(),
            **dict(zip(MEASURES, measures, strict=True)),
            "loglik": fit.loglik * design_effect,
            "status": fit.status.name.lower(),
            "edf": float(fit.edf),
            "n": fitted.counts[edge],
        }
        for (edge, fit), measures in zip(fitted.fits.items(), measured, strict=True)
    ]
    return pd.DataFrame(rows)
