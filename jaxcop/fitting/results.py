"""What `fit` and `fit_many` return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.engine.sizes import sizes_for
from jaxcop.families.copula import Copula, label
from jaxcop.families.registry import parse_families
from jaxcop.fitting.cells import Observed
from jaxcop.fitting.columns.spelling import Level, comma_list
from jaxcop.fitting.log_cells import log_cells_of
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.laws.base import Law
from jaxcop.numerics.types import Floats, Integers
from jaxcop.results.tabular import Ranked, succeeded
from jaxcop.runtime.devices import in_float64

NO_WEIGHTED_BIC = "BIC cannot allow for sampling weights; AIC does"
# Beyond these limits, 95% intervals covered under 93% in simulations.
_FEW_OTHER_ROWS = 50
_FEW_EFFECTIVE_ROWS = 200
_UNEVEN = 1.5
_TOO_SMALL = "so the standard errors may be too small."
_NOTES_SHOWN = 5


class Vuong(NamedTuple):
    """`statistic` is standard normal if the two are equally close; positive favours the first."""

    first: str
    second: str
    statistic: float
    p_value: float


@dataclass(frozen=True, repr=False, kw_only=True)
class FitResult(Ranked):
    """The candidates for one pair.

    Attributes:
        criterion: What ranks them.
        n: The rows that were used, each counted as often as `weights` repeats it.
        rows: The same, each counted once.
        dropped: The rows left out for a missing value, or a sampling weight of 0.
        interval_rows: Those of the n in which a tied continuous value was taken as an interval,
            or which were given a lower end.
        levels: Those of x, lowest first, if it is ordinal.
        y_levels: The same for y.
        margin: The law fitted to y, if one was asked for.
    """

    criterion: str
    n: int
    rows: int
    dropped: int
    interval_rows: int
    levels: list[Level]
    y_levels: list[Level]
    margin: Law | None
    _names: tuple[str, str]
    _observed: Observed
    _column_notes: list[str]

    @property
    def design_effect(self) -> float:
        """Kish's measure of the spread of the sampling weights. It is 1 if they are equal or absent."""
        return self._observed.design_effects().item()

    @property
    def best(self) -> Copula:
        return self._copula(self._frame.iloc[0])

    def copula(self, candidate: str) -> Copula:
        """The fit of one candidate, such as "bb1_180". "bb1" is its best rotation."""
        return self._copula(self._row(candidate))

    def _row(self, candidate: str) -> pd.Series:
        choices = parse_families([candidate])
        choice = choices[0]
        in_family = self._frame["family"] == choice.family.name
        in_rotation = self._frame["rotation"].isin(choice.rotations) | choice.by_sign
        rows = self._frame[in_family & in_rotation]
        if rows.empty or len(choices) > 1:
            fitted = ", ".join(map(label, self._frame["family"], self._frame["rotation"]))
            raise ValueError(f"{candidate!r} is not one of the fitted candidates: {fitted}")
        return rows.iloc[0]

    @in_float64
    def vuong(self, first: str, second: str, correction: str | None = None) -> Vuong:
        """Vuong's two-sided test of two candidates that are not nested.

        `correction`, "aic" or "bic", charges for parameters. The margins are taken as known.
        """
        cells = self._observed.cells
        if correction not in (None, "aic", "bic"):
            raise ValueError(f"correction must be None, 'aic' or 'bic', not {correction!r}")
        if correction == "bic" and cells.square is not None:
            raise ValueError(NO_WEIGHTED_BIC)
        a = self.copula(first)
        b = self.copula(second)
        tables = SampleTables(self._observed, sizes_for(1))

        def log_cells(copula: Copula) -> Floats:
            params = np.asarray(copula.params, float)[None]
            return log_cells_of(tables, copula.definition, copula.rotation, params)

        def charge(candidate: str) -> float:
            row = self._row(candidate)
            return 0.0 if correction is None else row[correction] / 2 + row["loglik"]

        ratio = log_cells(a) - log_cells(b)
        total = cells.weight @ ratio
        square = cells.weight if cells.square is None else cells.square
        spread = math.sqrt(square @ (ratio - total / self.n) ** 2)
        if spread < 1e-6 * math.sqrt(self.n):
            raise ValueError(
                f"{first} and {second} were fitted to the same copula, so there is nothing to test"
            )
        if self._observed.degrees_of_freedom().item() <= min(len(a.params), len(b.params)):
            raise ValueError(
                f"the table has too few levels to tell {first} from {second}, "
                "so there is nothing to test"
            )
        statistic = float((total - charge(first) + charge(second)) / spread)
        return Vuong(
            label(a.family, a.rotation),
            label(b.family, b.rotation),
            statistic,
            math.erfc(abs(statistic) / math.sqrt(2)),
        )

    @property
    def notes(self) -> list[str]:
        """Sentences that say how levels, ties and weights were treated, and what may be amiss."""
        notes = list(self._column_notes)
        if self._observed.separated().item():
            notes.append("The columns are completely separated, so the fits are on a bound.")
        if self.interval_rows and not self._observed.given:
            notes.append(
                f"{self.interval_rows:,} of the {self.n:,} rows hold a tied value that is taken "
                "as an interval."
            )
            axes = self._observed.x, self._observed.y
            others = round(self.n * (1 - max(axis.intervals.width.max(initial=0) for axis in axes)))
            if others < _FEW_OTHER_ROWS:
                notes.append(f"One value holds all but {others} of the rows, {_TOO_SMALL}")
        if self._observed.cells.square is not None:
            notes.append(
                f"The sampling weights have a design effect of {self.design_effect:.2f}. "
                "The standard errors and the AIC allow for them; there is no BIC."
            )
            worth = self.n / self.design_effect
            if self.design_effect > _UNEVEN and worth < _FEW_EFFECTIVE_ROWS:
                notes.append(f"The sample is worth only about {worth:.0f} rows, {_TOO_SMALL}")
        return notes

    def _heading(self) -> str:
        x_name, y_name = (
            f"{name} ({len(levels)} levels)" if levels else name
            for name, levels in zip(self._names, (self.levels, self.y_levels), strict=True)
        )
        size = f"n = {self.n:,}"
        if self.rows != self.n:
            size += f" (the total weight of {self.rows:,} rows)"
        ranking = f"best {self.criterion.upper()} first"
        heading = f"{x_name} and {y_name}: {size}, {self.dropped:,} dropped, {ranking}"
        titles = "Levels", "Levels of the second column"
        orders = [
            f"{title}, lowest first: {comma_list(levels)}"
            for title, levels in zip(titles, (self.levels, self.y_levels), strict=True)
            if levels
        ]
        return "\n".join([heading, *orders, *self.notes])


@dataclass(frozen=True, repr=False)
class ManyFits(Ranked):
    """The candidates for many pairs. A pair that could not be fitted has one row: its status."""

    errors: dict[int, str]  # the message for each of those
    interval_rows: Integers  # for each pair, as in the result of `fit`
    separated: list[int]  # the pairs that perfect dependence would fit exactly
    notes: list[str]  # how text levels were ordered, and what may be amiss with the columns

    def winners(self) -> pd.DataFrame:
        """The first row of each pair."""
        return self._winners.copy()

    def copula(self, pair: int | str | tuple[str, str]) -> Copula:
        """The best copula of a pair, given by its position, its name, or the names of x and y."""
        if isinstance(pair, str | tuple):
            pair = self._position(pair)
        if pair in self.errors:
            raise ValueError(f"pair {pair} was not fitted: {self.errors[pair]}")
        return self._copula(self._winners.iloc[pair])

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


class _CorrelationFields(NamedTuple):
    rho: float
    se: float
    loglik: float
    status: str
    n: int
    dropped: int


class Correlation(_CorrelationFields):
    """The correlation of the Gaussian copula fit. `se` is NaN at a bound.

    `rows`, `interval_rows`, `levels`, `y_levels` and `notes` are as in the result of `fit`. They are
    no part of the tuple.
    """

    rows = 0
    interval_rows = 0
    levels: Sequence[Level] = ()
    y_levels: Sequence[Level] = ()
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, gaussian: FitResult) -> "Correlation":
        row = gaussian.to_frame().iloc[0]
        (rho,) = row["params"]
        (se,) = row["se"]
        found = cls(rho, se, float(row["loglik"]), row["status"], gaussian.n, gaussian.dropped)
        found.rows = gaussian.rows
        found.interval_rows = gaussian.interval_rows
        found.levels = gaussian.levels
        found.y_levels = gaussian.y_levels
        found.notes = gaussian.notes
        return found

    def _replace(self, **changes: object) -> "Correlation":
        changed = Correlation(**self._asdict() | changes)  # type: ignore[arg-type]
        vars(changed).update(vars(self))
        return changed

    def __repr__(self) -> str:
        fields = super().__repr__().removesuffix(")")
        fields += f", rows={self.rows}, interval_rows={self.interval_rows}, levels={self.levels}"
        if self.y_levels:
            fields += f", y_levels={self.y_levels}"
        return "\n".join([f"{fields})", *self.notes])
