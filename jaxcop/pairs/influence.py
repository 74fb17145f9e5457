"""What each row adds to the error of an estimate, by its own term and by moving the two margins.

This is the plain form of `engine/samples/influence.py`, which gives only the variance among independent
rows. A survey's design, or the covariance of several estimates, needs the rows themselves.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, from_shares, middle_of
from jaxcop.copulas.scores import normal_density, scores_at
from jaxcop.numerics.logspace import LOG_UNDERFLOW
from jaxcop.numerics.ragged import run_numbers, run_sums
from jaxcop.numerics.types import Floats, Integers

# The step of an end, as a share of its nearer tail, and that of a parameter's search coordinate.
_END_STEP = 1e-3
_PARAMETER_STEP = 1e-3


class Terms(NamedTuple):
    """Some functions of each cell, and their slopes in the lower and the upper end of its places."""

    own: Float[np.ndarray, "k cells"]
    by_x: Float[np.ndarray, "2 k cells"]
    by_y: Float[np.ndarray, "2 k cells"]

    def of_cells(self, part: slice) -> "Terms":
        return Terms(*(field[..., part] for field in self))


def terms_of(function: Callable[[Place, Place], Floats], cells: Cells) -> Terms:
    u, v = cells.u, cells.v
    own = function(u, v)

    def slopes(places: Place, value: Integers, at: Callable[[Place], Floats]) -> Floats:
        ends = [_moved(places, upper) for upper in (False, True)]
        return np.array([(at(moved[value]) - own) * rate[value] for moved, rate in ends])

    by_x = slopes(cells.x_places, cells.x, lambda moved: function(moved, v))
    return Terms(own, by_x, slopes(cells.y_places, cells.y, lambda moved: function(u, moved)))


def _moved(places: Place, upper: bool) -> tuple[Place, Floats]:
    """The places with one end moved outward, and what turns the change that this makes into a slope."""
    outside, inside = (places.above, places.lower) if upper else (places.lower, places.above)
    step = _END_STEP * np.minimum(outside, inside + places.width)
    point = places.is_point
    shares = [outside - step, places.width + step * ~point, inside + step * point]
    # A point lies midway between its ends, and an end at 0 or 1 does not move.
    rate = np.where(point, 0.5, 1) / np.where(step > 0, step, np.inf)
    return (from_shares(*shares[::-1]), rate) if upper else (from_shares(*shares), -rate)


def slopes_in_parameters(
    function: Callable[[Copula], Floats], copula: Copula
) -> Float[np.ndarray, "p *values"]:
    """In the search coordinates. The differences are central, since a flat valley would magnify their error."""
    units = np.eye(len(copula.definition.parameters))
    changes = [
        function(_stepped(copula, unit)) - function(_stepped(copula, -unit)) for unit in units
    ]
    return np.array(changes) / (2 * _PARAMETER_STEP)


def _stepped(copula: Copula, steps: Floats) -> Copula:
    """It keeps a step inside the box, so that one on a bound has slopes too."""
    moved = []
    for parameter, value, step in zip(
        copula.definition.parameters, copula.params.T, steps, strict=True
    ):
        lower, upper = parameter.search_ends
        with np.errstate(all="ignore"):
            point = np.asarray(parameter.coordinate.to_search(value, np))
        inside = point.clip(lower + 1.5 * _PARAMETER_STEP, upper - 1.5 * _PARAMETER_STEP)
        moved.append(parameter.coordinate.from_search(inside + step * _PARAMETER_STEP, np))
    return Copula(copula.family, np.transpose(moved), copula.rotation)


class Scores(NamedTuple):
    """Those of a fit to each sample, in the search coordinates."""

    terms: Terms
    information: Float[np.ndarray, "samples p p"]  # minus the mean slope of the scores
    rates: Float[np.ndarray, "samples p"]  # the slope of each parameter in its coordinate


def scores_of(copula: Copula, cells: Cells) -> Scores:
    """`copula` has a member for each sample, or there is one sample. Call it in float64."""
    sample = run_numbers(cells.sizes)

    def scores(at: Copula, u: Place, v: Place) -> Floats:
        def log_prob(member: Copula) -> Floats:
            by_cell = member[sample] if member.batch_shape else member
            return np.maximum(by_cell.log_prob(u, v), LOG_UNDERFLOW)

        return slopes_in_parameters(log_prob, at)

    def mean_scores(at: Copula) -> Floats:
        totals = [run_sums(cells.weight * own, cells.sizes) for own in scores(at, cells.u, cells.v)]
        return np.array(totals) / cells.n

    information = -slopes_in_parameters(mean_scores, copula).T
    rates = slopes_in_parameters(lambda at: np.atleast_2d(at.params), copula).sum(axis=0)
    return Scores(terms_of(partial(scores, copula), cells), information, rates)


class Counted(NamedTuple):
    """A margin that was estimated by counting rows."""

    of_cells: Integers  # the position of each cell's value among all the values
    of_rows: Integers
    share: Floats  # of each row in the margin's weight, which is 0 if it was not counted


def influence(
    terms: Terms, cell: Integers, share: Floats, x: Counted, y: Counted | None
) -> Float[np.ndarray, "k rows"]:
    """What each row adds to the error of the terms' weighted means, in one sample.

    Args:
        terms: Those of the sample's cells.
        cell: That of each row, or any if its share is 0.
        share: That of each row in the sample's weight.
        x: The margin of x.
        y: That of y, or None if it is no count.
    """
    of_cells = np.bincount(cell, share, terms.own.shape[1])
    total = _centred(terms.own[:, cell], share)
    for margin, slopes in ((x, terms.by_x), (y, terms.by_y)):
        if margin is not None:
            count = margin.of_rows.max() + 1
            lower, upper = (
                np.array([np.bincount(margin.of_cells, own * of_cells, count) for own in end])
                for end in slopes
            )
            # A row raises the upper end of its own value, and both ends of every larger one.
            pull = np.cumsum((lower + upper)[:, ::-1], axis=1)[:, ::-1] - lower
            total += _centred(pull[:, margin.of_rows], margin.share)
    return total


def _centred(values: Floats, share: Floats) -> Floats:
    return (values - np.einsum("kr,r->k", values, share)[:, None]) * share


def influence_in(cells: Cells, terms: Terms, cell: Integers, share: Floats) -> Floats:
    """`influence` where the margins are those of the sample's own rows."""
    x, y = (Counted(value, value[cell], share) for value in (cells.x, cells.y))
    law = cells.y_estimate
    total = influence(terms, cell, share, x, y if law is None else None)
    if law is not None:
        density = normal_density(scores_at(middle_of(cells.v)))
        by_score = terms.by_y.sum(axis=0) * density * cells.weight / cells.weight.sum()
        total += _centred(by_score @ law.score_slopes[cells.y] @ law.influence[y.of_rows].T, share)
    return total
