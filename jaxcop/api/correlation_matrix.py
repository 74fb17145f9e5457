"""The matrix of latent correlations of a table's columns, with their errors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import Remarks, option
from jaxcop.data.columns.spelling import comma_list
from jaxcop.data.files.frames import TableLike
from jaxcop.data.files.missing import Missing
from jaxcop.data.files.names import ColumnName
from jaxcop.numerics.types import Flags, Floats
from jaxcop.pairs.design import FEW_DEGREES, Design, read_design
from jaxcop.pairs.latent_matrix import CodedTable, Ends
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.matrices import matrix_cautions, nearest_definite
from jaxcop.pairs.pair import Reading, Ties
from jaxcop.pairs.table_columns import ColumnRequests, LevelsByColumn, MergesByColumn
from jaxcop.pairs.table_weights import WeightsOption, labels_in, weights_in
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if
from jaxcop.runtime.progress import Progress, tally
from jaxcop.runtime.threads import map_chunks

# The numbers that `covariance` may hold, in its result or on the way.
_MOST_NUMBERS = 500_000_000


class Nearest(NamedTuple):
    """A positive definite matrix of correlations, and how far it is from the estimates."""

    matrix: pd.DataFrame
    distance: float  # the root of the sum of all entries' squared changes
    largest_change: float


@dataclass(frozen=True, repr=False, kw_only=True)
class CorrelationMatrix:
    """The result of `correlations`. Its matrices are data frames, with a row and a column for each column used.

    Attributes:
        matrix: The correlations, with NaN where there is none.
        n: The rows that each pair has, with their repeats.
        status: "converged" for a usual entry. Otherwise "empty_cell", "at_bound", "too_few_rows",
            "constant", or why its fit failed.
        thresholds: For each ordinal column, the normal score at the top of every level but the last.
        columns: How each column was typed, as in a `Screening`.
        notes: Sentences on how the table was read, and on what may be amiss.

    Examples:
        >>> a, b, c = np.random.default_rng(0).normal(size=(3, 500))
        >>> found = jc.correlations({"a": a > 0, "b": np.digitize(a + b, [-1, 1]), "c": b + c})
        >>> found.to_frame().round(3)
          first second  correlation     se    n     status
        0     a      b        0.744  0.036  500  converged
        1     a      c        0.071  0.056  500  converged
        2     b      c        0.478  0.040  500  converged
    """

    matrix: pd.DataFrame
    n: pd.DataFrame
    status: pd.DataFrame
    thresholds: dict[str, pd.Series]
    columns: pd.DataFrame
    notes: list[str]
    _table: CodedTable
    _design: Design
    _has_variance: Flags  # False for a pair whose rows are all in one cluster

    @cached_property
    def se(self) -> pd.DataFrame:
        """The standard errors, which allow for the estimated margins. Only an entry that converged has one."""
        errors = np.where(np.eye(len(self.matrix)), 0.0, np.nan)

        def keep(i: int, j: int, contrasts: Floats) -> None:
            errors[i, j] = errors[j, i] = np.sqrt(np.sum(contrasts**2))

        self._visit_contrasts(keep)
        return pd.DataFrame(errors, self.matrix.index, self.matrix.columns)

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of the estimates, with a row and a column for each row of `to_frame()`.

        Times n, it is the asymptotic covariance that a weighted least squares factor analysis takes.
        """
        pairs = list(itertools.combinations(range(len(self.matrix)), 2))
        clusters = len(self._design.stratum)
        if len(pairs) * (len(pairs) + clusters) > _MOST_NUMBERS:
            raise ValueError(
                f"the covariance of {len(pairs):,} correlations in {clusters:,} rows or clusters needs "
                f"over {8 * _MOST_NUMBERS / 1e9:g} GB. Leave some columns out with {option('skip')}"
            )
        number = {pair: position for position, pair in enumerate(pairs)}
        every = np.full((len(pairs), clusters), np.nan)

        def keep(i: int, j: int, contrasts: Floats) -> None:
            every[number[min(i, j), max(i, j)]] = contrasts

        self._visit_contrasts(keep)
        index = pd.MultiIndex.from_tuples(
            list(itertools.combinations(self.matrix.index, 2)), names=["first", "second"]
        )
        return pd.DataFrame(every @ every.T, index, index, copy=False)

    def positive_definite(self) -> Nearest:
        """Return the nearest positive definite `matrix`, its `distance` and its `largest_change`.

        It is Higham's, with no eigenvalue under 1e-6. A matrix that is so already comes back as it is.
        """
        values = self.matrix.to_numpy()
        if np.isnan(values).any():
            worst = self.matrix.isna().sum().idxmax()
            raise ValueError(
                f"the matrix has gaps, most of them in {worst}. Leave such columns out with {option('skip')}"
            )
        nearest = nearest_definite(values)
        changes = nearest - values
        matrix = pd.DataFrame(nearest, self.matrix.index, self.matrix.columns)
        return Nearest(matrix, float(np.linalg.norm(changes)), float(np.abs(changes).max()))

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each pair: `first`, `second`, `correlation`, `se`, `n` and `status`."""
        first, second = np.triu_indices(len(self.matrix), 1)
        matrices = {"correlation": self.matrix, "se": self.se, "n": self.n, "status": self.status}
        entries = {name: own.to_numpy()[first, second] for name, own in matrices.items()}
        names = self.matrix.index
        return pd.DataFrame({"first": names[first], "second": names[second], **entries})

    @in_float64
    def _visit_contrasts(self, visit: Callable[[int, int, Floats], None]) -> None:
        """Call it, on threads, with each pair that converged and the `Design.contrasts` of its error."""
        rho = self.matrix.to_numpy()

        def visit_batch(pairs: list[Ends]) -> None:
            influences = self._table.influences(pairs, rho[tuple(np.transpose(pairs))])
            for (i, j), own in zip(pairs, influences, strict=True):
                visit(i, j, self._design.contrasts(own[None])[0])

        converged = np.argwhere(
            np.triu((self.status.to_numpy() == "converged") & self._has_variance, 1)
        )
        with hasty_if(self._table.is_short):
            map_chunks(visit_batch, self._table.batches([(i, j) for i, j in converged.tolist()]))

    def __repr__(self) -> str:
        return "\n".join([repr(self.matrix.round(3)), *self.notes])


@in_float64
def correlations(
    frame: TableLike,
    sampling_weights: WeightsOption = None,
    strata: WeightsOption = None,
    clusters: WeightsOption = None,
    *,
    weights: WeightsOption = None,
    margins: Literal["pair", "column"] = "pair",
    ordinal: Sequence[ColumnName] = (),
    continuous: Sequence[ColumnName] = (),
    skip: Sequence[ColumnName] = (),
    levels: LevelsByColumn | None = None,
    merge: MergesByColumn | None = None,
    missing: Missing = None,
    ties: Ties = "auto",
    progress: Progress = False,
) -> CorrelationMatrix:
    """Estimate the polychoric, polyserial or normal score correlation of every pair of columns.

    Each is that of a Gaussian copula, on the rows that have both columns.

    Args:
        frame: A data frame, a dict of columns or a file. Its columns are typed as `screen` does, and
            nominal ones are left out.
        sampling_weights: Survey weights on any scale, or the name of their column.
        strata: The stratum of each row, or the name of that column.
        clusters: The same for the clusters that were drawn first.
        weights: Whole numbers that count repeated rows, or the name of their column.
        margins: With gaps, whether a pair takes its ranks and thresholds from its own rows, as
            `polychoric` does, or from all the rows of each column, as lavaan does.
        ordinal: As in `screen`.
        continuous: As in `screen`.
        skip: As in `screen`.
        levels: As in `screen`.
        merge: As in `screen`.
        missing: As in `screen`.
        ties: As in `fit`.
        progress: True for a bar, or a function that is called with the number of pairs done.

    Returns:
        The matrix, with its standard errors, its thresholds and the covariance of its entries.

    Examples:
        >>> a, b, c = np.random.default_rng(0).normal(size=(3, 500))
        >>> jc.correlations({"a": a > 0, "b": np.digitize(a + b, [-1, 1]), "c": b + c}).matrix.round(2)
              a     b     c
        a  1.00  0.74  0.07
        b  0.74  1.00  0.48
        c  0.07  0.48  1.00
    """
    if margins not in ("pair", "column"):
        raise ValueError(f"margins must be 'pair' or 'column', not {margins!r}")
    ties = Reading(ties=ties).ties
    requests = ColumnRequests.of(ordinal, continuous, skip, levels, merge)
    table = requests.open(frame, missing)
    repeats, repeats_at = weights_in(table, frame, weights, "weights")
    sampling, sampling_at = weights_in(table, frame, sampling_weights, "sampling_weights")
    of_strata, strata_at = labels_in(table, frame, strata, "strata")
    of_clusters, clusters_at = labels_in(table, frame, clusters, "clusters")
    typed = requests.apply(table, repeats_at | sampling_at | strata_at | clusters_at, (), repeats)

    repeats = np.ones(len(table.frame)) if repeats is None else repeats
    design, used = read_design(of_strata, of_clusters, repeats)
    used &= (repeats > 0) & (True if sampling is None else sampling > 0)
    lacking = ~used & (repeats != 0) & (True if sampling is None else sampling != 0)
    if lacking.any():
        table.remarks.caution(
            f"Rows left out for lacking a weight, a stratum or a cluster: {lacking.sum():,}."
        )
    if nominal := typed.names("nominal"):
        table.remarks.caution(
            f"Left out, having no order: {comma_list(nominal)}. To give one, use {option('levels')}"
        )
    columns = typed.with_order(used)
    if len(columns) < 2:
        raise ValueError(
            "fewer than two columns have an order, and a value in a row with some weight"
        )
    sampling = None if sampling is None else sampling[used]
    coded = CodedTable.of_columns(columns, repeats[used], sampling, ties, by_pair=margins == "pair")
    design = design and design.take(used)
    of_design, degrees = _judged(design, coded, table.remarks)
    with hasty_if(coded.is_short), tally(progress, math.comb(len(columns), 2), "pairs") as done:
        found = coded.estimates(done)
        thresholds = {own.name: _thresholds(own) for own in coded.margins if own.levels}

    names = [column.name for column in columns]
    matrix, n, status = (pd.DataFrame(own, names, names) for own in found)
    table.remarks.caution(*matrix_cautions(matrix, status))
    notes = [*table.remarks.sentences, *table.missing_notes(), *typed.notes(used, repeats)]
    return CorrelationMatrix(
        matrix=matrix,
        n=n,
        status=status,
        thresholds=thresholds,
        columns=typed.decisions,
        notes=list(dict.fromkeys(notes + of_design)),
        _table=coded,
        _design=design or Design.of_rows(coded.repeats),
        _has_variance=degrees > 0,
    )


def _judged(design: Design | None, table: CodedTable, remarks: Remarks) -> tuple[list[str], Floats]:
    """A note on any design, and the degrees of freedom of each pair. Few of them are warned of."""
    degrees = np.full((len(table.margins),) * 2, np.inf)
    if design is None:
        return [], degrees
    note, cautions = design.remarks(table.weight)
    if design.has_clusters:
        for i, j in itertools.combinations(range(len(degrees)), 2):
            if (rows := table.rows_with(i, j)).any() and not rows.all():
                degrees[i, j] = degrees[j, i] = design.degrees_of_freedom(table.weight * rows)
    if degrees.min() < (1 if cautions else FEW_DEGREES):
        first, second = (
            table.margins[int(i)].name for i in np.unravel_index(degrees.argmin(), degrees.shape)
        )
        cautions.append(
            f"Gaps leave some pairs few clusters, so their errors may be far too small, and with one there is none. "
            f"{first} and {second} have the fewest degrees of freedom, {degrees.min():.0f}."
        )
    remarks.caution(*cautions)
    return [note], degrees


def _thresholds(margin: Margin) -> pd.Series:
    cuts = margin.cutpoints[1:-1]
    return pd.Series(list(map(NormalDist().inv_cdf, cuts)), margin.levels[:-1], name=margin.name)
