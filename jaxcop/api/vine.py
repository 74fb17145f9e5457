"""What `fit_vine` returns."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.api.vine_report import write_vine_report
from jaxcop.copulas.copula import Copula, fitted_to, label
from jaxcop.copulas.place import Place, with_gaps
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.spelling import Level, comma_list
from jaxcop.data.columns.values import Column, as_array
from jaxcop.data.files.frames import TableLike
from jaxcop.data.files.names import find_column
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.new_rows import new_values, read_rows
from jaxcop.reporting.style import AxesLike
from jaxcop.reporting.vine_plots import EdgeNames, draw_residuals, draw_tree
from jaxcop.results import Tabular
from jaxcop.runtime.arrays import as_floats, check_probabilities
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.draws import Seed, generator_of
from jaxcop.runtime.limits import require_draws
from jaxcop.vines import prediction
from jaxcop.vines.allowance import NO_ALLOWANCE, Allowance
from jaxcop.vines.checks import SIMULATED_ROWS, check_edge, holm, residuals_of
from jaxcop.vines.edges import LEAST_SHARE, EdgeCopula, EdgeRows, are_known, edge_terms
from jaxcop.vines.export import vinecop_fields
from jaxcop.vines.prediction import ConditionalLaw, logit_of
from jaxcop.vines.recursion import Conditionals, by_row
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
    missing codes and labels. A row with a missing value gives NaN, and so, with a warning, does one
    that is too unlikely to compute with. A continuous value beyond those that were fitted is taken as
    the nearest of them, unless its margin is a law. A level that was not fitted is an error.

    Attributes:
        response: The name of the column that can be predicted, or None.
        n: The rows that were used, with their repeats.
        dropped: The rows left out for lacking the response, a weight or, with `complete_rows`, any value.
        notes: Sentences on how the table was read, and on what may be amiss.
        design_effect: Kish's, of the sampling weights, or 1.
        widening: The factor by which `quantile` and `cdf` widen the law of a continuous
            response, in normal scores, to allow for the error of the fit.
        blending: The weight with which its margin is mixed into the predicted law of a response with
            levels, so that no level is ruled out more surely than the rows can show.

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
    _variables: list[Margin]
    _copulas: dict[Edge, EdgeCopula]  # in the order of the table
    _predictor_count: int | None = None  # None for one in each tree
    _complete_rows: bool = True  # whether it was fitted to those alone
    _weighted: bool = False
    # The last two are None once it is loaded.
    _values: Float[np.ndarray, "variables rows"] | None
    _weight: Floats | None = None  # how many rows each is worth

    @property
    def columns(self) -> list[str]:
        """The names of the variables, in the order of the table."""
        return [marginal.name for marginal in self._variables]

    @property
    def predictors(self) -> list[str]:
        """The columns that the response is predicted from, in the order of the table."""
        return [margin.name for margin in self._predictors]

    @property
    def order(self) -> list[str]:
        """The predictors in the order in which they join the response, as `fit_vine` takes them."""
        link = self._response_link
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

        If the fitted rows are complete and have no weights, theirs sum to `loglik`.
        """

        def summed_terms(conditionals: Conditionals, _: Floats) -> Floats:
            pairs = self._pairs_in(conditionals)
            return np.sum([edge_terms(self._copulas[edge], pair) for edge, pair in pairs], axis=0)

        conditionals_of = partial(self._conditionals, range(len(self._variables)))
        return by_row(read_rows(rows, self._variables), conditionals_of, summed_terms)

    @in_float64
    def simulate(self, n: int, seed: Seed = 0) -> pd.DataFrame:
        """Draw n rows like the data. Whole numbers stay whole, and text levels come as categoricals."""
        require_draws(n, (len(self._variables),))
        uniforms = generator_of(seed).random((n, len(self._variables))).T
        drawn = dict(enumerate(uniforms))
        if n:
            drawn, _ = prediction.simulate(self._order, self._copulas, self._variables, uniforms)
        return pd.DataFrame(
            {own.name: own.draws(drawn[i]) for i, own in enumerate(self._variables)}
        )

    @in_float64
    def quantile(self, rows: TableLike, q: Numbers) -> Float[np.ndarray, "rows *q"]:
        """Return the quantiles of the response in each row, at the probabilities `q`.

        Those of an ordinal response are its levels.
        """
        marginal = self._ordered_marginal
        check_probabilities(q=q)
        wanted = np.asarray(as_floats("q", q))

        def quantiles(law: ConditionalLaw, values: Floats) -> Floats:
            count = values.shape[1]
            row, level = np.divmod(np.arange(count * wanted.size), max(wanted.size, 1))
            logits = law.quantile_logits(wanted.ravel()[level], row)
            found = marginal.quantile_at(np.where(np.isnan(logits), 0, logits))
            return np.where(np.isnan(logits), np.nan, found).reshape(count, *wanted.shape)

        predictors = read_rows(rows, self._predictors)
        found = self._predict(predictors, quantiles, wanted.shape, np.ptp(marginal.values))
        known = ~np.isnan(found)
        values = pd.Series(marginal.as_given(found[known]), np.flatnonzero(known))
        return np.asarray(values.reindex(range(found.size))).reshape(found.shape)

    @in_float64
    def mean(self, rows: TableLike) -> Float[np.ndarray, " rows"]:
        """Return the mean of a continuous response in each row."""
        marginal = self._ordered_marginal
        if marginal.levels:
            raise ValueError(
                f"{marginal.name} was fitted as ordinal, so it has no mean. "
                "Use predict_proba, or name it in continuous="
            )
        if marginal.has_wild_tails:
            raise ValueError(
                f"the law of {marginal.name} has tails too heavy for a mean. Use quantile"
            )
        means = self._predict(
            read_rows(rows, self._predictors),
            lambda law, values: law.mean(values.shape[1]),
            scale=np.ptp(marginal.values),
            # A wider law would bias the mean of a skewed response.
            allowing=False,
        )
        return marginal.written(means)

    @in_float64
    def cdf(self, rows: TableLike, y: Column | Level | None = None) -> Float[np.ndarray, " rows"]:
        """Return the probability that the response is at most `y` in each row.

        `y` is one value, or one for each row. By default it is the response's own column of `rows`.
        It may be infinite, or lie between levels that are increasing numbers, if none were merged.
        """
        marginal = self._ordered_marginal
        if y is None:
            response = self._variables[self._response_link.variable]
            known = read_rows(rows, [*self._predictors, response])
        else:
            predictors = read_rows(rows, self._predictors)
            count = predictors.shape[1]
            given = cast("Column", [y] * count if pd.api.types.is_scalar(y) else y)
            # A number is a limit even where it is also a code for a missing value.
            is_numeric = as_array(given, "y").dtype.kind in "iuf"
            limits = marginal.read_limits(given if is_numeric else new_values(given, marginal))
            if len(limits) != count:
                raise ValueError(f"y has {len(limits):,} values, but there are {count:,} rows")
            known = np.vstack([predictors, limits])

        def below_limit(law: ConditionalLaw, values: Floats) -> Floats:
            logit = marginal.cdf_logit(values[-1])
            within = np.clip(logit, -marginal.reach, marginal.reach)
            return np.where(
                np.isinf(logit), logit > 0, law.tails(within, np.arange(len(logit))).lower
            )

        return self._predict(known, below_limit)

    @in_float64
    def predict_proba(self, rows: TableLike) -> Float[np.ndarray, "rows levels"]:
        """Return the probability of each level of an ordinal or nominal response, in the order of `levels`."""
        marginal = self._response_marginal
        if not marginal.levels:
            raise ValueError(f"{marginal.name} is continuous; use quantile, mean or cdf")
        cuts = logit_of(marginal.cutpoints[1:-1], marginal.reach)
        return self._predict(
            read_rows(rows, self._predictors),
            lambda law, values: law.masses(np.tile(cuts, (values.shape[1], 1))),
            (len(marginal.levels),),
        )

    @in_float64
    def check(self, rows: TableLike | None = None) -> pd.DataFrame:
        """Test the copula of each edge, on the fitted rows or on others.

        Returns:
            A row for each edge, the most evidence of a misfit first. `adjusted_p_value` allows for
            the number of edges, and `kl` is a rough estimate of the edge's KL divergence.
        """
        pairs = self._known_pairs(rows)
        uniforms = np.random.default_rng(0).random((len(self._variables), SIMULATED_ROWS))
        _, places = prediction.simulate(self._order, self._copulas, self._variables, uniforms)
        checks = [
            check_edge(self._copulas[edge], pair, worth, simulated)
            for (edge, pair, worth), (_, simulated) in zip(pairs, self._pairs(places), strict=True)
        ]
        edges = self._frame[["tree", "first", "second", "given", "family", "rotation"]]
        frame = edges.join(pd.DataFrame(checks))
        frame.insert(len(frame.columns) - 1, "adjusted_p_value", holm(frame["p_value"].to_numpy()))
        return frame.sort_values(["p_value", "kl"], ascending=[True, False], ignore_index=True)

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
        _, pair, worth = next(found for found in self._known_pairs(rows) if found[0] == edge)
        if not len(worth):
            raise ValueError(f"no row has the values that the edge {self._names(edge)} needs")
        copula = self._copulas[edge]
        title = label(copula.family, copula.rotation)
        residuals = residuals_of(copula, pair)
        given = self._variables[edge.first if residuals.swapped else edge.second]
        levels = None
        if given.nominal and not edge.given:
            holders = given.holders(residuals.given.lower + residuals.given.width / 2)
            levels = np.array(list(map(str, given.levels)))[holders]
        return draw_residuals(residuals, worth, levels, self._names(edge), title, axes)

    def plot_tree(self, tree: int = 1, *, ax: Axes | None = None) -> Axes:
        """Draw one tree as an outline, with the family and Kendall's tau of each edge."""
        edges = self._frame[self._frame["tree"] == tree]
        if edges.empty:
            raise ValueError(f"tree must be from 1 to {self._frame['tree'].max()}, not {tree!r}")
        return draw_tree(self._frame, tree, ax)

    def report(
        self, folder: str | os.PathLike[str], rows: TableLike | None = None, *, title: str = "Vine"
    ) -> Path:
        """Write report.html, with its tables and figures and vine.json. Return the page's path."""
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
        places = self._places(values[:, complete], range(len(values))).values()
        uppers = [own.upper for own in places]
        lowers = [own.lower for own, wide in zip(places, self._discrete, strict=True) if wide]
        return np.asfortranarray(np.column_stack([*uppers, *lowers]))

    @property
    def _discrete(self) -> list[bool]:
        return [bool(marginal.is_interval.any()) for marginal in self._variables]

    @property
    def _parameter_count(self) -> float:
        return float(self._frame["edf"].sum())

    @property
    def _response_number(self) -> int | None:
        return None if self.response is None else self.columns.index(self.response)

    @cached_property
    def _order(self) -> list[Link]:
        return linking_order(list(self._copulas), len(self._variables), self._response_number)

    @property
    def _response_link(self) -> Link:
        """The response, and its edges to its predictors."""
        if self.response is None:
            raise ValueError(_NO_RESPONSE)
        response, edges = self._order[-1]
        return Link(response, edges[: self._predictor_count])

    @property
    def _response_marginal(self) -> Margin:
        return self._variables[self._response_link.variable]

    @property
    def _ordered_marginal(self) -> Margin:
        if (marginal := self._response_marginal).nominal:
            raise ValueError(
                f"{marginal.name} is nominal, so its levels have no order. Use predict_proba"
            )
        return marginal

    @property
    def _predictor_numbers(self) -> list[int]:
        response, edges = self._response_link
        return sorted(edge.partner(response) for edge in edges)

    @property
    def _predictors(self) -> list[Margin]:
        return [self._variables[i] for i in self._predictor_numbers]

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
        if rows is not None:
            return read_rows(rows, self._variables, partly=not self._complete_rows)
        if self._values is None:
            raise ValueError(_NO_ROWS)
        return self._values

    def _known_pairs(self, rows: TableLike | None) -> Iterator[tuple[Edge, EdgeRows, Floats]]:
        """Each edge, the rows that it can use, and how many rows each of those is worth."""
        values = self._values_of(rows)
        if np.isnan(values).all():
            raise ValueError("none of the rows is complete")
        worth = (
            self._weight if rows is None and self._weight is not None else np.ones(values.shape[1])
        )
        if rows is not None and self._weighted:
            warn(
                "the vine was fitted with weights, but these rows count equally, so it may seem to misfit them"
            )
        for edge, (u, v) in self._pairs(self._places(values, range(len(values)))):
            known = are_known((u, v))
            yield edge, (u[known], v[known]), worth[known]

    def _places(self, values: Floats, numbers: Sequence[int]) -> dict[int, Place]:
        """Those of the variables with these numbers, whose values come first in `values`."""
        marginals = self._variables
        return {i: marginals[i].place(own) for i, own in zip(numbers, values, strict=False)}

    def _conditionals(self, numbers: Sequence[int], values: Floats, floor: float) -> Conditionals:
        places = self._places(values, numbers)
        for number, place in places.items():
            if self._variables[number].law is not None:
                # Beyond this, all the values of a law have the same place.
                lost = np.minimum(place.log_below, place.log_above) < np.log(LEAST_SHARE)
                places[number] = with_gaps(place, lost)
        return Conditionals(places, self._copulas, floor)

    def _pairs(self, places: Mapping[int, Place]) -> Iterator[tuple[Edge, EdgeRows]]:
        return self._pairs_in(Conditionals(places, self._copulas))

    def _pairs_in(self, conditionals: Conditionals) -> Iterator[tuple[Edge, EdgeRows]]:
        """The rows of each edge, in the order of the table."""
        for depth in range(self._frame["tree"].max()):
            tree = [edge for edge in self._copulas if len(edge.given) == depth]
            yield from zip(tree, conditionals.move_up_to(tree), strict=True)

    def _predict(
        self,
        values: Floats,
        function: Callable[[ConditionalLaw, Floats], Floats],
        shape: tuple[int, ...] = (),
        scale: float = 1.0,
        allowing: bool = True,
    ) -> Floats:
        """Apply a function of the response's law and of `values`, which start with the predictors."""
        allowance = Allowance(self.widening, self.blending) if allowing else NO_ALLOWANCE

        def of_law(conditionals: Conditionals, own: Floats) -> Floats:
            margin = self._response_marginal
            return function(
                ConditionalLaw(self._response_link, margin, conditionals, allowance), own
            )

        conditionals_of = partial(self._conditionals, self._predictor_numbers)
        return by_row(values, conditionals_of, of_law, shape, scale)

    def _order_text(self, name: str) -> str:
        return "in no order" if name in self.nominal else "lowest first"

    def _heading(self) -> str:
        orders = [
            f"Levels of {name}, {self._order_text(name)}: {comma_list(levels)}"
            for name, levels in self.levels.items()
        ]
        return "\n".join([self.summary, *orders, *self.notes])
