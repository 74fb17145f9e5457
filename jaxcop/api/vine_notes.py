"""What `fit_vine` tells of the rows, the margins and the edges."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcop.copulas.place import middle_of
from jaxcop.copulas.scores import rough_scores
from jaxcop.data.columns.advice import either, option
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.observing import are_intervals
from jaxcop.pairs.pair import Ties
from jaxcop.pairs.ranking import IGNORED_TIES
from jaxcop.results import succeeded
from jaxcop.vines.edges import FEWEST_ROWS, is_known
from jaxcop.vines.predictors import Goal, Regression
from jaxcop.vines.sample import Sample, Weights

_MOST_NAMED = 5
# Beyond this Kendall's tau, one column of an edge all but determines the other.
_NEARLY_PERFECT = 0.97
# Dropping more than this share of the rows is worth a warning.
_MANY_DROPPED = 0.2
# The rows that have a column are unlike the others if they move the mean of another column's normal
# score by this much, and by this many standard errors.
_TELLING_SHIFT = 0.1
_TELLING_ERRORS = 5


def are_many(dropped: int, rows: int) -> bool:
    return dropped > _MANY_DROPPED * rows


def most_gaps(data: pd.DataFrame) -> str:
    gaps = data.isna().sum().sort_values(ascending=False, kind="stable")
    blamed = ", ".join(
        f"{name} ({count:,})" for name, count in gaps[gaps > 0][:_MOST_NAMED].items()
    )
    return f"The columns with the most missing values: {blamed}."


def dropping_notes(
    data: pd.DataFrame, dropped: int, goal: Goal | None, weights: Weights, complete_rows: bool
) -> list[str]:
    """A sentence on the rows that were dropped, if any were."""
    if not dropped:
        return []
    fate = f"{dropped:,} of {len(data):,} rows were dropped"
    if complete_rows and data.isna().any(axis=None):
        return [f"{fate} as incomplete. {most_gaps(data)}"]
    lacked = ["every value" if goal is None else str(data.columns[goal.response])]
    if weights.sampling is not None or np.isnan(weights.repeats).any():
        lacked.append("a weight")
    return [f"{fate} for lacking {' or '.join(lacked)}."]


def gap_notes(used: pd.DataFrame) -> list[str]:
    """A sentence on the incomplete rows, if there are any."""
    incomplete = used.isna().any(axis=1).sum()
    share = f"{incomplete:,} of {len(used):,} rows are incomplete"
    return (
        [f"{share}, and each edge uses those that it can. {most_gaps(used)}"] if incomplete else []
    )


def telling_gaps(sample: Sample, names: Sequence[str]) -> list[str]:
    """A caution if a column is plainly not missing completely at random."""
    known = np.array(list(map(is_known, sample.places)))
    if known.all():
        return []
    scores = np.where(known, [rough_scores(middle_of(own).logit) for own in sample.places], 0)
    held = known * sample.worth
    # A row for each column that has gaps, and a column for each that may show it.
    both, every = np.maximum(held @ known.T, 1), held.sum(axis=1)
    shifts = np.abs(held @ scores.T / both - scores @ sample.worth / every)
    errors = np.sqrt(np.maximum(1 / both - 1 / every, 0))
    telling = np.where((shifts > _TELLING_ERRORS * errors) & (both > 1), shifts, 0)
    if telling.max() < _TELLING_SHIFT:
        return []
    gappy, other = (names[int(i)] for i in np.unravel_index(telling.argmax(), telling.shape))
    dropping = either(flag="--complete-rows", python="complete_rows=True")
    return [
        f"Whether {gappy} is missing depends on {other}, but the vine takes gaps to fall by chance, so it "
        f"may be far off. Compare it with the vine of {dropping}, which describes the complete rows alone. "
        "To impute, fit again to the imputed rows, several times over."
    ]


def weight_notes(weights: Weights) -> list[str]:
    if weights.sampling is None:
        return []
    return [
        f"The sampling weights have a design effect of {weights.design_effect:.2f}. The choice of the "
        "edges, the intervals, the checks and the AIC allow for them; there is no BIC."
    ]


def margin_cautions(margins: Sequence[Margin], ties: Ties) -> list[str]:
    return [
        f"{margin.name} has heavy ties, {IGNORED_TIES}"
        for margin in margins
        if margin.law is not None and are_intervals(margin.tally, "continuous", ties).any()
    ]


def edge_cautions(edges: pd.DataFrame) -> list[str]:
    def listed(rows: pd.DataFrame) -> str:
        more = f"; and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else ""
        return "; ".join((rows["first"] + " and " + rows["second"])[:_MOST_NAMED]) + more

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
    if len(empty := edges[edges["n"] < FEWEST_ROWS]):
        cautions.append(
            f"Fewer than {FEWEST_ROWS} rows have the values that an edge needs, so it was left independent: "
            f"{listed(empty)}."
        )
    return cautions


def missed_predictors(
    regression: Regression | None, goal: Goal | None, names: Sequence[str]
) -> list[str]:
    """A caution if truncation keeps a column out of the prediction that would add to it."""
    if regression is None or goal is None or not regression.missed:
        return []
    used, missed = (
        ", ".join(names[i] for i in sorted(own)) for own in (regression.order, regression.missed)
    )
    return [
        f"With so few trees, {names[goal.response]} is predicted only from {used}, "
        f"though it also depends on {missed}. Fit more trees to use them."
    ]
