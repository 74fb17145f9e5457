"""Test the fit of an edge's copula by the moments of its residuals.

A row's *residual* is its place in the fitted law of one variable given the other. If the copula is
right, a point drawn evenly within that place is uniform, whatever the other variable is. So the mean
of a Legendre polynomial over the residual, times one over the other variable's place, has mean 0.

The parameters and both margins are estimated. As in Neyman's C(alpha) test, the part of each moment
that their scores explain is taken out, which makes it insensitive to small errors in them.

An edge also takes its copula to be the same for all values of the given variables. If that *simplifying
assumption* holds, the moments still have mean 0 when multiplied by any function of those.

The covariances come from a simulation of the fitted vine. With those of the rows themselves, a true
copula would be rejected in half the samples of 100 rows.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, from_logs, with_neighbours
from jaxcop.numerics.logspace import LOG_UNDERFLOW
from jaxcop.numerics.types import Flags, Floats
from jaxcop.vines.drawing import simulated_places
from jaxcop.vines.edges import FEWEST_ROWS, Direction, EdgeCopula, EdgeRows, are_known, edge_terms
from jaxcop.vines.joint import JointLaw
from jaxcop.vines.structure import Edge

_SIMULATED_ROWS = 3000
# The degrees of the residual's polynomial and of the other variable's.
_MOMENTS = [(own, other) for own in range(1, 5) for other in range(6 - own)]
_HIGHEST_DEGREE = 4
# The moments that a change in the strength of dependence moves, and the degrees of a given variable.
_OF_STRENGTH = [_MOMENTS.index(degrees) for degrees in ((1, 1), (2, 0))]
_GIVEN_DEGREES = slice(1, 4)
# The step of the differences that give the scores.
_STEP = 1e-5
# Under independence a moment of two points has the variance 1. One with less than this is not used.
_LEAST_VARIANCE = 5e-3
_FLAT_SCORE = 1e-8


class EdgeCheck(NamedTuple):
    statistic: float
    df: int
    p_value: float  # NaN if the margins and the parameters leave nothing to test
    simplifying_p_value: float = math.nan  # allows for the number of given variables
    varies_with: int | None = None  # the given variable with the most evidence against it
    kl: float = math.nan  # what the moments of both tests show of the divergence


class _Terms(NamedTuple):
    """What the tests take from each row of an edge."""

    moments: Float[np.ndarray, "rows moments"]
    scores: Float[np.ndarray, "rows directions"]
    given: dict[int, Float[np.ndarray, "rows degrees"]]  # polynomials of each given variable


class _ChiSquare(NamedTuple):
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return chi_square_tail(self.statistic, self.df)

    @property
    def excess(self) -> float:
        return max(self.statistic - self.df, 0)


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


def edge_rows(joint: JointLaw, places: Sequence[Place]) -> Iterator[tuple[Edge, EdgeRows, Flags]]:
    """Each edge, tree by tree, with its places in the rows that it can use, and which those are."""
    conditionals = joint.conditionals(places)
    for _, edges in itertools.groupby(joint.copulas, lambda edge: len(edge.given)):
        tree = list(edges)
        for edge, (u, v) in zip(tree, conditionals.move_up_to(tree), strict=True):
            known = are_known((u, v))
            yield edge, (u[known], v[known]), known


def check_edges(joint: JointLaw, places: Sequence[Place], worth: Floats) -> Iterator[EdgeCheck]:
    """Each row counts as `worth` of them. Call it in float64."""
    simulated = simulated_places(joint, _SIMULATED_ROWS)
    # A given variable that an edge can do without counts as 0 where it is missing.
    polynomials = [
        [np.nan_to_num(_polynomial_means(own)[:, _GIVEN_DEGREES]) for own in sample]
        for sample in (places, simulated)
    ]
    for both in zip(edge_rows(joint, places), edge_rows(joint, simulated), strict=True):
        (edge, _, used), (_, in_simulation, _) = both
        copula, swapped = joint.copulas[edge], _v_is_target(in_simulation)
        if worth[used].sum() < FEWEST_ROWS:
            yield EdgeCheck(math.nan, 0, math.nan)
            continue
        observed, expected = (
            _Terms(
                _moments(copula, pair, swapped),
                _scores(copula, pair),
                {variable: own[variable][known] for variable in sorted(edge.given)},
            )
            for (_, pair, known), own in zip(both, polynomials, strict=True)
        )
        yield _checked(observed, expected, worth[used])


def _checked(observed: _Terms, simulated: _Terms, worth: Floats) -> EdgeCheck:
    n = worth.sum()
    shape = _ChiSquares(observed.scores, simulated.scores, worth).of(
        observed.moments, simulated.moments
    )
    check = EdgeCheck(math.nan, 0, math.nan)
    if shape.df:
        check = EdgeCheck(*shape, shape.p_value, kl=shape.excess / (2 * n))
    if not observed.given:
        return check

    def products(terms: _Terms, variable: int) -> Floats:
        each = terms.moments[:, _OF_STRENGTH, None] * terms.given[variable][:, None]
        return each.reshape(len(each), -1)

    # What the first test has seen is taken out too, so that their divergences add up.
    seen, seen_in_simulation = (
        np.hstack([terms.scores, terms.moments]) for terms in (observed, simulated)
    )
    beyond = _ChiSquares(seen, seen_in_simulation, worth)
    every = {i: beyond.of(products(observed, i), products(simulated, i)) for i in observed.given}
    tests = {variable: test for variable, test in every.items() if test.df}
    if not tests:
        return check
    worst = min(tests, key=lambda variable: (tests[variable].p_value, -tests[variable].excess))
    # The largest of several statistics is larger by chance alone.
    excess = max(tests[worst].excess - 2 * math.log(len(tests)), 0)
    return check._replace(
        simplifying_p_value=min(len(tests) * tests[worst].p_value, 1.0),
        varies_with=worst,
        kl=(np.nan_to_num(check.kl) + excess / (2 * n)).item(),
    )


class _ChiSquares:
    """Tests of moments, less the part that some scores explain. Each is given in the rows and in the simulation."""

    def __init__(self, scores: Floats, simulated: Floats, worth: Floats) -> None:
        self._worth = worth
        # The combinations of the scores that have unit variance.
        whitening = _whitening(simulated, _FLAT_SCORE)
        self._simulated = simulated @ whitening
        self._totals = worth @ scores @ whitening

    def of(self, moments: Floats, simulated: Floats) -> _ChiSquare:
        explained = self._simulated.T @ simulated / len(simulated)
        whitening = _whitening(simulated - self._simulated @ explained, _LEAST_VARIANCE)
        totals = (self._worth @ moments - self._totals @ explained) @ whitening
        return _ChiSquare(float(totals @ totals / self._worth.sum()), whitening.shape[1])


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
