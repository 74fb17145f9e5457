"""What `fit` and `fit_many` return."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.engine.sizes import sizes_for
from jaxcop.families.copula import Copula, label
from jaxcop.families.registry import parse_families
from jaxcop.fitting.columns import Level
from jaxcop.fitting.likelihood import log_cells_of
from jaxcop.fitting.pair import Pair
from jaxcop.fitting.samples import Cells
from jaxcop.fitting.tabulation import SampleTables
from jaxcop.laws.base import Law
from jaxcop.numerics.types import Floats
from jaxcop.results.tabular import Ranked, succeeded
from jaxcop.runtime.devices import in_float64


class Vuong(NamedTuple):
    """`statistic` is standard normal if the two are equally close; positive favours the first."""

    first: str
    second: str
    statistic: float
    p_value: float


@dataclass(frozen=True, repr=False)
class FitResult(Ranked):
    """The candidates for one pair."""

    criterion: str
    margin: Law | None  # the law fitted to Y, if one was asked for
    _pair: Pair
    _cells: Cells
    _odds: Floats

    @property
    def n(self) -> int:
        return self._pair.n

    @property
    def dropped(self) -> int:
        """Rows left out for a missing value."""
        return self._pair.dropped

    @property
    def levels(self) -> list[Level]:
        return list(self._pair.levels)

    @property
    def best(self) -> Copula:
        return self._copula(self._frame.iloc[0])

    def copula(self, candidate: str) -> Copula:
        """The fit of one candidate, such as "bb1_180". "bb1" is its best rotation."""
        choices = parse_families([candidate])
        choice = choices[0]
        in_family = self._frame["family"] == choice.family.name
        in_rotation = self._frame["rotation"].isin(choice.rotations) | choice.by_sign
        rows = self._frame[in_family & in_rotation]
        if rows.empty or len(choices) > 1:
            fitted = ", ".join(map(label, self._frame["family"], self._frame["rotation"]))
            raise ValueError(f"{candidate!r} is not one of the fitted candidates: {fitted}")
        return self._copula(rows.iloc[0])

    @in_float64
    def vuong(self, first: str, second: str, correction: str | None = None) -> Vuong:
        """Vuong's two-sided test of two candidates that are not nested.

        `correction`, "aic" or "bic", charges for parameters. The margins are taken as known.
        """
        charges = {None: 0.0, "aic": 1.0, "bic": math.log(self.n) / 2}
        if correction not in charges:
            raise ValueError(f"correction must be None, 'aic' or 'bic', not {correction!r}")
        a = self.copula(first)
        b = self.copula(second)
        tables = SampleTables(self._cells, self._odds, sizes_for(1))

        def log_cells(copula: Copula) -> Floats:
            params = np.asarray(copula.params, float)[None]
            return log_cells_of(tables, copula.definition, copula.rotation, params)

        ratio = log_cells(a) - log_cells(b)
        weight = self._cells.weight / self.n
        mean = weight @ ratio
        spread = math.sqrt(weight @ (ratio - mean) ** 2)
        if spread < 1e-6:
            raise ValueError(
                f"{first} and {second} were fitted to the same copula, so there is nothing to test"
            )
        total = self.n * mean - charges[correction] * (len(a.params) - len(b.params))
        statistic = float(total / (math.sqrt(self.n) * spread))
        return Vuong(
            label(a.family, a.rotation),
            label(b.family, b.rotation),
            statistic,
            math.erfc(abs(statistic) / math.sqrt(2)),
        )

    def _heading(self) -> str:
        pair = self._pair
        names = f"{pair.x_name} ({len(pair.levels)} levels) and {pair.y_name}"
        return f"{names}: n = {self.n:,}, {self.dropped:,} dropped, best {self.criterion.upper()} first"


@dataclass(frozen=True, repr=False)
class ManyFits(Ranked):
    """The candidates for many pairs. A pair that could not be fitted has one row: its status."""

    errors: dict[int, str]

    def winners(self) -> pd.DataFrame:
        """The first row of each pair."""
        return self._winners.copy()

    def copula(self, pair: int) -> Copula:
        """The best copula of the pair at this position."""
        if pair in self.errors:
            raise ValueError(f"pair {pair} was not fitted: {self.errors[pair]}")
        return self._copula(self._winners.iloc[pair])

    def _heading(self) -> str:
        failures = int((~succeeded(self._winners)).sum())
        return f"Fits of {len(self._winners):,} pairs, {failures} without a result"


class Polyserial(NamedTuple):
    """The correlation of the Gaussian copula fit. `se` is NaN at a bound."""

    rho: float
    se: float
    loglik: float
    status: str
    n: int
    dropped: int
