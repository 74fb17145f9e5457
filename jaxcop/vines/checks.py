"""Test the fit of an edge's copula by the moments of its residuals.

A row's *residual* is its place in the fitted law of one variable given the other. If the copula is
right, a point drawn evenly within that place is uniform, whatever the other variable is. So the mean
of a Legendre polynomial over the residual, times one over the other variable's place, has mean 0.

The parameters and both margins are estimated. As in Neyman's C(alpha) test, the part of each moment
that their scores explain is taken out, which makes it insensitive to small errors in them.

The covariances come from a simulation of the fitted vine. With those of the rows themselves, a true
copula would be rejected in half the samples of 100 rows.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, from_logs, with_neighbours
from jaxcop.numerics.logspace import LOG_UNDERFLOW
from jaxcop.numerics.types import Floats
from jaxcop.vines.edges import FEWEST_ROWS, Direction, EdgeCopula, EdgeRows, edge_terms

SIMULATED_ROWS = 3000
# The degrees of the residual's polynomial and of the other variable's.
_MOMENTS = [(own, other) for own in range(1, 5) for other in range(6 - own)]
_HIGHEST_DEGREE = 4
# The step of the differences that give the scores.
_STEP = 1e-5
# Under independence a moment of two points has the variance 1. One with less than this is not used.
_LEAST_VARIANCE = 5e-3
_FLAT_SCORE = 1e-8


class EdgeCheck(NamedTuple):
    statistic: float
    df: int
    p_value: float  # NaN if the margins and the parameters leave nothing to test
    kl: float  # what the moments show of the divergence


class Residuals(NamedTuple):
    """The places of the target in its fitted conditional law, and those of the other variable."""

    places: Place
    given: Place
    swapped: bool  # whether the target is the edge's second variable


def residuals_of(copula: EdgeCopula, pair: EdgeRows) -> Residuals:
    return _residuals(copula, pair, _v_is_target(pair))


def _v_is_target(pair: EdgeRows) -> bool:
    """The target is the variable with the narrower places, whose residuals say more."""
    u, v = pair
    return bool(v.width.mean() < u.width.mean())


def _residuals(copula: EdgeCopula, pair: EdgeRows, swapped: bool) -> Residuals:
    target, given = pair[::-1] if swapped else pair
    return Residuals(Direction(copula, swapped).condition(target, given), given, swapped)


def check_edge(copula: EdgeCopula, pair: EdgeRows, worth: Floats, simulated: EdgeRows) -> EdgeCheck:
    """Each row counts as `worth` of them. `simulated` holds the edge's rows in a sample of the fitted vine."""
    swapped = _v_is_target(simulated)
    moments = _moments(copula, simulated, swapped)
    scores = _scores(copula, simulated)
    # The combinations of the scores, and then of what they leave of the moments, that have unit variance.
    of_scores = _whitening(scores, _FLAT_SCORE)
    explained = of_scores @ (scores @ of_scores).T @ moments / len(moments)
    of_moments = _whitening(moments - scores @ explained, _LEAST_VARIANCE)
    df = of_moments.shape[1]
    n = worth.sum()
    if not df or n < FEWEST_ROWS:
        return EdgeCheck(math.nan, 0, math.nan, math.nan)

    unexplained = _moments(copula, pair, swapped) - _scores(copula, pair) @ explained
    statistic = float(n * np.sum((worth @ unexplained / n @ of_moments) ** 2))
    kl = max(statistic - df, 0) / (2 * n)
    return EdgeCheck(statistic, df, chi_square_tail(statistic, df), kl)


def _moments(
    copula: EdgeCopula, pair: EdgeRows, swapped: bool
) -> Float[np.ndarray, "rows moments"]:
    residuals = _residuals(copula, pair, swapped)
    of_target = _polynomial_means(residuals.places)
    of_other = _polynomial_means(residuals.given)
    return np.column_stack([of_target[:, j] * of_other[:, k] for j, k in _MOMENTS])


def _whitening(columns: Floats, least: float) -> Floats:
    """The weights of uncorrelated combinations with mean square 1. Those that had under `least` are left out."""
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    kept = values > least
    return vectors[:, kept] / np.sqrt(values[kept])


def _polynomial_means(places: Place) -> Float[np.ndarray, "rows degrees"]:
    """The mean over each place of the Legendre polynomials that are orthonormal on (0, 1)."""
    nodes, weights = legendre.leggauss(_HIGHEST_DEGREE // 2 + 1)
    middle = places.lower - places.above
    values = legendre.legvander(middle[:, None] + places.width[:, None] * nodes, _HIGHEST_DEGREE)
    return np.einsum("rnd,n->rd", values, weights / 2) * np.sqrt(
        2 * np.arange(_HIGHEST_DEGREE + 1) + 1
    )


def _scores(copula: EdgeCopula, pair: EdgeRows) -> Float[np.ndarray, "rows directions"]:
    """The slopes of each row's log-likelihood, in the parameters and in smooth changes of each margin."""

    def terms(own: EdgeCopula, rows: EdgeRows) -> Floats:
        return np.maximum(edge_terms(own, rows), LOG_UNDERFLOW)

    u, v = pair
    base = terms(copula, pair)
    scores = [(terms(nearby, pair) - base) / _STEP for nearby in _nearby(copula)]
    u_means, v_means = map(_polynomial_means, pair)
    for degree in range(1, _HIGHEST_DEGREE + 1):
        scores.append((terms(copula, (_tilted(u, degree), v)) - base) / _STEP + u_means[:, degree])
        scores.append((terms(copula, (u, _tilted(v, degree))) - base) / _STEP + v_means[:, degree])
    return np.column_stack(scores)


def _nearby(copula: EdgeCopula) -> list[Copula]:
    """The copula with one parameter after another moved a little. One on its bound is held there."""
    if not isinstance(copula, Copula):
        # A spline's moments are then smaller than the test expects, so it errs toward passing it.
        return []
    nearby = []
    for i, parameter in enumerate(copula.definition.parameters):
        coordinate = parameter.coordinate
        params = copula.params.copy()
        params[i] = coordinate.from_search(coordinate.to_search(params[i], np) + _STEP, np)
        if parameter.box[0] < copula.params[i] and params[i] < parameter.box[1]:
            nearby.append(Copula(copula.family, params, copula.rotation))
    return nearby


def _tilted(places: Place, degree: int) -> Place:
    """The places under a margin whose density is 1 plus a small multiple of one polynomial."""
    parts = with_neighbours(places)
    return from_logs(
        *(part.log_width + np.log1p(_STEP * _polynomial_means(part)[:, degree]) for part in parts)
    )


def chi_square_tail(statistic: float, df: int) -> float:
    """The upper tail, by the recurrence of the incomplete gamma function in steps of 1."""
    half = statistic / 2
    if half == 0:
        return 1.0
    orders = np.arange(df % 2 / 2, df / 2).tolist()
    terms = (math.exp(a * math.log(half) - half - math.lgamma(a + 1)) for a in orders)
    return min(sum(terms) + df % 2 * math.erfc(math.sqrt(half)), 1.0)


def holm(p_values: Floats) -> Floats:
    """Adjust for the number of tests. NaN stays NaN, and is not counted."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    raised = p_values[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(raised), 1)
    return adjusted
