"""Fit copulas to one mixed pair by maximum likelihood."""

import warnings

import jax

from jaxcop.engine.sizes import sizes_for
from jaxcop.engine.warmup import compiling_ahead
from jaxcop.families.registry import Choice, Families, parse_families
from jaxcop.fitting.columns import BadPair, Column, Levels, Merge
from jaxcop.fitting.dependence import compile_measures
from jaxcop.fitting.likelihood import COLUMNS, fit_tables
from jaxcop.fitting.margins import MarginOption, check_margin, margins_of
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.fitting.results import FitResult, Polyserial
from jaxcop.fitting.samples import Samples
from jaxcop.fitting.tabulation import SampleTables
from jaxcop.runtime.devices import in_float64

SEPARATION = (
    "so the likelihood rises toward perfect dependence. "
    "The fits are at_bound, with no standard errors."
)


def checked_choices(families: Families, criterion: str) -> list[Choice]:
    """The candidates of a fit, once its criterion is known to be valid."""
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}")
    return parse_families(families, with_independence=True)


@in_float64
def fit_pair(
    pair: Pair,
    families: Families = "simple",
    criterion: str = "aic",
    margin: MarginOption = "ranks",
) -> FitResult:
    """`fit` for a pair that has been read and checked."""
    choices = checked_choices(families, criterion)
    samples = Samples.of_pairs([pair])
    values = samples.values()
    margins = margins_of(values, check_margin(margin))
    if margins.faults:
        raise BadPair("bad_margin", margins.faults[0].replace("{y}", pair.y_name))
    cells = samples.cells(values)
    if cells.separated().item():
        warnings.warn(
            f"complete separation: {pair.y_name} alone tells the category of {pair.x_name}, {SEPARATION}",
            stacklevel=4,
        )
    sizes = sizes_for(1)
    with compiling_ahead(choices, sizes, compile_measures):
        tables = SampleTables(cells, margins.odds, sizes)
        frame = fit_tables(tables, margins.estimate, choices, criterion)
    law = jax.tree.map(lambda leaf: leaf.reshape(()), margins.laws)
    return FitResult(frame[COLUMNS], criterion, law, pair, cells, margins.odds)


def fit(
    x: Column,
    y: Column,
    families: Families = "simple",
    weights: Column | None = None,
    criterion: str = "aic",
    *,
    levels: Levels = None,
    merge: Merge = None,
    margin: MarginOption = "ranks",
) -> FitResult:
    """Fit each candidate to the ordinal `x` and the continuous `y`, and rank them.

    `weights` count repeated rows. `levels` orders the values of x, lowest first. `merge` maps a
    level to the neighbour that absorbs it. `margin` is "ranks", a law to fit (`jc.Normal`, or
    "normal"), a law with its parameters, or a CDF. Here "simple" includes independence.
    """
    return fit_pair(read_pair(x, y, weights, levels, merge), families, criterion, margin)


def polyserial(
    x: Column,
    y: Column,
    weights: Column | None = None,
    *,
    levels: Levels = None,
    merge: Merge = None,
) -> Polyserial:
    """The polyserial correlation of `x` with the normal scores of `y`."""
    result = fit_pair(read_pair(x, y, weights, levels, merge), "gaussian")
    row = result.to_frame().iloc[0]
    (rho,) = row["params"]
    (se,) = row["se"]
    return Polyserial(rho, se, float(row["loglik"]), row["status"], result.n, result.dropped)
