"""The candidates of a fit, and their table."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.dependence import MEASURES, compile_measures, dependence_measures
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import Choice, Families, is_registered, parse_families
from jaxcop.engine import Fits, solve
from jaxcop.numerics.types import Floats
from jaxcop.pairs.margin_laws import MarginKind, MarginOption, check_margin
from jaxcop.pairs.nominal import order_parameters
from jaxcop.pairs.pair import Kinds, Ties
from jaxcop.pairs.spline.copula import SPLINE, SplineCopula
from jaxcop.pairs.spline.estimation import as_fits, fit_splines
from jaxcop.results import Columns, best_first, candidate_columns
from jaxcop.runtime.haste import hasty_if, is_small
from jaxcop.runtime.threads import in_background

COLUMNS = ["family", "rotation", "params", "se", "loglik", "aic", "bic", "status", *MEASURES]
NO_WEIGHTED_BIC = "BIC cannot allow for sampling weights, strata or clusters; AIC does"
SEPARATION = (
    "so the likelihood rises toward perfect dependence. "
    "The families' fits are at_bound, with no standard errors."
)
IGNORED_TIES = (
    "which a margin other than ranks must take as points, so the fit may be biased. "
    "With ranks they are intervals."
)


class Comparison(NamedTuple):
    """What to fit, and the criterion that ranks it."""

    choices: list[Choice]
    spline: bool
    criterion: str
    errors: bool = True  # without them `se` is NaN, and AIC cannot allow for sampling weights
    nominal: tuple[bool, bool] = (False, False)  # whether the order of x, and of y, is fitted too

    @property
    def columns(self) -> list[str]:
        """Those of the table. Beside the spline, the numbers of parameters are worth showing."""
        return [*COLUMNS, "edf"] if self.spline else COLUMNS

    @property
    def costly(self) -> bool:
        return any(choice.family.costly for choice in self.choices)


def split_off_spline(families: Families) -> tuple[Families, bool]:
    """Return the names of the parametric families, and whether the spline was named too."""
    given = families.split(",") if isinstance(families, str) else list(families)
    others = [
        name for name in given if not (isinstance(name, str) and name.strip().lower() == SPLINE)
    ]
    # A family that the user registered under that name keeps it.
    if len(others) == len(given) or is_registered(SPLINE):
        return given, False
    return others, True


def candidates_of(families: Families, with_independence: bool = False) -> tuple[list[Choice], bool]:
    """The families that are asked for, as from `parse_families`, and whether the spline is."""
    others, spline = split_off_spline(families)
    return parse_families(others, with_independence) if others or not spline else [], spline


def checked_comparison(
    families: Families, criterion: str, weighted: bool, kinds: Kinds
) -> Comparison:
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}")
    if criterion == "bic" and weighted:
        raise ValueError(NO_WEIGHTED_BIC)
    choices, spline = candidates_of(families, with_independence=True)
    x_kind, y_kind = kinds
    if spline and x_kind == "continuous":
        raise ValueError("the spline copula needs an ordinal x")
    return Comparison(
        choices, spline, criterion, nominal=(x_kind == "nominal", y_kind == "nominal")
    )


def checked_margin(margin: MarginOption, kinds: Kinds, ties: Ties) -> MarginKind:
    kind = check_margin(margin)
    if kind is not None and kinds[1] != "continuous":
        raise ValueError(f"margin is for a continuous y, but y is {kinds[1]}")
    if kind is not None and ties == "interval":
        raise ValueError("ties='interval' needs margin='ranks': a law gives a value no width")
    return kind


def rank(cells: Cells, comparison: Comparison) -> tuple[pd.DataFrame, list[SplineCopula]]:
    """Fit every candidate to every sample. Call it in float64.

    The table runs by sample, which its column `problem` numbers, and then best first. The list has
    each sample's spline, if that is a candidate.
    """
    families = [choice.family for choice in comparison.choices]
    offsets = cells.loglik_offsets()
    # BIC counts rows, and a weighted sample has no agreed number of them.
    log_n = np.log(cells.n) if cells.square is None else np.full(len(offsets), np.nan)
    ordering = np.zeros(len(offsets))
    if any(comparison.nominal):
        ordering = np.dot(comparison.nominal, order_parameters(np.array(cells.value_counts())))
        ordering = ordering * cells.design_effects()

    def rows(name: str, fits: Fits, measures: Floats, edf: Floats) -> Columns:
        se = np.full(fits.params.shape, np.nan) if fits.se is None else fits.se
        size = edf if fits.effective_size is None else fits.effective_size
        size = size + np.where(edf > 0, ordering[fits.problem], 0)
        loglik = offsets[fits.problem] - fits.value
        aic = 2 * size - 2 * loglik
        bic = log_n[fits.problem] * size - 2 * loglik
        named = dict(zip(MEASURES, measures.T, strict=True))
        return candidate_columns(
            name, fits, se=se, loglik=loglik, aic=aic, bic=bic, edf=edf, **named
        )

    def family_rows(item: tuple[Family, Fits]) -> Columns:
        family, fits = item
        measures = dependence_measures(families, family, fits.rotation, fits.params)
        return rows(
            family.name, fits, measures, np.full(len(measures), 1.0 * len(family.parameters))
        )

    with hasty_if(is_small(len(cells.sizes), len(cells.x), comparison.costly)):
        with in_background([partial(compile_measures, families)]):
            found = solve(cells, comparison.choices, errors=comparison.errors) if families else {}
        parts = list(map(family_rows, found.items()))
        splines = fit_splines(cells)[0] if comparison.spline else []
    if splines:
        unknown = np.full((len(splines), len(MEASURES)), np.nan)
        edf = np.array([spline.edf for spline in splines])
        fits = as_fits(splines, np.array([-spline.loglik for spline in splines]))
        parts.append(
            rows(SPLINE, fits._replace(effective_size=edf * cells.design_effects()), unknown, edf)
        )
    return best_first(parts, comparison.criterion)[["problem", *comparison.columns]], splines
