"""Screen a whole table: type its columns, correlate them, and fit every mixed pair."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import pandas as pd

from jaxcop.diagnostics.conditional import ConditionalQQ, conditional_qq
from jaxcop.families.registry import Families
from jaxcop.fitting.columns import Column
from jaxcop.fitting.correlations import correlation_matrix, spanning_tree
from jaxcop.results.tabular import Ranked
from jaxcop.tables.kinds import Kind
from jaxcop.tables.mixed_pairs import Bootstrap, MixedPair, fit_mixed_pairs
from jaxcop.tables.names import ColumnName
from jaxcop.tables.selection import LevelsByColumn, MergesByColumn, type_columns
from jaxcop.tables.table import Table, number_rows


class ConvertsToPandas(Protocol):
    """A table of another library, such as polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame: ...


TableLike: TypeAlias = pd.DataFrame | ConvertsToPandas | Mapping[str, Column] | Table


@dataclass(frozen=True, repr=False)
class Screening(Ranked):
    """The result of `screen`.

    `to_frame()` has the best candidate of each mixed pair, with the worst fitting pair first.

    Attributes:
        columns: How each column was typed: column, type, reason.
        correlations: The matrix of correlations of the columns that were used.
        tree: The edges of the maximum spanning tree of that matrix: first, second, correlation.
        candidates: Every fit of every mixed pair.
    """

    columns: pd.DataFrame
    correlations: pd.DataFrame
    tree: pd.DataFrame
    candidates: pd.DataFrame
    _data: pd.DataFrame

    def qq(self, ordinal: str, continuous: str) -> ConditionalQQ:
        """Return the conditional Q-Q table of the two named columns, under their best copula."""
        pairs = self._frame
        rows = pairs[(pairs["ordinal"] == ordinal) & (pairs["continuous"] == continuous)]
        if rows.empty:
            raise ValueError(
                f"({ordinal!r}, {continuous!r}) is not one of the ordinal-continuous pairs"
            )
        copula = self._copula(rows.iloc[0])
        return conditional_qq(self._data[ordinal], self._data[continuous], copula)

    def _heading(self) -> str:
        return (
            f"{len(self._frame):,} mixed pairs, the worst fit first; "
            "see also columns, correlations and tree"
        )


def screen(
    frame: TableLike,
    families: Families = "simple",
    *,
    ordinal: Sequence[ColumnName] = (),
    continuous: Sequence[ColumnName] = (),
    skip: Sequence[ColumnName] = (),
    levels: LevelsByColumn | None = None,
    merge: MergesByColumn | None = None,
    criterion: str = "aic",
    adequacy: bool = False,
    replicates: int = 199,
    seed: int = 0,
) -> Screening:
    """Type each column, correlate all pairs, and fit each ordinal column with each continuous one.

    Every pair uses the rows that are complete in its two columns. The pairs are ordered by
    `misfit`, the statistic of the adequacy test.

    Args:
        frame: A pandas or polars data frame, or a dict of columns.
        families: The copula families to fit, as in `fit`.
        ordinal: Columns to take as ordinal, whatever their values suggest.
        continuous: Columns to take as continuous.
        skip: Columns to leave out.
        levels: For some columns, their levels from the lowest to the highest.
        merge: For some columns, a mapping from levels to the neighbours that they are to join.
        criterion: "aic" or "bic", which ranks the candidates of a pair.
        adequacy: Whether to run the bootstrap test, which adds the column `p_value`.
        replicates: The number of replicates in that test.
        seed: The seed of that test.
    """
    requested: dict[Kind, Sequence[ColumnName]] = {
        "ordinal": ordinal,
        "continuous": continuous,
        "skipped": skip,
    }
    typed = type_columns(_as_table(frame), requested, levels or {}, merge or {})
    ordinals = typed.names("ordinal")
    pairs = [MixedPair(*names) for names in itertools.product(ordinals, typed.names("continuous"))]
    bootstrap = Bootstrap(replicates, seed) if adequacy else None
    fits = fit_mixed_pairs(typed.data, pairs, families, criterion, bootstrap)
    matrix = correlation_matrix(typed.data, ordinals, fits.polyserials)
    return Screening(
        fits.best,
        columns=typed.decisions,
        correlations=matrix,
        tree=spanning_tree(matrix),
        candidates=fits.candidates,
        _data=typed.data,
    )


def _as_table(frame: TableLike) -> Table:
    if isinstance(frame, Table):
        return frame
    if hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame | Mapping):
        raise ValueError(
            "frame must be a pandas or polars data frame or a dict of columns, "
            f"not {type(frame).__name__}"
        )
    return Table(number_rows(pd.DataFrame(frame)))
