"""What `fit_many` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcop.families.copula import Copula
from jaxcop.nonparametric.spline.copula import SPLINE, SplineCopula, single_spline
from jaxcop.nonparametric.spline.estimation import SplineFit
from jaxcop.numerics.types import Integers
from jaxcop.results.tabular import Ranked, require_success, succeeded

_NOTES_SHOWN = 5


@dataclass(frozen=True, repr=False)
class ManyFits(Ranked):
    """The result of `fit_many`: the candidates for many pairs, the best of each pair first.

    `to_frame()` has a column `pair`, the names `x` and `y` if the columns have any, and then the
    columns of a `FitResult`. A pair that could not be fitted has one row, with its status.

    Attributes:
        errors: The message for each pair that could not be fitted, by its position.
        interval_rows: For each pair, as in a `FitResult`.
        separated: The pairs that perfect dependence would fit exactly.
        notes: Sentences on how text levels were ordered, and on what may be amiss with the columns.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> fits = jc.fit_many([x, [1] * 9], [y, range(9)], "gaussian")
        >>> fits.winners()["status"].tolist()
        ['converged', 'one_category']
    """

    errors: dict[int, str]
    interval_rows: Integers
    separated: list[int]
    notes: list[str]
    _splines: dict[int, SplineFit]  # of each pair, if the spline is a candidate
    _discrete: dict[int, Sequence[bool]]  # for each pair, whether x, and y, has intervals

    def winners(self) -> pd.DataFrame:
        """Return the row of the best candidate for each pair."""
        return self._winners.copy()

    def copula(self, pair: int | str | tuple[str, str]) -> Copula | SplineCopula:
        """Return the best copula of a pair, given by its position, its name, or the names of x and y."""
        if isinstance(pair, str | tuple):
            pair = self._position(pair)
        if pair in self.errors:
            raise ValueError(f"pair {pair} was not fitted: {self.errors[pair]}")
        row = self._winners.iloc[pair]
        if self._splines and row["family"] == SPLINE:
            require_success(row)
            return single_spline(self._splines[row["pair"]])
        return self._copula(row, self._discrete[row["pair"]])

    def best_families(self) -> dict[int, Copula]:
        """Return the best parametric copula of each pair that has one, by position."""
        rows = self._frame[self._frame["family"] != SPLINE] if self._splines else self._frame
        best = rows.drop_duplicates("pair")
        return {row["pair"]: self._copula(row) for _, row in best[succeeded(best)].iterrows()}

    def _position(self, name: str | tuple[str, str]) -> int:
        names = self._winners.reindex(columns=["x", "y"])
        if isinstance(name, tuple):
            matches = np.flatnonzero((names == list(name)).all(axis=1))
        else:
            matches = np.flatnonzero((names == name).any(axis=1))
        if len(matches) != 1:
            raise ValueError(f"{name!r} names {len(matches)} of the pairs; see winners()")
        return int(matches[0])

    def _heading(self) -> str:
        failures = int((~succeeded(self._winners)).sum())
        heading = f"Fits of {len(self._winners):,} pairs, {failures} without a result"
        if tied := np.count_nonzero(self.interval_rows):
            heading += f"; {tied:,} have tied values that are taken as intervals"
        shown = self.notes[:_NOTES_SHOWN]
        if len(self.notes) > _NOTES_SHOWN:
            shown.append(f"... {len(self.notes) - _NOTES_SHOWN:,} more in notes")
        return "\n".join([heading, *shown])
