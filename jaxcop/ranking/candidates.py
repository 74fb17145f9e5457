"""The candidates of a fit, and their table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.engine.sizes import Sizes
from jaxcop.engine.warmup import is_small
from jaxcop.families.registry import Choice, Families, is_registered, parse_families
from jaxcop.fitting.cells import Observed
from jaxcop.fitting.likelihood import COLUMNS, fit_observed
from jaxcop.fitting.margins import MarginKind, MarginOption, check_margin
from jaxcop.fitting.reading import Reading
from jaxcop.nonparametric.spline.copula import SPLINE
from jaxcop.nonparametric.spline.estimation import SplineFit, fit_splines
from jaxcop.numerics.ragged import run_sums
from jaxcop.runtime.haste import hasty_if

NO_WEIGHTED_BIC = "BIC cannot allow for sampling weights; AIC does"
SEPARATION = (
    "so the likelihood rises toward perfect dependence. "
    "The families' fits are at_bound, with no standard errors."
)
IGNORED_TIES = (
    "which a margin other than ranks must take as points, so the fit may be biased. "
    "With ranks they are intervals."
)


class Candidates(NamedTuple):
    """What to fit, and the criterion that ranks it."""

    choices: list[Choice]
    spline: bool
    criterion: str

    @property
    def columns(self) -> list[str]:
        """Those of the table. Beside the spline, the numbers of parameters are worth showing."""
        return [*COLUMNS, "edf"] if self.spline else COLUMNS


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


def checked_candidates(
    families: Families, criterion: str, weighted: bool, ordinal_x: bool
) -> Candidates:
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}")
    if criterion == "bic" and weighted:
        raise ValueError(NO_WEIGHTED_BIC)
    others, spline = split_off_spline(families)
    if spline and not ordinal_x:
        raise ValueError("the spline copula needs an ordinal x")
    choices = parse_families(others, with_independence=True) if others or not spline else []
    return Candidates(choices, spline, criterion)


def checked_margin(margin: MarginOption, reading: Reading) -> MarginKind:
    kind = check_margin(margin)
    if kind is not None and reading.kinds[1] == "ordinal":
        raise ValueError("margin is for a continuous y, but y is ordinal")
    if kind is not None and reading.ties == "interval":
        raise ValueError("ties='interval' needs margin='ranks': a law gives a value no width")
    return kind


class Ranking(NamedTuple):
    frame: pd.DataFrame  # by sample, which the column `table` numbers, and then best first
    splines: list[SplineFit]  # of each sample, if the spline is a candidate


def rank(observed: Observed, candidates: Candidates, sizes: Sizes) -> Ranking:
    """Fit every candidate to every sample. Call it in float64."""
    cells = observed.cells
    families = (choice.family for choice in candidates.choices)
    with hasty_if(is_small(families, len(cells.sizes), len(cells.x))):
        return _rank(observed, candidates, sizes)


def _rank(observed: Observed, candidates: Candidates, sizes: Sizes) -> Ranking:
    frames = []
    if candidates.choices:
        frames.append(fit_observed(observed, candidates.choices, candidates.criterion, sizes))
    if not candidates.spline:
        return Ranking(frames[0], [])

    splines = fit_splines(observed)
    counted = [frame.assign(edf=frame["params"].map(len).astype(float)) for frame in frames]
    frame = pd.concat([*counted, _spline_rows(observed, splines)], ignore_index=True)
    # As among the families, a fit that underflowed looks better than it is.
    merit = frame[candidates.criterion].mask(frame["status"] == "underflow")
    order = np.lexsort((merit, frame["table"]))
    return Ranking(
        frame.iloc[order].reindex(columns=["table", *candidates.columns]).reset_index(drop=True),
        splines,
    )


def _spline_rows(observed: Observed, splines: list[SplineFit]) -> pd.DataFrame:
    cells = observed.cells
    fits = pd.DataFrame(splines)
    log_n = np.log(run_sums(cells.weight, cells.sizes)) if cells.square is None else np.nan
    return fits[["loglik", "status", "edf"]].assign(
        table=fits.index,
        family=SPLINE,
        rotation=0,
        params=[[] for _ in splines],
        se=[[] for _ in splines],
        aic=2 * fits["size"] - 2 * fits["loglik"],
        bic=log_n * fits["size"] - 2 * fits["loglik"],
    )
