"""Vuong's test of which of two fits is closer to the truth."""

import math
from typing import NamedTuple

import numpy as np

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula, label
from jaxcop.data.columns.advice import warn
from jaxcop.laws.built_in import StudentT
from jaxcop.pairs.diagnostics.prediction import log_terms
from jaxcop.pairs.margin_laws import log_tails_of
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.pairs.surveyed import SurveyRows
from jaxcop.runtime.devices import in_float64

# Beyond this a t distribution is as good as normal.
_MOST_DEGREES = 1000.0


def _is_special_case(inner: Copula, outer: Copula) -> bool:
    """Whether the family of `outer`, at its rotation, holds that of `inner`."""
    if inner.family == "independence":
        # Every family comes as close to independence as the data could tell.
        return outer.family != "independence"
    if inner.family not in outer.definition.contains:
        return False
    return inner.rotation == outer.rotation or len(inner.definition.rotations) == 1


class Vuong(NamedTuple):
    """The result of `FitResult.vuong`, a test of which of two fits is closer to the truth.

    Attributes:
        first: The name of the first candidate.
        second: That of the second.
        statistic: Standard normal if the two are equally close. A positive value favours the first.
        p_value: The two-sided p-value. With strata or clusters it is from the t distribution.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> test = jc.fit(x, y, "gaussian,gumbel").vuong("gumbel", "gaussian")
        >>> round(test.statistic, 1)
        2.4
    """

    first: str
    second: str
    statistic: float
    p_value: float


@in_float64
def vuong_test(
    cells: Cells,
    first: Copula | SplineCopula,
    second: Copula | SplineCopula,
    handicap: float,
    rows: SurveyRows | None,
) -> Vuong:
    """`handicap` is what the first is charged for its parameters, less what the second is.

    `rows` are those of the cells, if they have strata or clusters.
    """
    names = [label(copula.family, copula.rotation) for copula in (first, second)]
    n = cells.weight.sum()
    ratio = log_terms(first, cells) - log_terms(second, cells)
    total = cells.weight @ ratio
    square = cells.weight if cells.square is None else cells.square
    spread = math.sqrt(square @ (ratio - total / n) ** 2)
    if spread < 1e-6 * math.sqrt(n):
        raise ValueError(
            f"{names[0]} and {names[1]} were fitted to the same copula, so there is nothing to test"
        )
    sizes = [own.params.size if isinstance(own, Copula) else math.inf for own in (first, second)]
    if cells.degrees_of_freedom().item() <= min(sizes):
        raise ValueError(
            f"the table has too few levels to tell {names[0]} from {names[1]}, so there is nothing to test"
        )
    if _holds(first, second) or _holds(second, first):
        warn(
            f"{names[0]} and {names[1]} are nested, so the p-value of Vuong's test does not hold if the "
            "smaller one is true. Compare their AIC or BIC instead."
        )
    if rows is None:
        statistic = float((total - handicap) / spread)
        return Vuong(names[0], names[1], statistic, math.erfc(abs(statistic) / math.sqrt(2)))
    statistic = float((total - handicap) / (n * math.sqrt(rows.variance(ratio))))
    law = StudentT(df=min(rows.degrees_of_freedom, _MOST_DEGREES))
    tail = math.exp(log_tails_of(law, np.array([statistic])).min())
    return Vuong(names[0], names[1], statistic, min(2 * tail, 1))


def _holds(outer: Copula | SplineCopula, inner: Copula | SplineCopula) -> bool:
    # The spline comes close to any family.
    if isinstance(outer, SplineCopula):
        return True
    return isinstance(inner, Copula) and _is_special_case(inner, outer)
