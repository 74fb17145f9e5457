"""Fit copulas to pairs of a table's columns, and measure their misfit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas.copula import Copula, label
from jaxcop.copulas.registry import Families
from jaxcop.data.columns.advice import ignoring_cautions
from jaxcop.data.columns.numerals import TEXT
from jaxcop.numerics.types import Floats
from jaxcop.pairs.diagnostics.adequacy import Adequacy, misfit
from jaxcop.pairs.diagnostics.distance import distance_of
from jaxcop.pairs.many import ManyFits, fit_many
from jaxcop.pairs.pair import Kind, Kinds, Pair, Reading, Ties, check_pair
from jaxcop.pairs.ranking import COLUMNS, split_off_spline
from jaxcop.results import succeeded
from jaxcop.runtime.progress import Tally
from jaxcop.runtime.threads import parallel_map

_CHECKS = ["n", "interval_rows", "misfit", "kl", "evidence"]


class Names(NamedTuple):
    """Those of two columns. In a mixed pair the one with levels is first."""

    first: str
    second: str


class ScreenedColumns(NamedTuple):
    """The usable columns of a table, and how their pairs are read."""

    data: pd.DataFrame  # categoricals, which are ordered unless they are nominal, and floats
    ties: Ties
    sampling_weights: Floats | None

    def kinds(self, names: Names) -> Kinds:
        def kind(column: pd.Series) -> Kind:
            if not isinstance(column.dtype, pd.CategoricalDtype):
                return "continuous"
            return "ordinal" if column.dtype.ordered else "nominal"

        return kind(self.data[names.first]), kind(self.data[names.second])

    def read(self, names: Names) -> Pair:
        reading = Reading(kinds=self.kinds(names), ties=self.ties)
        x, y = (self.data[name] for name in names)
        return check_pair(x, y, reading, sampling_weights=self.sampling_weights)

    def fit(self, pairs: list[Names], families: Families, criterion: str = "aic") -> ManyFits:
        """The pairs are all of one kind."""
        weights = self.sampling_weights
        if self.kinds(pairs[0])[0] == "continuous":
            families = split_off_spline(families)[0] or families
        with ignoring_cautions():
            return fit_many(
                [self.data[pair.first] for pair in pairs],
                [self.data[pair.second] for pair in pairs],
                families,
                criterion=criterion,
                kinds=self.kinds(pairs[0]),
                ties=self.ties,
                sampling_weights=None if weights is None else [weights] * len(pairs),
            )

    def by_kind(self, pairs: list[Names]) -> list[list[Names]]:
        groups: dict[Kinds, list[Names]] = {}
        for pair in pairs:
            groups.setdefault(self.kinds(pair), []).append(pair)
        return list(groups.values())


def fit_pairs(
    columns: ScreenedColumns,
    pairs: list[Names],
    families: Families,
    criterion: str,
    test: Callable[[Pair, Copula], Adequacy] | None,
    done: Tally,
) -> tuple[pd.DataFrame, pd.DataFrame, list[Names]]:
    """Fit `families` to each of the `pairs`, and list them by the evidence of a misfit.

    With a `test`, the best family of each pair also gets its p-value.

    Returns:
        Every candidate of every pair; the best of each pair, with its misfit; and the pairs that are
        separated. Both tables begin with the columns first, second and kinds.
    """
    if not pairs:
        empty = pd.DataFrame(columns=[*Names._fields, "kinds", *COLUMNS])
        return empty, empty.reindex(columns=[*empty, *_CHECKS]), []
    candidates = []
    best = []
    separated = []
    for group in columns.by_kind(pairs):
        fits = columns.fit(group, families, criterion)
        names = pd.DataFrame(group).assign(kinds=", ".join(columns.kinds(group[0])))
        candidates.append(
            names.merge(fits.to_frame().drop(columns=["x", "y"]), left_index=True, right_on="pair")
        )
        separated += [group[i] for i in fits.separated]
        checks = _check_winners(columns, group, fits, test, done)
        best.append(names.join(fits.winners().drop(columns=["pair", "x", "y"])).join(checks))
    worst_first = pd.concat(best).sort_values("evidence", ascending=False, ignore_index=True)
    if test is not None:
        worst_first = worst_first.sort_values("p_value", kind="stable", ignore_index=True)
    return pd.concat(candidates, ignore_index=True).drop(columns="pair"), worst_first, separated


def _check_winners(
    columns: ScreenedColumns,
    pairs: list[Names],
    fits: ManyFits,
    test: Callable[[Pair, Copula], Adequacy] | None,
    done: Tally,
) -> pd.DataFrame:
    """Return the counts of each pair that has a fit, and the checks of its best family, by its number."""
    families = fits.best_families()

    def check(number: int) -> dict[str, float]:
        pair = columns.read(pairs[number])
        row: dict[str, float] = {"n": pair.n, "interval_rows": fits.interval_rows[number]}
        copula = families.get(number)
        if copula is None:
            return row
        distance = distance_of(pair, copula, fitted=True)
        row |= {"kl": distance.kl, "evidence": distance.evidence}
        if pair.sampling_weights is None:
            row["misfit"] = misfit(pair, copula)
        if test is not None:
            row["p_value"] = test(pair, copula).p_value
        return row

    names = list(_CHECKS)
    if test is not None:
        names.append("p_value")
    winners = fits.winners()
    fitted = np.flatnonzero(succeeded(winners))
    done.add(len(pairs) - len(fitted))
    rows = parallel_map(done.counting(check, lambda _: 1), fitted.tolist())
    # Without rows the columns would have no type of their own.
    checks = pd.DataFrame(rows, index=fitted, columns=names, dtype=None if rows else float)
    if "edf" in winners:
        # The winner may be the spline, which is not what the checks are of.
        judged = {i: label(own.family, own.rotation) for i, own in families.items()}
        checks.insert(2, "judged", pd.Series(judged, dtype=TEXT))
    return checks
