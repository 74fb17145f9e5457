"""A quick Gaussian fit of tables of counts whose dependence is not strong.

By Mehler's expansion, a rectangle's probability over that under independence is a power series in rho.
Its k-th coefficient is the product of the means of the k-th Hermite polynomial over the two intervals.
"""

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import Place, ends_of
from jaxcop.copulas.scores import normal_density, scores_at
from jaxcop.numerics.ragged import run_sums
from jaxcop.numerics.types import Floats

# These serve up to a correlation of about 0.7.
_TERMS = 64
_FARTHEST = 0.8
# What the terms that are left out may add to the mean log-likelihood.
_TOLERANCE = 1e-8
# Newton's method leaves about the square of its last step.
_LAST_STEP = 1e-4
_MOST_STEPS = 5


def polychoric_correlations(cells: Cells, starts: Floats) -> Floats:
    """Those of samples whose places are all intervals, or NaN where the series does not give one surely."""
    coefficients = (
        _hermite_means(cells.x_places)[:, cells.x] * _hermite_means(cells.y_places)[:, cells.y]
    )
    share = cells.weight / cells.n.repeat(cells.sizes)
    rho = starts.clip(-_FARTHEST, _FARTHEST)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            ratio, slope, bend = _series(coefficients, rho.repeat(cells.sizes))
            score = slope / ratio
            information = run_sums(share * (score**2 - bend / ratio), cells.sizes)
            step = run_sums(share * score, cells.sizes) / information
            rho = (rho + step).clip(-_FARTHEST, _FARTHEST)
            settled = (np.abs(step) < _LAST_STEP) & (information > 0)
            if (settled | (np.abs(rho) == _FARTHEST)).all():
                break
        # By Cauchy and Schwarz, the later coefficients sum to less than 1 over this root.
        root = np.sqrt(cells.x_places.width[cells.x] * cells.y_places.width[cells.y])
        bound = np.abs(rho) ** _TERMS * run_sums(share / (root * np.maximum(ratio, 0)), cells.sizes)
    return np.where(settled & (bound < _TOLERANCE), rho, np.nan)


def _hermite_means(intervals: Place) -> Float[np.ndarray, "terms intervals"]:
    """Those of the orthonormal polynomials, each of whose integrals is the one before times the density."""
    ends = scores_at(ends_of(intervals))
    before, weighted = np.zeros_like(ends), normal_density(ends) / intervals.width
    means = np.ones((_TERMS, *intervals.shape))
    for k in range(1, _TERMS):
        means[k] = (weighted[0] - weighted[1]) / np.sqrt(k)
        before, weighted = weighted, (ends * weighted - np.sqrt(k - 1) * before) / np.sqrt(k)
    return means


def _series(coefficients: Floats, rho: Floats) -> tuple[Floats, Floats, Floats]:
    """Its value and two derivatives, by Horner's rule."""
    sums = np.zeros((3, len(rho)))
    value, slope, half_bend = sums
    for coefficient in coefficients[::-1]:
        for own, lower in ((half_bend, slope), (slope, value), (value, coefficient)):
            own *= rho
            own += lower
    return value, slope, 2 * half_bend
