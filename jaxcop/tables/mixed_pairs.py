"""Fit copulas to every pair of an ordinal and a continuous column, and measure their misfit."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.diagnostics.adequacy import adequacy_of, misfit
from jaxcop.families.registry import Families
from jaxcop.fitting.likelihood import COLUMNS
from jaxcop.fitting.many import fit_many
from jaxcop.fitting.pair import read_pair
from jaxcop.fitting.results import ManyFits
from jaxcop.results.tabular import succeeded
from jaxcop.runtime.threads import parallel_map


class MixedPair(NamedTuple):
    """The names of two columns."""

    ordinal: str
    continuous: str


class Bootstrap(NamedTuple):
    """The settings of the adequacy test."""

    replicates: int
    seed: int


class PairFits(NamedTuple):
    """The fits of all mixed pairs. Both tables begin with the columns ordinal and continuous."""

    candidates: pd.DataFrame  # Every candidate of every pair.
    best: pd.DataFrame  # The best candidate of each pair and its misfit, the worst pair first.
    polyserials: dict[tuple[str, str], float]  # For the pairs where it could be estimated.


def fit_mixed_pairs(
    data: pd.DataFrame,
    pairs: list[MixedPair],
    families: Families,
    criterion: str,
    bootstrap: Bootstrap | None,
) -> PairFits:
    """Fit `families` to each of the `pairs` of columns of `data`, and rank them by `criterion`.

    With `bootstrap`, the best candidate of each pair also gets the p-value of the adequacy test.
    """
    if not pairs:
        empty = pd.DataFrame(columns=[*MixedPair._fields, *COLUMNS])
        return PairFits(candidates=empty, best=empty.assign(n=0, misfit=0.0), polyserials={})
    xs = [data[pair.ordinal] for pair in pairs]
    ys = [data[pair.continuous] for pair in pairs]
    fits = fit_many(xs, ys, families, criterion=criterion)
    polyserials = _polyserials(pairs, xs, ys)

    names = pd.DataFrame(pairs)
    candidates = names.merge(fits.to_frame(), left_index=True, right_on="pair").drop(columns="pair")
    best = names.join(fits.winners()[COLUMNS]).join(_check_winners(fits, xs, ys, bootstrap))
    worst_first = best.sort_values("misfit", ascending=False, ignore_index=True)
    return PairFits(candidates=candidates, best=worst_first, polyserials=polyserials)


def _polyserials(
    pairs: list[MixedPair], xs: list[pd.Series], ys: list[pd.Series]
) -> dict[tuple[str, str], float]:
    """Return the polyserial correlations, which are the parameters of the Gaussian copulas."""
    with warnings.catch_warnings():
        # The fit of the user's families has already given this warning.
        warnings.filterwarnings("ignore", "complete separation")
        gaussian = fit_many(xs, ys, "gaussian").winners()
    estimates = gaussian["params"][succeeded(gaussian)]
    return {pairs[i]: rho for i, (rho,) in estimates.items()}


def _check_winners(
    fits: ManyFits, xs: list[pd.Series], ys: list[pd.Series], bootstrap: Bootstrap | None
) -> pd.DataFrame:
    """Return n, the misfit and any p-value for each pair that has a fit, indexed by its number."""

    def check(number: int) -> dict[str, float]:
        pair = read_pair(xs[number], ys[number])
        copula = fits.copula(number)
        row = {"n": pair.n, "misfit": misfit(pair, copula)}
        if bootstrap is not None:
            row["p_value"] = adequacy_of(pair, copula, bootstrap.replicates, bootstrap.seed).p_value
        return row

    columns = ["n", "misfit"]
    if bootstrap is not None:
        columns.append("p_value")
    fitted = np.flatnonzero(succeeded(fits.winners()))
    return pd.DataFrame(parallel_map(check, fitted.tolist()), index=fitted, columns=columns)
