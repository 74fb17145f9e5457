"""A pair's errors and criteria under a survey's design, by linearisation."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place
from jaxcop.copulas.registry import is_registered
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.design import Design
from jaxcop.pairs.influence import Terms, influence_in, scores_of, terms_of
from jaxcop.pairs.nominal import order_parameters
from jaxcop.pairs.pair import Pair
from jaxcop.results import succeeded

# The degrees in u and in v of the products whose design effects stand for those of the whole copula.
_DEGREES = np.array([(1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 1)])
# A direction with less than this share of the largest variance is none.
_FLAT = 1e-7
# Strata can remove nearly all the variance of a small table, but a spline needs some.
LEAST_EFFECT = 0.25


class SurveyRows(NamedTuple):
    """The rows of a pair, and how they were drawn."""

    cells: Cells
    cell: Integers  # of each row
    share: Floats  # of each row in the whole weight
    design: Design

    @staticmethod
    def of(pair: Pair, cells: Cells) -> "SurveyRows":
        """`cells` are the pair's own."""
        # The cells run by x and then by y, as these keys do.
        keys = pair.x.codes * (pair.y.codes.max() + 1) + pair.y.codes
        _, cell = np.unique(keys, return_inverse=True)
        weights = pair.row_weights
        design = pair.design or Design.of_rows(pair.weights)
        return SurveyRows(cells, cell, weights / weights.sum(), design)

    @property
    def degrees_of_freedom(self) -> float:
        return self.design.degrees_of_freedom(self.share)

    def influence(self, terms: Terms) -> Float[np.ndarray, "k rows"]:
        return influence_in(self.cells, terms, self.cell, self.share)

    def variance(self, by_cell: Floats) -> float:
        """That of the weighted mean of a function of the cells, if the margins were known."""
        values = by_cell[self.cell]
        return self.design.covariance(((values - self.share @ values) * self.share)[None]).item()

    def mean_design_effect(self, influence: Float[np.ndarray, "k rows"]) -> float:
        """Rao and Scott's: the mean, over directions, of the variance over that of n rows drawn simply."""
        n = self.cells.weight.sum()
        scale = np.sqrt(np.sum(influence**2 / self.share, axis=1) / n)
        varying = scale > _FLAT * scale.max()
        if not varying.any():
            return self.cells.design_effects().item()
        own = influence[varying] / scale[varying, None]
        values, vectors = np.linalg.eigh((own / self.share) @ own.T / n)
        kept = values > _FLAT * values[-1]
        white = (vectors[:, kept] / np.sqrt(values[kept])).T @ own
        return float(np.mean(np.diag(self.design.covariance(white))))


def with_design_effect(pair: Pair, cells: Cells) -> Cells:
    """The pair's cells, with the design effect of its dependence in place of Kish's, if it has a design.

    The spline is smoothed by that, and charged for it.
    """
    if pair.design is None:
        return cells

    def products(u: Place, v: Place) -> Floats:
        in_u, in_v = (legendre.legvander(own.lower - own.above, 3).T for own in (u, v))
        return in_u[_DEGREES[:, 0]] * in_v[_DEGREES[:, 1]]

    rows = SurveyRows.of(pair, cells)
    effect = rows.mean_design_effect(rows.influence(terms_of(products, cells)))
    return cells._replace(square=cells.weight * max(effect, LEAST_EFFECT))


def under_design(frame: pd.DataFrame, pair: Pair, cells: Cells) -> pd.DataFrame:
    """The table of `rank`, with the families' errors and AIC under the pair's design. Call it in float64."""
    rows = SurveyRows.of(pair, cells)
    nominal = [own.nominal for own in (pair.x, pair.y)]
    ordering = np.dot(nominal, order_parameters(np.array(cells.value_counts()))).item()
    errors, aic = list(frame["se"]), frame["aic"].to_numpy(copy=True)
    fitted = succeeded(frame) & frame["family"].map(is_registered) & frame["params"].map(len).gt(0)
    for number in np.flatnonzero(fitted).tolist():
        row = frame.iloc[number]
        scores = scores_of(Copula(row["family"], row["params"], row["rotation"]), cells)
        influence = rows.influence(scores.terms)
        # Where the rows were independent there was no error, at a bound, say.
        if np.isfinite(errors[number]).all():
            covariance = rows.design.covariance(np.linalg.pinv(scores.information[0]) @ influence)
            errors[number] = (np.sqrt(np.diag(covariance)) * scores.rates[0]).tolist()
        size = len(influence) * rows.mean_design_effect(influence)
        aic[number] = 2 * (size + ordering * cells.design_effects().item() - row["loglik"])
    ranked = frame.assign(se=errors, aic=aic, failed=~succeeded(frame))
    return ranked.sort_values(["failed", "aic"], kind="stable", ignore_index=True).drop(
        columns="failed"
    )
