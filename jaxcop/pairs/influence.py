"""What each row adds to the error of an estimate, by its own term and by moving the two margins.

This is the plain form of `engine/samples/influence.py`, which gives only the variance among independent
rows. A survey's design, or the covariance of several estimates, needs the rows themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, from_shares, middle_of
from jaxcop.copulas.scores import scores_at
from jaxcop.numerics.logspace import LOG_UNDERFLOW
from jaxcop.numerics.ragged import run_numbers, run_sums
from jaxcop.numerics.types import Floats, Integers

# The step of a difference: in a search coordinate, or as a share of the nearer tail.
_STEP = 1e-3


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
    step = _STEP * np.minimum(outside, inside + places.width)
    point = places.is_point
    shares = [outside - step, places.width + step * ~point, inside + step * point]
    # A point lies midway between its ends, and an end at 0 or 1 does not move.
    rate = np.where(point, 0.5, 1) / np.where(step > 0, step, np.inf)
    return (from_shares(*shares[::-1]), rate) if upper else (from_shares(*shares), -rate)


class Scores(NamedTuple):
    """Those of a fit to each sample, in coordinates in which each parameter moves by `steps` for one unit."""

    terms: Terms
    information: Float[np.ndarray, "samples p p"]  # minus the mean slope of the scores
    steps: Float[np.ndarray, "samples p"]


def nearby_params(copula: Copula) -> Float[np.ndarray, "*batch p"]:
    """Each parameter, moved a little toward the middle of its range."""
    moved = []
    for parameter, value in zip(copula.definition.parameters, copula.params.T, strict=True):
        with np.errstate(all="ignore"):
            point = np.asarray(parameter.coordinate.to_search(value, np))
        lower, upper = parameter.search_ends
        point = point.clip(lower, upper)
        step = np.where(point < (lower + upper) / 2, _STEP, -_STEP)
        moved.append(parameter.coordinate.from_search(point + step, np))
    return np.transpose(moved)


def scores_of(copula: Copula, cells: Cells) -> Scores:
    """`copula` has a member for each sample, or there is one sample. Call it in float64."""
    steps = nearby_params(copula) - copula.params
    sample = run_numbers(cells.sizes)
    size = steps.shape[-1]
    units = np.eye(size)

    def log_prob(moves: Floats, u: Place, v: Place) -> Floats:
        params = copula.params + moves * steps
        own = Copula(copula.family, params[sample] if params.ndim > 1 else params, copula.rotation)
        return np.maximum(own.log_prob(u, v), LOG_UNDERFLOW)

    def scores(u: Place, v: Place) -> Floats:
        base = log_prob(np.zeros(size), u, v)
        return np.array([log_prob(unit, u, v) - base for unit in units]) / _STEP

    terms = terms_of(scores, cells)
    base = log_prob(np.zeros(size), cells.u, cells.v)
    information = np.empty((len(cells.sizes), size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        both = (log_prob(units[i] + units[j], cells.u, cells.v) - base) / _STEP
        curvature = run_sums(cells.weight * (both - terms.own[i] - terms.own[j]), cells.sizes)
        information[:, i, j] = information[:, j, i] = -curvature / (_STEP * cells.n)
    return Scores(terms, information, steps.reshape(-1, size) / _STEP)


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
        density = np.exp(-(scores_at(middle_of(cells.v)) ** 2) / 2) / np.sqrt(2 * np.pi)
        by_score = terms.by_y.sum(axis=0) * density * cells.weight / cells.weight.sum()
        total += _centred(by_score @ law.score_slopes[cells.y] @ law.influence[y.of_rows].T, share)
    return total
