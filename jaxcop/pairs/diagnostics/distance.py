"""Estimate from a sample how far a copula is from the truth, in KL divergence.

The spline copula stands in for the truth. It gains on the copula by n times the divergence, and by
what its greater freedom gains from noise, which is taken off.

One rule puts the size of a misfit into words, for every page and printed verdict.
An estimate is noisy, so the words are those of its whole interval, and never of the estimate alone.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcop.copulas.copula import Copula
from jaxcop.pairs.diagnostics.categories import in_categories
from jaxcop.pairs.diagnostics.prediction import log_terms
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.pairs.spline.estimation import fit_splines
from jaxcop.pairs.surveyed import SurveyRows, with_design_effect
from jaxcop.results import GOOD, POOR, VERDICTS, verdicts
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small

SCALE = f"Under {GOOD} is good, and over {POOR} is poor"
# For a table that has estimates and no intervals.
UNGRADED = (
    f"{SCALE}, but an estimate alone cannot say which: "
    "in a few hundred rows, chance can take it from one to the other."
)
_NORMAL_QUANTILE = 1.959964
# The spline chooses its own smoothness, so it can follow noise even where it ends with no more
# parameters than the family.
_LEAST_FREEDOM = 2.0


def grade(kl: float) -> str:
    """The paper's word for a divergence."""
    return verdicts(np.array([kl]))[0]


def grades_within(lower: float, upper: float) -> tuple[str, ...]:
    """The grades that an interval allows, the best first. One that is not a number rules out none."""
    if np.isnan([lower, upper]).any():
        return VERDICTS
    return VERDICTS[VERDICTS.index(grade(lower)) : VERDICTS.index(grade(upper)) + 1]


def in_words(grades: tuple[str, ...]) -> str:
    """What a fit is, if it has one of these grades: "good or borderline", say."""
    return "anything from good to poor" if grades == VERDICTS else " or ".join(grades)


def size_sentence(kl: float, lower: float, upper: float) -> str:
    """An estimate, its 95% interval, and the grades that this allows."""
    grades = grades_within(lower, upper)
    interval = f"95% interval {kl_text(lower)} to {kl_text(upper)}"
    outcome = (
        "this sample cannot tell which it is" if grades == VERDICTS else f"it is {in_words(grades)}"
    )
    return f"Its KL divergence is about {kl_text(kl)} ({interval}). {SCALE}, so {outcome}."


def kl_text(kl: float) -> str:
    """A divergence to two digits, or to more where two would round it onto a threshold."""
    texts = (f"{kl:.{digits}g}" for digits in range(2, 17))
    return next((text for text in texts if float(text) not in (GOOD, POOR)), f"{kl:g}")


class Distance(NamedTuple):
    """The estimate, its 95% interval, and the spline that it was measured against."""

    kl: float
    lower: float
    upper: float
    evidence: float  # of any misfit; roughly standard normal if there is none
    spline: SplineCopula


@in_float64
def distance_of(pair: Pair, copula: Copula, fitted: bool) -> Distance:
    """`fitted` says whether the copula's parameters came from this pair."""
    pair = in_categories(pair)
    cells = with_design_effect(pair, observe_pair(pair).cells)
    with hasty_if(is_small(rows=len(cells.x))):
        (spline,), (optimism,) = fit_splines(cells)
        ratios = log_terms(spline, cells) - log_terms(copula, cells)
    # A survey counts as n rows over its design effect.
    effect = cells.design_effects().item()
    n, weight = pair.n / effect, cells.weight / effect
    gain = float(weight @ ratios)
    extra = optimism - (copula.params.size if fitted else 0)
    excess = 2 * gain - extra

    # 2 gain is about noncentral chi-squared, with the noncentrality 2 n KL. By Sankaran's
    # approximation the root below is then normal. Its variance would be 1 for a slight misfit.
    freedom = max(extra, _LEAST_FREEDOM)
    shift = (freedom - 1) / 2
    statistic = excess + freedom
    root = math.sqrt(max(statistic - shift, 0))
    scatter = float(weight @ (ratios - gain / n) ** 2)
    if pair.is_survey:
        scatter = n**2 * SurveyRows.of(pair, cells).variance(ratios)
    variance = float(np.clip(scatter / max(2 * gain, freedom), 1, None))
    reach = _NORMAL_QUANTILE * math.sqrt(variance)
    lower = max(root - reach, 0) ** 2 - shift
    upper = (max(root, math.sqrt(shift)) + reach) ** 2 - shift
    kl, lower, upper = (max(value, 0) / (2 * n) for value in (excess, lower, upper))
    # With no misfit, the square of the root has the mean shift + 1, and a variance takes 1/2 of that.
    return Distance(kl, lower, upper, root - math.sqrt(shift + 0.5), spline)
