"""What `fit_vine` returns."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.api.vine_filling import imputed, simulated
from jaxcop.api.vine_report import write_vine_report
from jaxcop.api.vine_validation import held_out, summary_of
from jaxcop.copulas.copula import Copula, fitted_to, label
from jaxcop.copulas.place import Place
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.spelling import Level, comma_list
from jaxcop.data.columns.values import Column, as_array
from jaxcop.data.files.frames import TableLike, as_rows
from jaxcop.data.files.names import find_column
from jaxcop.data.files.table import Table
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.new_rows import NewRows, new_values, read_rows
from jaxcop.reporting.prediction_plots import draw_effects
from jaxcop.reporting.style import AxesLike
from jaxcop.reporting.vine_plots import EdgeNames, draw_residuals, draw_tree
from jaxcop.results import Tabular
from jaxcop.runtime.arrays import as_floats, check_probabilities
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.draws import Seed
from jaxcop.runtime.progress import Progress, untold
from jaxcop.vines.allowance import Allowance
from jaxcop.vines.checks import check_edges, edge_rows, holm, residuals_of
from jaxcop.vines.edges import EdgeCopula
from jaxcop.vines.effects import effect_of
from jaxcop.vines.export import vinecop_fields
from jaxcop.vines.joint import JointLaw
from jaxcop.vines.predictor import Predictor
from jaxcop.vines.rows import Question, by_row
from jaxcop.vines.sample import Weights
from jaxcop.vines.structure import Edge, Link, linking_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_RESPONSE = "this needs a vine that was fitted with response="
_NO_ROWS = "a vine that was loaded from JSON does not hold its rows; pass them as rows="


@dataclass(frozen=True, repr=False, kw_only=True)
class Vine(Tabular):
    """The result of `fit_vine`: a regular vine copula with the margins of its columns.

    `to_frame()` has a row for each edge: `tree`, `first`, `second`, `given`, `family`, `rotation`,
    `params`, `tau`, `lower_tail`, `upper_tail`, `loglik`, `status`, its effective number of parameters
    `edf`, and its rows `n`. `first` is the U of the edge's copula.

    Methods that take `rows` take a data frame, a dict of columns, one row or a file, and find the
    columns by name. They are read as the fitted rows were: with their decimal mark, order of dates,
    missing codes and labels. A missing predictor is integrated out. A number between two fitted levels
    lies between them, and one beyond the fitted values is taken as the nearest, unless its margin is
    a law. A row with any other new level gives NaN, with a warning, and so does one that is too
    unlikely to compute with.

    Attributes:
        response: The name of the column that can be predicted, or None.
        n: The rows that were used, with their repeats.
        dropped: The rows left out for lacking the response, a weight or, with `complete_rows`, any value.
        notes: Sentences on how the table was read, and on what may be amiss.
        design_effect: Kish's, of the sampling weights, or 1.
        widening: The factor by which `quantile`, `cdf` and `log_score` widen the law of a continuous
            response, in normal scores, to allow for the error of the fit.
        blending: The weight with which its margin is mixed into the predicted law of a response with
            levels, so that no level is ruled out more surely than the rows can show.
        imputation_widening: The factor by which `impute` widens its draws, for the same reason.

    Examples:
        >>> a, b, c = np.random.default_rng(0).normal(size=(3, 400))
        >>> table = {"pay": np.exp(a + b / 2), "grade": np.digitize(a, [-1, 0, 1]), "age": a + c}
        >>> vine = jc.fit_vine(table, response="pay", families="gaussian")
        >>> vine.quantile({"grade": [0, 3], "age": [0.0, 0.0]}, [0.1, 0.5, 0.9]).round(1)
        array([[0.1, 0.3, 0.5],
               [1.7, 3.8, 9.3]])
    """

    response: str | None
    n: int
    dropped: int
    notes: list[str]
    design_effect: float = 1.0
    widening: float = 1.0
    blending: float = 0.0
    imputation_widening: float = 1.0
    _variables: list[Margin]
    _copulas: dict[Edge, EdgeCopula]  # in the order of the table
    _predictor_count: int | None = None  # None for one in each tree
    _complete_rows: bool = True  # whether it was fitted to those alone
    _weighted: bool = False
    # The last three are None once it is loaded.
    _values: Float[np.ndarray, "variables rows"] | None
    _weights: Weights | None = None
    _refit: Callable[[pd.DataFrame, Weights], Vine] | None = None  # takes a frame of such values

    @property
    def columns(self) -> list[str]:
        """The names of the variables, in the order of the table."""
        return [marginal.name for marginal in self._variables]

    @property
    def predictors(self) -> list[str]:
        """The columns that the response is predicted from, in the order of the table."""
        return [self.columns[number] for number in self._predictor.predictors]

    @property
    def order(self) -> list[str]:
        """The predictors in the order in which they join the response, as `fit_vine` takes them."""
        link = self._predictor.link
        return [self.columns[edge.partner(link.variable)] for edge in link.edges]

    @property
    def nominal(self) -> list[str]:
        """The columns whose levels have no order."""
        return [margin.name for margin in self._variables if margin.nominal]

    @property
    def levels(self) -> dict[str, list[Level]]:
        """The levels of each ordinal column, lowest first, and of each nominal one."""
        return {own.name: list(own.levels) for own in self._variables if own.levels}

    @property
    def loglik(self) -> float:
        """The log-likelihood of the fitted rows, less that of independent columns."""
        return float(self._frame["loglik"].sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion, less that of independent columns."""
        return 2 * self.design_effect * self._parameter_count - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian criterion, less that of independent columns. With sampling weights it is NaN."""
        if self.design_effect != 1:
            return np.nan
        return float(np.log(self.n)) * self._parameter_count - 2 * self.loglik

    @property
    def summary(self) -> str:
        """What was fitted, in a line."""
        trees = self._frame["tree"].max()
        shape = f"Vine on {len(self._variables)} columns, {trees} tree{'s' * int(trees > 1)}"
        if self.response is not None:
            count = len(self.order)
            shape += (
                f", with the response {self.response} and {count} predictor{'s' * (count != 1)}"
            )
        return f"{shape}: n = {self.n:,}, {self.dropped:,} dropped, loglik {self.loglik:.2f}, AIC {self.aic:.2f}"

    def copula(self, first: str, second: str) -> EdgeCopula:
        """Return the copula of the edge that joins two columns, named in the order of `to_frame()`."""
        edge = self._edge(first, second)
        if edge.first != find_column(self.columns, first):
            raise ValueError(
                f"the copula of this edge has {second!r} as its U; name that one first"
            )
        copula, discrete = self._copulas[edge], self._discrete
        if not isinstance(copula, Copula):
            return copula
        return fitted_to(copula, (discrete[edge.first], discrete[edge.second]))

    @in_float64
    def logpdf(self, rows: TableLike) -> Float[np.ndarray, " rows"]:
        """Return each row's log density, less that under independence.

        It is NaN for a row with a gap. If the fitted rows are complete and have no weights, theirs sum
        to `loglik`.
        """
        values, _ = read_rows(rows, self._variables)
        complete = NewRows(values, ~np.isnan(values).any(axis=0))
        question = Question(lambda conditionals, _: self._joint.log_density(conditionals))
        return by_row(self._joint, complete, question, untold())

    @in_float64
    def simulate(
        self, n: int, seed: Seed = 0, *, given: TableLike | None = None, progress: Progress = False
    ) -> pd.DataFrame:
        """Draw n rows like the data. Whole numbers stay whole, and text levels come as categoricals.

        Args:
            n: The number of rows.
            seed: An integer or a JAX random key.
            given: Values of any columns, as in {"age": 50}, given which the others are drawn. It may
                also be a table of such columns, with a row for each draw.
            progress: True for a bar, or a function that is called with the number of rows done.
        """
        return simulated(self._joint, n, seed, given, progress)

    @in_float64
    def impute(
        self, rows: TableLike, draws: int = 5, seed: Seed = 0, *, progress: Progress = False
    ) -> list[pd.DataFrame]:
        """Return copies of the rows, in each of which every gap is drawn given the rest of its row.

        Args:
            rows: Their index, and any columns that the vine does not have, are kept.
            draws: The number of copies.
            seed: An integer or a JAX random key.
            progress: As in `simulate`.
        """
        return imputed(self._joint, rows, draws, seed, progress, self.imputation_widening)

    @in_float64
    def quantile(self, rows: TableLike, q: Numbers) -> Float[np.ndarray, "rows *q"]:
        """Return the quantiles of the response in each row, at the probabilities `q`.

        Those of an ordinal response are its levels.
        """
        margin = self._ordered_margin
        check_probabilities(q=q)
        found = self._predictor.quantiles(self._read(rows), np.asarray(as_floats("q", q)))
        return np.asarray(margin.with_gaps_as_given(found.ravel())).reshape(found.shape)

    @in_float64
    def mean(self, rows: TableLike) -> Float[np.ndarray, " rows"]:
        """Return the mean of a continuous response in each row."""
        return self._means(self._read(rows))

    @in_float64
    def cdf(self, rows: TableLike, y: Column | Level | None = None) -> Float[np.ndarray, " rows"]:
        """Return the probability that the response is at most `y` in each row.

        `y` is one value, or one for each row. By default it is the response's own column of `rows`.
        It may be infinite, or lie between levels that are increasing numbers, if none were merged.
        """
        margin = self._ordered_margin
        table = self._table(rows, with_response=y is None)
        count = len(table.frame)
        if y is None:
            (limits,) = read_rows(table, [margin]).values
        else:
            given = cast("Column", [y] * count if pd.api.types.is_scalar(y) else y)
            # A number is a limit even where it is also a code for a missing value.
            is_numeric = as_array(given, "y").dtype.kind in "iuf"
            limits = margin.read_limits(given if is_numeric else new_values(given, margin))
        if len(limits) != count:
            raise ValueError(f"y has {len(limits):,} values, but there are {count:,} rows")
        return self._predictor.cdf(self._read(table), limits[:, None])[:, 0]

    @in_float64
    def predict_proba(self, rows: TableLike) -> Float[np.ndarray, "rows levels"]:
        """Return the probability of each level of an ordinal or nominal response, in the order of `levels`."""
        if not self._predictor.margin.levels:
            raise ValueError(f"{self.response} is continuous; use quantile, mean or cdf")
        return self._predictor.probabilities(self._read(rows))

    @in_float64
    def log_score(self, rows: TableLike) -> Float[np.ndarray, " rows"]:
        """Return the log probability of each row's own response, given its predictors.

        For a continuous response it is a log density, on the response's scale, with a smooth estimate
        of the margin in place of the ranks. A value whose ties are an interval has a probability.
        """
        table = self._table(rows, with_response=True)
        (y,) = read_rows(table, [self._predictor.margin]).values
        return self._predictor.log_scores(self._read(table), y)

    @in_float64
    def cross_validate(
        self, folds: int = 5, seed: Seed = 0, *, progress: Progress = False
    ) -> pd.DataFrame:
        """Fit the vine again without each fold of its rows, and score its predictions of that fold.

        Args:
            folds: The number of folds, into which the rows are dealt at random.
            seed: An integer or a JAX random key.
            progress: True for a bar, or a function that is called with the number of folds done.

        Returns:
            A row for each measure, with its mean under the `vine` and under the response's `margin`
            alone, and the standard error `se` of their difference.
        """
        if self.response is None:
            raise ValueError(_NO_RESPONSE)
        return summary_of(held_out(self, folds, seed, progress))

    @in_float64
    def plot_effects(self, *, axes: AxesLike | None = None) -> list[Axes]:
        """Draw how each predictor moves the response's quantiles, or its probabilities, while the others stay."""
        predictor = self._predictor
        response, edges = predictor.link
        if not edges:
            raise ValueError(f"no column predicts {self.response}, so there is no effect to draw")
        effects = [effect_of(predictor, edge.partner(response)) for edge in edges]
        return draw_effects(effects, predictor.margin, axes)

    @in_float64
    def check(self, rows: TableLike | None = None) -> pd.DataFrame:
        """Test the copula of each edge, on the fitted rows or on others.

        Returns:
            A row for each edge, the most evidence of a misfit first. `p_value` tests its shape, and
            `simplifying_p_value` whether it changes with a given column, which `varies_with` names.
            Each has an adjusted form that allows for the number of edges. `kl` is a rough estimate
            of the edge's KL divergence.
        """
        checks = pd.DataFrame(check_edges(self._joint, *self._checked_rows(rows)))
        checks["varies_with"] = checks["varies_with"].map(dict(enumerate(self.columns)))
        tests = ["p_value", "simplifying_p_value"]
        for test in tests:
            after = list(checks).index(test) + 1
            checks.insert(after, f"adjusted_{test}", holm(checks[test].to_numpy()))
        edges = self._frame[["tree", "first", "second", "given", "family", "rotation"]]
        frame = edges.join(checks).assign(least=checks[tests].min(axis=1))
        ranked = frame.sort_values(["least", "kl"], ascending=[True, False], ignore_index=True)
        return ranked.drop(columns="least")

    @in_float64
    def plot_edge(
        self,
        first: str,
        second: str,
        rows: TableLike | None = None,
        *,
        axes: AxesLike | None = None,
    ) -> list[Axes]:
        """Draw Q-Q plots of an edge's residuals, within four ranges of the other variable."""
        edge = self._edge(first, second)
        places, worth = self._checked_rows(rows)
        _, pair, known = next(own for own in edge_rows(self._joint, places) if own[0] == edge)
        if not known.any():
            raise ValueError(f"no row has the values that the edge {self._names(edge)} needs")
        copula = self._copulas[edge]
        title = label(copula.family, copula.rotation)
        residuals = residuals_of(copula, pair)
        given = self._variables[edge.first if residuals.swapped else edge.second]
        levels = None
        if given.nominal and not edge.given:
            holders = given.holders(residuals.given.lower + residuals.given.width / 2)
            levels = np.array(list(map(str, given.levels)))[holders]
        return draw_residuals(residuals, worth[known], levels, self._names(edge), title, axes)

    def plot_tree(self, tree: int = 1, *, ax: Axes | None = None) -> Axes:
        """Draw one tree as an outline, with the family and Kendall's tau of each edge."""
        edges = self._frame[self._frame["tree"] == tree]
        if edges.empty:
            raise ValueError(f"tree must be from 1 to {self._frame['tree'].max()}, not {tree!r}")
        return draw_tree(self._frame, tree, ax)

    def report(
        self, folder: str | os.PathLike[str], rows: TableLike | None = None, *, title: str = "Vine"
    ) -> Path:
        """Write report.html, with its tables and figures and vine.json. Return the page's path.

        With a response, it opens with the predictions: of `rows`, or else by cross-validation.
        """
        return write_vine_report(Path(folder), self, self.check(rows), title, rows)

    def to_json(self) -> str:
        """Return JSON of the edges and the margins. It does not hold the rows."""
        from jaxcop.api.stored_vine import StoredVine

        return StoredVine.of(self).text()

    @staticmethod
    def from_json(text: str) -> Vine:
        """Read the output of `to_json`. To be checked, the vine must be given rows."""
        from jaxcop.api.stored_vine import StoredVine

        return StoredVine.read(text, "a vine").load()

    @in_float64
    def to_vinecopulib_json(self) -> str:
        """Return JSON for pyvinecopulib's `Vinecop.from_json`, with the variables as in `columns`."""
        fields = vinecop_fields(
            self._order, self._copulas, self._discrete, lambda edge: str(self._names(edge))
        )
        return json.dumps(fields)

    def uniforms(self, rows: TableLike | None = None) -> Float[np.ndarray, "rows ends"]:
        """Return the complete rows as pyvinecopulib takes them.

        There is a column for the upper end of each variable, and then one for the lower end of each
        that is discrete: an ordinal variable, or one with tied values that are intervals.
        """
        values = self._values_of(rows)
        complete = ~np.isnan(values).any(axis=0)
        if not complete.any():
            raise ValueError("none of the rows is complete")
        places = self._joint.places(values[:, complete])
        uppers = [own.upper for own in places]
        lowers = [own.lower for own, wide in zip(places, self._discrete, strict=True) if wide]
        return np.asfortranarray(np.column_stack([*uppers, *lowers]))

    @property
    def _discrete(self) -> list[bool]:
        return [margin.has_intervals for margin in self._variables]

    @property
    def _parameter_count(self) -> float:
        return float(self._frame["edf"].sum())

    @property
    def _response_number(self) -> int | None:
        return None if self.response is None else self.columns.index(self.response)

    @cached_property
    def _order(self) -> list[Link]:
        return linking_order(list(self._copulas), len(self._variables), self._response_number)

    @cached_property
    def _joint(self) -> JointLaw:
        return JointLaw(self._variables, self._copulas, [link.variable for link in self._order])

    @property
    def _predictor(self) -> Predictor:
        if self.response is None:
            raise ValueError(_NO_RESPONSE)
        response, edges = self._order[-1]
        link = Link(response, edges[: self._predictor_count])
        return Predictor(self._joint, link, Allowance(self.widening, self.blending))

    @property
    def _ordered_margin(self) -> Margin:
        if (margin := self._predictor.margin).nominal:
            raise ValueError(
                f"{margin.name} is nominal, so its levels have no order. Use predict_proba"
            )
        return margin

    def _means(self, rows: NewRows) -> np.ndarray:
        margin = self._ordered_margin
        if margin.levels:
            raise ValueError(
                f"{margin.name} was fitted as ordinal, so it has no mean. "
                "Use predict_proba, or name it in continuous="
            )
        if margin.has_wild_tails:
            raise ValueError(
                f"the law of {margin.name} has tails too heavy for a mean. Use quantile"
            )
        return margin.written(self._predictor.means(rows))

    def _table(self, rows: TableLike, with_response: bool = False) -> Table:
        return as_rows(rows, [*self.predictors, *[self.response] * with_response])

    def _read(self, rows: TableLike) -> NewRows:
        return self._predictor.read(self._table(rows))

    def _names(self, edge: Edge) -> EdgeNames:
        names = self.columns
        return EdgeNames(
            names[edge.first], names[edge.second], [names[i] for i in sorted(edge.given)]
        )

    def _edge(self, first: str, second: str) -> Edge:
        ends = {find_column(self.columns, name) for name in (first, second)}
        for edge in self._copulas:
            if {edge.first, edge.second} == ends:
                return edge
        raise ValueError(f"no edge joins {first!r} and {second!r}; see to_frame()")

    def _values_of(self, rows: TableLike | None) -> Floats:
        """Those of some rows, by default the fitted ones."""
        if rows is None:
            if self._values is None:
                raise ValueError(_NO_ROWS)
            return self._values
        values, usable = read_rows(rows, self._variables)
        if self._complete_rows:
            usable &= ~np.isnan(values).any(axis=0)
        return np.where(usable, values, np.nan)

    def _checked_rows(self, rows: TableLike | None) -> tuple[list[Place], Floats]:
        """Their places, and how many rows each is worth."""
        values = self._values_of(rows)
        if np.isnan(values).all():
            raise ValueError("none of the rows is complete")
        if rows is None and self._weights is not None:
            return self._joint.places(values), self._weights.worth
        if self._weighted:
            warn(
                "the vine was fitted with weights, but these rows count equally, so it may seem to misfit them"
            )
        return self._joint.places(values), np.ones(values.shape[1])

    def _order_text(self, name: str) -> str:
        return "in no order" if name in self.nominal else "lowest first"

    def _heading(self) -> str:
        orders = [
            f"Levels of {name}, {self._order_text(name)}: {comma_list(levels)}"
            for name, levels in self.levels.items()
        ]
        return "\n".join([self.summary, *orders, *self.notes])
