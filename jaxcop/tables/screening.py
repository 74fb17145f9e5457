"""Screen a whole table: type its columns, correlate them, and fit every mixed pair."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.diagnostics.adequacy import adequacy_of, misfit
from jaxcop.diagnostics.conditional import ConditionalQQ, conditional_qq
from jaxcop.families.registry import Families
from jaxcop.fitting.columns import numbers, ordinal_codes
from jaxcop.fitting.fit import fit_many
from jaxcop.fitting.likelihood import COLUMNS
from jaxcop.fitting.pair import read_pair
from jaxcop.results.tabular import Ranked, succeeded
from jaxcop.runtime.devices import parallel_map
from jaxcop.tables.correlations import correlation_matrix, spanning_tree
from jaxcop.tables.kinds import kind_of
from jaxcop.tables.table import Table, find_column


@dataclass(frozen=True, repr=False)
class Screening(Ranked):
    """`to_frame()` has the best candidate of each mixed pair, the worst fitting pair first."""

    columns: pd.DataFrame  # column, type, reason
    correlations: pd.DataFrame
    tree: pd.DataFrame  # first, second, correlation
    candidates: pd.DataFrame  # every fit of every pair
    _data: pd.DataFrame

    def qq(self, ordinal: str, continuous: str) -> ConditionalQQ:
        """The conditional Q-Q table of a pair under its best copula."""
        rows = self._frame[
            (self._frame["ordinal"] == ordinal) & (self._frame["continuous"] == continuous)
        ]
        if rows.empty:
            raise ValueError(
                f"({ordinal!r}, {continuous!r}) is not one of the ordinal-continuous pairs"
            )
        return conditional_qq(
            self._data[ordinal], self._data[continuous], self._copula(rows.iloc[0])
        )

    def _heading(self) -> str:
        return f"{len(self._frame):,} mixed pairs, the worst fit first; see also columns, correlations and tree"


def _typed(
    table: Table,
    given: Mapping[str, Sequence[Any]],
    levels: Mapping[Any, Any],
    merge: Mapping[Any, Any],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The account of each column, and the usable ones as ordered categoricals and floats."""
    order, joins = (
        {find_column(table.names, name): value for name, value in option.items()}
        for option in (levels, merge)
    )
    chosen = dict.fromkeys([*order, *joins], "ordinal")
    for kind, wanted in given.items():
        for name in [wanted] if isinstance(wanted, str) else wanted:
            if chosen.setdefault(find_column(table.names, name), kind) != kind:
                raise ValueError(f"column {name!r} is given two types")
    account, data, names = [], {}, list(map(str, table.names))
    for i, name in enumerate(names):
        name = f"{name} ({i + 1})" if names.count(name) > 1 else name
        column = None if chosen.get(i) == "skipped" else table.column(i, as_text=i in order)
        kind, reason = (chosen[i], "as asked") if i in chosen else kind_of(column)
        if kind == "ordinal":
            codes, labels = ordinal_codes(column, name, order.get(i), joins.get(i))
            data[name] = pd.Categorical.from_codes(codes, labels, ordered=True)
        elif kind == "continuous":
            data[name] = numbers(column, name)
        account.append((name, kind, reason))
    if len(data) < 2:
        raise ValueError(
            "fewer than two columns can be used: "
            + "; ".join(f"{name} is {kind} ({why})" for name, kind, why in account)
        )
    return pd.DataFrame(account, columns=["column", "type", "reason"]), pd.DataFrame(data)


def _as_table(frame: Any) -> Table:
    if isinstance(frame, Table):
        return frame
    if hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame | Mapping):
        raise ValueError(
            f"frame must be a pandas or polars data frame or a dict of columns, not {type(frame).__name__}"
        )
    frame = pd.DataFrame(frame)
    return Table(frame.set_axis(range(1, len(frame) + 1)))


def screen(
    frame: Any,
    families: Families = "simple",
    *,
    ordinal: Sequence[Any] = (),
    continuous: Sequence[Any] = (),
    skip: Sequence[Any] = (),
    levels: Mapping[Any, Sequence[Any]] | None = None,
    merge: Mapping[Any, Mapping[Any, Any]] | None = None,
    criterion: str = "aic",
    adequacy: bool = False,
    replicates: int = 199,
    seed: int = 0,
) -> Screening:
    """Type each column, correlate every pair, and fit every ordinal column with every continuous one.

    `ordinal`, `continuous` and `skip` override the typing; `levels` and `merge` are those of `fit`,
    by column. `misfit` is the adequacy statistic; with `adequacy` it gets a `p_value`.
    """
    account, data = _typed(
        _as_table(frame),
        {"ordinal": ordinal, "continuous": continuous, "skipped": skip},
        levels or {},
        merge or {},
    )
    ordinals, continuous_ones = (
        list(account["column"][account["type"] == kind]) for kind in ("ordinal", "continuous")
    )
    pairs = list(itertools.product(ordinals, continuous_ones))
    candidates, polyserials = pd.DataFrame(columns=["ordinal", "continuous", *COLUMNS]), {}
    best = candidates.assign(n=0, misfit=0.0)
    if pairs:
        xs, ys = ([data[pair[side]] for pair in pairs] for side in (0, 1))
        fits = fit_many(xs, ys, families, criterion=criterion)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "complete separation")
            gaussian = fit_many(xs, ys, "gaussian").winners()
        polyserials = {
            pairs[i]: row[0] for i, row in gaussian["params"][succeeded(gaussian)].items()
        }
        names, winners = pd.DataFrame(pairs, columns=["ordinal", "continuous"]), fits.winners()
        candidates = names.merge(fits.to_frame(), left_index=True, right_on="pair").drop(
            columns="pair"
        )

        def check(i: int) -> dict[str, float]:
            pair, copula = read_pair(xs[i], ys[i]), fits.copula(i)
            tested = (
                {"p_value": adequacy_of(pair, copula, replicates, seed).p_value} if adequacy else {}
            )
            return {"n": pair.n, "misfit": misfit(pair, copula), **tested}

        fitted = np.flatnonzero(succeeded(winners))
        checks = pd.DataFrame(
            parallel_map(check, fitted), fitted, ["n", "misfit", *["p_value"] * adequacy]
        )
        best = (
            names.join(winners[COLUMNS])
            .join(checks)
            .sort_values("misfit", ascending=False, ignore_index=True)
        )
    matrix = correlation_matrix(data, ordinals, polyserials)
    return Screening(best, account, matrix, spanning_tree(matrix), candidates, data)
