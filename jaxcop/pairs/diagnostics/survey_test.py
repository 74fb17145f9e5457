"""The adequacy test's replicates under sampling weights or a design, which no draws from the copula can imitate.

Within each category, the weighted CDF of y is set against the copula's at some cuts. Their difference is
linear in the rows' weights, near enough, through the table, the two margins and the fitted parameters.
A replicate is that linear form with random signs on the clusters.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place
from jaxcop.numerics.types import Floats
from jaxcop.pairs.diagnostics.categories import in_categories, plotting_positions
from jaxcop.pairs.influence import scores_of, slopes_in_parameters
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair
from jaxcop.pairs.surveyed import SurveyRows
from jaxcop.runtime.progress import Tally

_MOST_CUTS = 80
# In a tail, the variance of a CDF is taken as no less than that of so many rows of its category.
_LEAST_ROWS = 2.0


class Departures(NamedTuple):
    """Those of the categories' CDFs from the copula's. The pair's own come first, and then the replicates'."""

    found: Float[np.ndarray, "samples categories cuts"]
    fitted: Float[np.ndarray, "categories cuts"]  # the copula's CDFs
    counts: Floats  # the weight of each category, over Kish's design effect
    values: Floats  # of y: the least, the last below each cut, and the greatest

    @property
    def _variance(self) -> Floats:
        """That of one row, as in Anderson and Darling's statistic."""
        return self.fitted * (1 - self.fitted) + _LEAST_ROWS / self.counts[:, None]

    def statistics(self) -> Float[np.ndarray, "samples categories"]:
        masses = np.diff(self.fitted, prepend=0, append=1)
        around = (masses[:, :-1] + masses[:, 1:]) / 2
        return self.counts * np.sum(self.found**2 * around / self._variance, axis=2)

    def band(self, pair: Pair, level: float) -> dict[str, Floats]:
        """Limits of y for each row of the Q-Q table, which all hold if the CDFs keep to a simultaneous band."""
        replicates = self.found[1:]
        # A cut with few rows beyond it shows too little of its own spread.
        usual = self._variance / self.counts[:, None]
        spread = np.sqrt(
            np.maximum(replicates.var(axis=0), usual * replicates.var(axis=0).sum() / usual.sum())
        )
        spread += 1e-12
        reach = np.quantile(
            np.abs(replicates / spread).max(axis=(1, 2)), 1 - level, method="higher"
        )
        highest = np.maximum.accumulate(self.fitted + reach * spread, axis=1)
        lowest = np.maximum.accumulate(self.fitted - reach * spread, axis=1)

        categories = in_categories(pair)
        weights = np.split(pair.row_weights[categories.order], np.cumsum(categories.counts)[:-1])
        lower, upper = [], []
        for own, high, low in zip(weights, highest, lowest, strict=True):
            p = plotting_positions(own)
            lower.append(self.values[np.searchsorted(high, p)])
            upper.append(self.values[np.searchsorted(low, p) + 1])
        return {"lower": np.concatenate(lower), "upper": np.concatenate(upper)}


def departures_of(
    pair: Pair, copula: Copula, refitted: bool, replicates: int, seed: int, done: Tally
) -> Departures:
    """For a pair without repeats. Call it in float64."""
    # Random signs follow this order, so that of a file does not matter.
    pair = pair.in_order()
    rows = SurveyRows.of(pair, observe_pair(pair).cells)
    categories = in_categories(pair)
    x, y = Margin.of_pair(categories)
    wanted = np.sin(np.linspace(0, np.pi / 2, _MOST_CUTS + 2)[1:-1]) ** 2
    last_below = np.unique(np.minimum(y.holders(wanted), len(y.values) - 2))
    u, v = x.cutpoints, y.cutpoints[last_below + 1]
    shape = len(x.levels), len(v) + 1
    entry = np.ravel_multi_index(
        (categories.x.codes, np.searchsorted(last_below, pair.y.codes)), shape
    )

    def up_to_cuts(share: Floats) -> Floats:
        return np.bincount(entry, share, np.prod(shape)).reshape(shape).cumsum(axis=1)

    def joint(own: Copula) -> Floats:
        return np.exp(own.log_prob(x.places[:, None], Place(0 * v, v))) * v

    fitted = joint(copula)
    # The slopes of that in the cutpoints of x, in the cuts of y, and in the parameters.
    by_u = np.pad(copula.condition(v, u[1:-1, None], transposed=True).lower, [(1, 1), (0, 0)])
    by_v = np.exp(copula.log_prob(x.places[:, None], v))
    moves, by_params = np.zeros((0, len(entry))), np.zeros((0, *fitted.shape))
    if refitted:
        moves, by_params = _parameter_moves(copula, rows), slopes_in_parameters(joint, copula)

    generator = np.random.default_rng(seed)
    degrees = rows.degrees_of_freedom
    found = [up_to_cuts(rows.share)[:, :-1] - fitted]
    for _ in range(replicates):
        # As in a t statistic, the variance is itself known only to so many degrees of freedom.
        factors = rows.design.multipliers(generator) * np.sqrt(
            degrees / generator.chisquare(degrees)
        )
        change = up_to_cuts(rows.share * (factors - rows.share @ factors))
        # The table changes by that, and the copula follows it as far as its margins and parameters do.
        in_u = np.append(0, np.cumsum(change[:, -1]))[:, None]
        expected = np.diff(by_u * in_u, axis=0) + by_v * change[:, :-1].sum(axis=0)
        found.append(change[:, :-1] - expected - np.tensordot(moves @ factors, by_params, 1))
        done.add(1)
    shares = np.diff(u)[:, None]
    return Departures(
        np.array(found) / shares,
        np.clip(fitted / shares, 0, 1),
        shares[:, 0] / np.sum(rows.share**2),
        y.values[[0, *last_below, -1]],
    )


def _parameter_moves(copula: Copula, rows: SurveyRows) -> Float[np.ndarray, "p rows"]:
    """How far each row moves each search coordinate. One on a bound is held there."""
    scores = scores_of(copula, rows.cells)
    lowest, highest = np.transpose([own.box for own in copula.definition.parameters])
    free = (lowest < copula.params) & (copula.params < highest)
    return np.linalg.pinv(scores.information[0] * np.outer(free, free)) @ rows.influence(
        scores.terms
    )
