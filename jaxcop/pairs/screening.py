"""Screen a whole table: type its columns, correlate them, and fit their pairs."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from jaxcop.copulas.registry import Families, is_registered
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.spelling import comma_list
from jaxcop.data.columns.values import Column
from jaxcop.data.files.frames import TableLike
from jaxcop.data.files.missing import Missing
from jaxcop.data.files.names import ColumnName
from jaxcop.numerics.types import Floats
from jaxcop.pairs.diagnostics.adequacy import adequacy_of, require_replicates
from jaxcop.pairs.diagnostics.conditional import ConditionalQQ, qq_of
from jaxcop.pairs.latent_matrix import CodedTable
from jaxcop.pairs.matrices import matrix_cautions, spanning_tree
from jaxcop.pairs.pair import Reading, Ties
from jaxcop.pairs.ranking import SEPARATION
from jaxcop.pairs.screened import Names, ScreenedColumns, fit_pairs
from jaxcop.pairs.spline.estimation import spline_of
from jaxcop.pairs.table_columns import ColumnRequests, LevelsByColumn, MergesByColumn, TypedColumns
from jaxcop.pairs.table_weights import weights_in
from jaxcop.results import Ranked, row_of
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small, unhurried
from jaxcop.runtime.progress import Progress, tally, untold

_WEIGHTED = "All results allow for the sampling weights, but for the column misfit and the BIC, which are left out."


@dataclass(frozen=True, repr=False)
class Screening(Ranked):
    """The result of `screen`.

    `to_frame()` has the best candidate of each pair, with the most evidence of a misfit first. Its
    first columns are `ordinal` and `continuous` or, with pairs="all", `first`, `second` and `kinds`.

    Attributes:
        columns: How each column was typed: `column`, `type`, `reason`, and its `levels`, lowest first.
        correlations: The matrix of correlations of the columns that were used, but for nominal ones.
        tree: The edges of the maximum spanning tree of that matrix: `first`, `second`, `correlation`.
        candidates: Every fit of every pair.
        notes: Sentences on how the table was read, and on how to read the result.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> jc.screen({"grade": x, "pay": y}, "gaussian").correlations.round(2)
               grade   pay
        grade   1.00  0.84
        pay     0.84  1.00
    """

    columns: pd.DataFrame
    correlations: pd.DataFrame
    tree: pd.DataFrame
    candidates: pd.DataFrame
    notes: list[str]
    _columns: ScreenedColumns

    def qq(self, ordinal: str, continuous: str, candidate: str | None = None) -> ConditionalQQ:
        """Return the Q-Q table of a pair under a candidate, by default its best.

        Name the pair as `to_frame()` does.
        """
        pairs = self.candidates
        rows = pairs[(pairs.iloc[:, 0] == ordinal) & (pairs.iloc[:, 1] == continuous)]
        if rows.empty:
            raise ValueError(
                f"({ordinal!r}, {continuous!r}) is not one of the {self._kind_of_pairs} "
                "that to_frame() lists"
            )
        best = rows.iloc[0] if candidate is None else row_of(rows, candidate)
        pair = self._columns.read(Names(ordinal, continuous))
        return qq_of(pair, self._copula(best) if is_registered(best["family"]) else spline_of(pair))

    @property
    def _kind_of_pairs(self) -> str:
        return "pairs" if "kinds" in self._frame else "mixed pairs"

    @property
    def summary(self) -> str:
        """What `to_frame()` holds, in a few words."""
        order = (
            ", the most evidence of a misfit first" if self._frame["evidence"].notna().any() else ""
        )
        return f"{len(self._frame):,} {self._kind_of_pairs}{order}"

    def _heading(self) -> str:
        orders = [
            f"Levels of {row.column}, lowest first: {comma_list(row.levels)}"
            for row in self.columns.itertuples()
            if row.type == "ordinal"
            and (
                any(isinstance(level, str) for level in row.levels)
                or row.levels != sorted(row.levels)
            )
        ]
        heading = f"{self.summary}; see also columns, correlations and tree"
        return "\n".join([heading, *orders, *self.notes])


def screen(
    frame: TableLike,
    families: Families = "simple",
    *,
    ordinal: Sequence[ColumnName] = (),
    nominal: Sequence[ColumnName] = (),
    continuous: Sequence[ColumnName] = (),
    skip: Sequence[ColumnName] = (),
    levels: LevelsByColumn | None = None,
    merge: MergesByColumn | None = None,
    missing: Missing = None,
    pairs: Literal["mixed", "all"] = "mixed",
    ties: Ties = "auto",
    sampling_weights: ColumnName | Column | None = None,
    criterion: str = "aic",
    adequacy: bool = False,
    replicates: int = 199,
    seed: int = 0,
    progress: Progress = False,
) -> Screening:
    """Look over a whole table: type its columns, correlate them, and fit their pairs.

    Each ordinal or nominal column is fitted with each continuous one, on the rows that have the two.

    Args:
        frame: A pandas or polars data frame, a dict of columns, or a file for `read_table`.
            At most 3,000 columns may be left after `skip`.
        families: The copula families to fit, as in `fit`.
        ordinal: Columns to take as ordinal, whatever their values suggest.
        nominal: Columns to take as levels with no order. They are fitted as in `fit`, and have no
            correlations.
        continuous: Columns to take as continuous.
        skip: Columns to leave out.
        levels: For some columns, their levels from the lowest to the highest.
        merge: For some columns, a mapping from levels to the neighbours that they are to join.
        missing: Codes for a missing value, as in `read_table`.
        pairs: With "all", two ordinal columns are fitted too, and two continuous ones.
        ties: As in `fit`.
        sampling_weights: The name of a column of survey weights, or the weights themselves.
        criterion: "aic" or "bic", which ranks the candidates of a pair.
        adequacy: Whether to run the bootstrap test, which adds the column `p_value`.
        replicates: The number of replicates in that test.
        seed: The seed of that test.
        progress: True for a bar, or a function that is called with the number of pairs done.

    Returns:
        The best candidate of each pair. The pairs are ordered by the `evidence` that their best family
        misfits or, with `adequacy`, by the test's p-value.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> screening = jc.screen({"grade": x, "pay": y}, "gaussian,gumbel")
        >>> screening.to_frame()[["ordinal", "continuous", "family", "kl"]].round(3)
          ordinal continuous  family     kl
        0   grade        pay  gumbel  0.009
    """
    if pairs not in ("mixed", "all"):
        raise ValueError(f"pairs must be 'mixed' or 'all', not {pairs!r}")
    if adequacy:
        require_replicates(replicates)
    requests = ColumnRequests.of(ordinal, continuous, skip, levels, merge, nominal)
    table = requests.open(frame, missing)
    weights, weights_at = weights_in(table, frame, sampling_weights, "sampling_weights")
    typed = requests.apply(table, weights_at)
    columns = ScreenedColumns(typed.data, Reading(ties=ties).ties, weights)

    nominals = typed.names("nominal")
    ordinals = nominals + typed.names("ordinal")
    others = typed.names("continuous")
    mixed = list(map(Names._make, itertools.product(ordinals, others)))
    alike = [Names(*two) for own in (ordinals, others) for two in itertools.combinations(own, 2)]
    test = partial(adequacy_of, replicates=replicates, seed=seed) if adequacy else None
    fitted = mixed if pairs == "mixed" else mixed + alike
    # Each pair of a large table may be small, but together they are worth optimised kernels.
    small = is_small(len(fitted), len(fitted) * len(typed.data))
    with nullcontext() if small else unhurried():
        with tally(progress, len(fitted), "pairs") as done:
            candidates, best, separated = fit_pairs(
                columns, fitted, families, criterion, test, done
            )
        matrix, status = _correlations(typed, weights, columns.ties)
    if pairs == "mixed":
        candidates, best = map(_named_by_kind, (candidates, best))

    cautions = []
    if separated:
        listed = "; ".join(map(" and ".join, separated))
        cautions.append(f"There is complete separation of {listed}, {SEPARATION}")
    cautions += matrix_cautions(matrix, status)
    for caution in cautions:
        warn(caution)
    notes = [
        *table.remarks.sentences,
        *table.missing_notes(),
        *typed.notes(),
    ]
    if weights is not None:
        notes.append(_WEIGHTED)
    return Screening(
        best,
        columns=typed.decisions,
        correlations=matrix,
        tree=spanning_tree(matrix),
        candidates=candidates,
        notes=list(dict.fromkeys(notes + cautions)),
        _columns=columns,
    )


@in_float64
def _correlations(
    typed: TypedColumns, weights: Floats | None, ties: Ties
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The matrix, and the status of each entry."""
    used = np.ones(len(typed.data), bool) if weights is None else weights > 0
    columns = typed.with_order(used)
    sampling = None if weights is None else weights[used]
    table = CodedTable.of_columns(columns, np.ones(used.sum()), sampling, ties)
    with hasty_if(table.is_short):
        found = table.estimates(untold())
    names = [column.name for column in columns]
    return pd.DataFrame(found.rho, names, names), pd.DataFrame(found.status, names, names)


def _named_by_kind(mixed: pd.DataFrame) -> pd.DataFrame:
    return mixed.drop(columns="kinds").rename(columns={"first": "ordinal", "second": "continuous"})
