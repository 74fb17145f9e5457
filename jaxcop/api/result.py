"""What `fit` returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.spelling import Level, comma_list
from jaxcop.data.columns.values import Column
from jaxcop.laws.base import Law
from jaxcop.numerics.types import Numbers
from jaxcop.pairs.diagnostics.adequacy import Adequacy, adequacy_of
from jaxcop.pairs.diagnostics.conditional import ConditionalQQ, qq_of, quantiles_in_blocks
from jaxcop.pairs.diagnostics.held_out import held_out_scores
from jaxcop.pairs.diagnostics.prediction import log_predictions
from jaxcop.pairs.diagnostics.vuong import Vuong, vuong_test
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.new_rows import new_values
from jaxcop.pairs.pair import Pair
from jaxcop.pairs.ranking import NO_WEIGHTED_BIC
from jaxcop.pairs.spline.copula import SPLINE, SplineCopula
from jaxcop.pairs.surveyed import SurveyRows
from jaxcop.reporting import qq_plot
from jaxcop.reporting.fit_report import write_fit_report
from jaxcop.reporting.score_plot import draw_normal_scores
from jaxcop.reporting.style import AxesLike
from jaxcop.results import Ranked, require_success, row_of
from jaxcop.runtime.arrays import as_floats, check_probabilities
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.draws import Seed
from jaxcop.runtime.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_MARGINS = "a fit to pseudo-observations has no margins; use the methods of its copula"
_NO_ROWS = (
    "a result that was loaded from JSON holds its margins but not its rows; fit the data again"
)


@dataclass(frozen=True, repr=False, kw_only=True)
class FitResult(Ranked):
    """The result of `fit`: the candidates for one pair, and the means to use and to check them.

    `to_frame()` has the columns `family`, `rotation`, `params`, `se`, `loglik`, `aic`, `bic`, `status`,
    `tau`, `lower_tail` and `upper_tail`, with the best candidate first. `params` and `se` hold lists.
    `loglik` is that of x given y, so it is negative for an ordinal x. A method that takes a
    `candidate`, such as "gumbel" or "spline", uses the best one by default.

    Attributes:
        criterion: What ranks them.
        n: The rows that were used, each counted as often as `weights` repeats it.
        rows: The same, each counted once.
        dropped: The rows left out for a missing value, stratum or cluster, or a sampling weight of 0.
        interval_rows: Those of the n in which a tied continuous value was taken as an interval,
            or which were given a lower end.
        design_effect: Kish's measure of the spread of the sampling weights; 1 without them.
        notes: Sentences on how levels, ties and weights were treated, and on what may be amiss.
        margin: The law fitted to y, if one was asked for.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> result = jc.fit(x, y, "gaussian,gumbel")
        >>> result.predict_proba([0.0, 6.0]).round(2)
        array([[0.91, 0.07, 0.01],
               [0.06, 0.18, 0.76]])
        >>> result.quantile(0.5).round(1)  # the median of y in each level
        array([0.8, 3.2, 6.1])
    """

    criterion: str
    n: int
    rows: int
    dropped: int
    interval_rows: int
    design_effect: float
    notes: list[str]
    margin: Law | None
    _names: tuple[str, str]
    _discrete: tuple[bool, ...]  # whether x, and y, has values that are intervals
    _spline: SplineCopula | None
    _marginals: tuple[Margin, Margin] | None  # None for pseudo-observations
    _sample: Cells | None  # None once loaded
    _pair: Pair | None  # None then too, and for pseudo-observations

    @property
    def levels(self) -> list[Level]:
        """The levels of x, lowest first, if it is ordinal."""
        return list(self._marginals[0].levels) if self._marginals else []

    @property
    def y_levels(self) -> list[Level]:
        """The levels of y, lowest first, if it is ordinal."""
        return list(self._marginals[1].levels) if self._marginals else []

    @property
    def best(self) -> Copula | SplineCopula:
        """The copula of the first row."""
        return self.copula()

    def copula(self, candidate: str | None = None) -> Copula | SplineCopula:
        """Return the fit of one candidate, such as "bb1_180". "bb1" is its best rotation."""
        row = self._row(candidate)
        if self._spline is None or row["family"] != SPLINE:
            return self._copula(row, self._discrete)
        require_success(row)
        return self._spline

    def predict_proba(
        self, y: Column, candidate: str | None = None
    ) -> Float[np.ndarray, "rows levels"]:
        """Return the probability of each of `levels`, given each value of `y`, in the shape (rows, levels).

        With ranks, a value beyond the data is taken as the nearest in them. A tied value stands for
        all its ranks, so the probabilities jump there. A missing one gives NaN. Text is read as that
        of the fitted column was.
        """
        x_margin, y_margin = self._ordinal_margins()
        values = y_margin.read(new_values([y] if pd.api.types.is_scalar(y) else y, y_margin))
        return np.exp(
            in_float64(log_predictions)(self.copula(candidate), x_margin, y_margin, values)
        )

    @in_float64
    def quantile(self, q: Numbers, candidate: str | None = None) -> Float[np.ndarray, "levels *q"]:
        """Return the quantiles of y at the probabilities `q`, with a row for each of `levels`."""
        x_margin, y_margin = self._ordinal_margins()
        check_probabilities(q=q)
        wanted = np.asarray(as_floats("q", q))
        shape = len(x_margin.levels), *wanted.shape
        cuts = x_margin.cutpoints[:, None]
        lower, upper, p = map(np.ravel, np.broadcast_arrays(cuts[:-1], cuts[1:], wanted.ravel()))
        v = quantiles_in_blocks(self.copula(candidate), lower, upper, p)
        if y_margin.law is not None and np.any((p > 0) & (p < 1) & (np.minimum(v, 1 - v) < 1e-10)):
            warn("quantiles in the outer 1e-10 of the law of y are not accurate")
        return np.asarray(y_margin.values_at(v)).reshape(shape)

    @in_float64
    def simulate(
        self, n: int, seed: Seed = 0, candidate: str | None = None
    ) -> tuple[np.ndarray | pd.Categorical, np.ndarray | pd.Categorical]:
        """Draw n rows, and return their x and their y. Text levels come as an ordered Categorical.

        Whole numbers stay whole, and dates without a time of day get none.
        The size comes first here, whereas `sample` of a copula or a model takes the seed first.
        """
        x_margin, y_margin = self._margins()
        u, v = np.asarray(self.copula(candidate).sample(seed, n)).T
        return x_margin.draws(u), y_margin.draws(v)

    def adequacy(
        self,
        candidate: str | None = None,
        replicates: int = 499,
        seed: int = 0,
        *,
        progress: Progress = False,
    ) -> Adequacy:
        """Test a family and estimate its KL divergence, as `jaxcop.adequacy` does.

        Args:
            candidate: By default the best family. The spline is the yardstick, and is not itself tested.
            replicates: The number of bootstrap samples.
            seed: Their seed.
            progress: True for a bar, or a function that is called with the number of replicates done.
        """
        return adequacy_of(self._ranked_pair(), self._family(candidate), replicates, seed, progress)

    def held_out(self, candidate: str | None = None, folds: int = 5, seed: int = 0) -> pd.DataFrame:
        """Cross-validate a family, by default the best one, against the spline and independence.

        Returns:
            A row for each. `log_score` is the mean log probability of a held-out row's level, `gain`
            is that less the family's, and `gain_se` is the standard error of the gain.
        """
        return held_out_scores(self._ranked_pair(), self._family(candidate), folds, seed)

    def vuong(self, first: str, second: str, correction: str | None = None) -> Vuong:
        """Run Vuong's two-sided test of two candidates. It warns if they are nested.

        Args:
            first: The name of a candidate. A positive statistic favours it.
            second: The name of another.
            correction: "aic" or "bic" charges for parameters. The margins are taken as known.
        """
        if self._sample is None:
            raise ValueError(_NO_ROWS)
        if correction not in (None, "aic", "bic"):
            raise ValueError(f"correction must be None, 'aic' or 'bic', not {correction!r}")
        if correction == "bic" and self._sample.square is not None:
            raise ValueError(NO_WEIGHTED_BIC)

        def charge(candidate: str) -> float:
            row = self._row(candidate)
            return 0.0 if correction is None else row[correction] / 2 + row["loglik"]

        handicap = charge(first) - charge(second)
        pair = self._pair
        rows = SurveyRows.of(pair, self._sample) if pair and pair.design else None
        return vuong_test(self._sample, self.copula(first), self.copula(second), handicap, rows)

    def qq(self, candidate: str | None = None) -> ConditionalQQ:
        """Return the table of `conditional_qq` for a candidate."""
        return qq_of(self._ranked_pair(), self.copula(candidate))

    def plot_qq(
        self, *candidates: str, scale: qq_plot.Scale = "auto", axes: AxesLike | None = None
    ) -> list[Axes]:
        """Draw the conditional Q-Q plots of some candidates, as `jaxcop.plot_qq` does."""
        tables = [self.qq(candidate) for candidate in candidates or [None]]
        return qq_plot.plot_qq(*tables, scale=scale, axes=axes)

    def plot_normal_scores(
        self, candidate: str | None = None, seed: int = 0, *, ax: Axes | None = None
    ) -> Axes:
        """Draw the normal scores under a candidate's contours, as `jaxcop.plot_normal_scores` does."""
        pair = self._ranked_pair()
        if pair.sampling_weights is not None:
            raise ValueError(
                "the normal score plot cannot allow for sampling weights; plot_qq does"
            )
        return draw_normal_scores(pair, self.copula(candidate), seed, ax)

    def report(self, folder: str | os.PathLike[str], replicates: int = 499, seed: int = 0) -> Path:
        """Write report.html on the best family into `folder`, with its tables and figures.

        `replicates` and `seed` are those of the adequacy test. It returns the page's path.
        """
        return self._write_report(Path(folder), self.adequacy(None, replicates, seed), seed)

    def _write_report(
        self, folder: Path, verdict: Adequacy, seed: int, notes: Sequence[str] = ()
    ) -> Path:
        """`notes` are those on the reading of the file."""
        return write_fit_report(
            folder,
            self._ranked_pair(),
            verdict,
            rows=self.rows,
            candidates=self.to_frame(),
            criterion=self.criterion,
            held_out=self.held_out(seed=seed),
            notes=[*notes, *self.notes, *verdict.notes],
            seed=seed,
        )

    def to_json(self) -> str:
        """Return JSON of the candidates and the two margins. It does not hold the rows."""
        from jaxcop.api.stored import StoredFit

        return StoredFit.of(self).text()

    @staticmethod
    def from_json(text: str) -> FitResult:
        """Read the output of `to_json`. The result predicts and simulates, but cannot be tested."""
        from jaxcop.api.stored import StoredFit

        return StoredFit.read(text, "a fit").load()

    def _row(self, candidate: str | None) -> pd.Series:
        return self._frame.iloc[0] if candidate is None else row_of(self._frame, candidate)

    def _family(self, candidate: str | None) -> Copula:
        """The named candidate, or else the best that is a parametric family."""
        rows = self._frame if candidate is None else self._row(candidate).to_frame().T
        if self._spline is not None:
            rows = rows[rows["family"] != SPLINE]
        if rows.empty:
            raise ValueError("the spline is what a family is judged against; fit or name a family")
        return self._copula(rows.iloc[0], self._discrete)

    def _margins(self) -> tuple[Margin, Margin]:
        if self._marginals is None:
            raise ValueError(_NO_MARGINS)
        return self._marginals

    def _ordinal_margins(self) -> tuple[Margin, Margin]:
        if self._marginals and not self.levels:
            raise ValueError(
                f"this needs the levels of an ordinal x, but {self._names[0]} is continuous"
            )
        return self._margins()

    def _ranked_pair(self) -> Pair:
        """The data with a row for each unit of weight, as the diagnostics take them."""
        if self._sample is None:
            raise ValueError(_NO_ROWS)
        if self._pair is None:
            raise ValueError(_NO_MARGINS)
        if self._margins()[1].law is not None:
            raise ValueError("the diagnostics work on ranks; fit with margin='ranks' for them")
        return self._pair.repeated()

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
