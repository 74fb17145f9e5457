"""Fit an edge's spline by penalised likelihood, and choose the penalty.

The log of each weight is a sum of products of the two sides' patterns, plus what makes both margins
uniform. The product of the two normal scores alone gives the Gaussian copula, and is all but free. The
penalty on the others maximises the marginal likelihood of each step's quadratic model.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.place import Place
from jaxcop.numerics.status import Status
from jaxcop.numerics.types import Floats
from jaxcop.vines.spline.basis import Side
from jaxcop.vines.spline.copula import EdgeSpline

_MOST_STEPS = 100
# The penalty is held from this step on, so that the coefficients settle.
_LAST_SMOOTHING_STEP = 15
_MOST_RHO = 0.98
_MOST_HALVINGS = 12
_LEAST_GAIN = 0.01
_LEAST_CHANGE_OF_EDF = 0.1
# The precision of the Gaussian's coefficient, which is rho / (1 - rho^2).
_GAUSSIAN_PRECISION = 0.01
# How much more a product of two bends is penalised than a bend of one side alone.
_TWO_BENDS = 3.0
# The fit is mixed with the share of independence that so many rows would have, so that no new row
# is all but impossible.
_INDEPENDENT_ROWS = 0.5
_STRENGTHS = np.geomspace(0.01, 1e6, 400)
_MOST_MARGIN_STEPS = 200
_LONGEST_SHIFT = 3.0
_MARGIN_TOLERANCE = 1e-11
# The rows whose scores are held at a time, so that they fit the cache.
_BLOCK = 256


class SplineFit(NamedTuple):
    copula: EdgeSpline
    loglik: float  # relative to independence
    status: Status
    coefficients: Floats


class _Surface(NamedTuple):
    """The copula that some coefficients make."""

    coefficients: Floats
    shift: Floats  # of each column's logs; with the rows scaled, it makes the margins uniform
    density: Float[np.ndarray, "u v"]


class _Likelihood:
    def __init__(self, rows: tuple[Place, Place], weight: Floats, sides: tuple[Side, Side]) -> None:
        self.weight = weight
        self.masses = [side.basis.masses for side in sides]
        self.of_u, self.of_v = (side.means(place) for side, place in zip(sides, rows, strict=True))
        first, second = (side.patterns for side in sides)
        self.products = np.einsum("ja,kb->jkab", first, second).reshape(len(first), len(second), -1)

    def surface(self, coefficients: Floats, shift: Floats) -> _Surface:
        """Find the shift by Newton's method, from a guess."""
        rows, columns = self.masses
        logs = self.products @ coefficients + np.log(columns)
        for _ in range(_MOST_MARGIN_STEPS):
            shifted = logs + shift
            given_u = np.exp(shifted - shifted.max(axis=1, keepdims=True)) + 1e-200
            given_u /= given_u.sum(axis=1, keepdims=True)
            found = rows @ given_u
            miss = np.log(columns / found)
            if (worst := np.abs(miss).max()) < _MARGIN_TOLERANCE:
                return _Surface(coefficients, shift, given_u / columns)
            if worst > 1:
                # Far from the root, Sinkhorn's step is the safe one.
                shift = shift + miss
            else:
                step = self._column_effects(given_u, found * miss)
                shift = shift + step / max(1, np.abs(step).max() / _LONGEST_SHIFT)
        return _Surface(coefficients, shift, np.full_like(logs, np.nan))

    def _column_effects(self, given_u: Floats, change: Floats) -> Floats:
        """The shifts that would move the columns' masses by `change`, to first order."""
        rows, _ = self.masses
        found = rows @ given_u
        # The outer product fixes the shift that all columns have in common, which changes nothing.
        slopes = np.diag(found * (1 + 1e-10)) - given_u.T * rows @ given_u + np.outer(found, found)
        return np.linalg.solve(slopes, change)

    def value(self, density: Floats) -> float:
        return float(self.weight @ np.log(self._ratios(density)))

    def slopes(self, density: Floats) -> tuple[Float[np.ndarray, "u v coefficients"], Floats]:
        """Those of the density, and of the shift, in the coefficients."""
        rows, columns = self.masses
        given_u = density * columns
        centred = self.products - np.einsum("jk,jkc->jc", given_u, self.products)[:, None]
        moved = np.einsum("jk,jkc->kc", rows[:, None] * given_u, centred)
        shifts = -self._column_effects(given_u, moved)
        return density[..., None] * (centred + shifts - (given_u @ shifts)[:, None]), shifts

    def gradient(self, density: Floats, slopes: Floats) -> Floats:
        in_density = self.of_u.T * (self.weight / self._ratios(density)) @ self.of_v
        return np.einsum("jk,jkc->c", in_density, slopes)

    def information(self, density: Floats, slopes: Floats) -> Floats:
        """The sum of the outer products of the rows' scores."""
        scale = np.sqrt(self.weight) / self._ratios(density)
        count = slopes.shape[-1]
        total = np.zeros((count, count))
        for start in range(0, len(scale), _BLOCK):
            rows = slice(start, start + _BLOCK)
            by_v = self.of_u[rows] @ slopes.reshape(len(slopes), -1)
            scores = (self.of_v[rows, None] @ by_v.reshape(len(by_v), -1, count))[:, 0]
            scores *= scale[rows, None]
            total += scores.T @ scores
        return total

    def _ratios(self, density: Floats) -> Floats:
        """Each row's likelihood over that under independence."""
        return np.einsum("nk,nk->n", self.of_u @ density, self.of_v)


def _penalty_weights(sides: tuple[Side, Side]) -> Floats:
    """Of each coefficient. The Gaussian's is 0, and a product of two bends is the dearest."""
    first, second = (np.ones(side.patterns.shape[1]) for side in sides)
    for is_bend, side in zip((first, second), sides, strict=True):
        is_bend[0] = side.nominal
    bends = np.add.outer(first, second).ravel()
    return np.select([bends == 0, bends == 1], [0, 1], _TWO_BENDS)


def _best_precision(information: Floats, pull: Floats, weights: Floats) -> Floats:
    """That of each coefficient, if the log-likelihood has this information and the gradient `pull` at 0."""
    bent = weights > 0
    # The Gaussian's coefficient is profiled out.
    inverse = np.linalg.inv(information[~bent][:, ~bent] + _GAUSSIAN_PRECISION)
    slopes = information[bent][:, ~bent] @ inverse
    scale = weights[bent] ** -0.5
    left = information[bent][:, bent] - slopes @ information[~bent][:, bent]
    sizes, directions = np.linalg.eigh(left * np.outer(scale, scale))
    along = (scale * (pull[bent] - slopes @ pull[~bent])) @ directions
    totals = np.maximum(sizes, 0) + _STRENGTHS[:, None]
    evidence = np.sum(along**2 / totals - np.log(totals / _STRENGTHS[:, None]), axis=1)
    return np.where(bent, _STRENGTHS[evidence.argmax()] * weights, _GAUSSIAN_PRECISION)


def gaussian_start(sides: tuple[Side, Side], rho: float) -> Floats:
    """The coefficients of about the Gaussian copula, or of independence if a side is nominal."""
    held = np.clip(rho, -_MOST_RHO, _MOST_RHO)
    return (_penalty_weights(sides) == 0) * held / (1 - held**2)


def fit_spline(
    rows: tuple[Place, Place],
    weight: Floats,
    sides: tuple[Side, Side],
    start: Floats,
    has_hope: Callable[[float, float], bool],
) -> SplineFit | None:
    """Fit it from these coefficients, unless it is given up.

    `has_hope` is asked at each step, with a generous guess at the final log-likelihood, and the edf.
    """
    likelihood = _Likelihood(rows, weight, sides)
    weights = _penalty_weights(sides)
    surface = likelihood.surface(start, np.zeros(len(likelihood.masses[1])))
    value = likelihood.value(surface.density)
    status = Status.MAX_ITERATIONS
    edf = -1.0
    for number in range(_MOST_STEPS):
        slopes, shifts = likelihood.slopes(surface.density)
        gradient = likelihood.gradient(surface.density, slopes)
        information = likelihood.information(surface.density, slopes)
        if not np.isfinite(information).all():
            return None
        if number < _LAST_SMOOTHING_STEP:
            pull = gradient + information @ surface.coefficients
            precision = _best_precision(information, pull, weights)
        covariance = np.linalg.inv(information + np.diag(precision))
        ascent = gradient - precision * surface.coefficients
        step = covariance @ ascent
        # Choosing the penalty is worth a parameter, even where it shrinks all else away.
        last_edf, edf = edf, max(float(np.sum(covariance * information)), 1)
        # This is twice the gain of the quadratic model.
        gain = float(2 * gradient @ step - step @ information @ step)
        if not has_hope(value + max(gain, 0), edf):
            return None

        merit = value - precision @ surface.coefficients**2 / 2
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            tried = likelihood.surface(
                surface.coefficients + share * step, surface.shift + share * shifts @ step
            )
            new = likelihood.value(tried.density)
            if new - precision @ tried.coefficients**2 / 2 >= merit:
                surface, value = tried, new
                break
        if ascent @ step < 2 * _LEAST_GAIN and abs(edf - last_edf) < _LEAST_CHANGE_OF_EDF:
            status = Status.CONVERGED
            break
    floor = _INDEPENDENT_ROWS / weight.sum()
    density = (1 - floor) * surface.density + floor
    copula = EdgeSpline(sides[0].basis, sides[1].basis, density, edf)
    return SplineFit(copula, likelihood.value(density), status, surface.coefficients)
