"""A few whole patterns of logits that copulas often have, each with a coefficient of its own.

They are the logits of an ordered logit model with the sample's correlation, and the ways in which
those change when its location bends or its spread varies with the score. Splines alone would need
many parameters for each, since it moves all the levels together.
"""

from functools import cache
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from jaxcop.nonparametric.spline.basis import cardinal_splines, modes
from jaxcop.numerics.types import Floats

_SCORES = np.linspace(-3, 3, 41)
_SOFT_SIGN = np.tanh(_SCORES / 2)
# The changes of the location and of the log precision, in sizes that are usual among copulas.
_NONE = np.zeros_like(_SCORES)
_LOCATIONS = np.stack([_NONE, 0.1 * (_SCORES**2 - 1), 0.3 * _SCORES * _SOFT_SIGN**2, _NONE, _NONE])
_PRECISIONS = np.stack([_NONE, _NONE, _NONE, 0.5 * _SOFT_SIGN, 0.5 * _SOFT_SIGN**2])
SHAPES = len(_LOCATIONS)

_STEP = 1e-4
# The logistic law with this precision is closest to the standard normal.
_LOGISTIC_PRECISION = 1.7
_MOST_CORRELATION = 0.98


def usual_shapes(
    shares: Floats, contrasts: Floats, score_means: Floats
) -> Float[np.ndarray, "shapes contrasts modes"]:
    """Return each pattern as coefficients. `score_means` are those of V's normal score by level."""
    cuts = np.array([NormalDist().inv_cdf(cut) for cut in np.cumsum(shares)[:-1]])
    densities = np.pad(np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), 1)
    latent_means = -np.diff(densities) / shares
    rho = shares @ (latent_means * score_means) / (shares @ latent_means**2)
    rho = np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)

    location = rho * _SCORES + _STEP * _LOCATIONS
    precision = _LOGISTIC_PRECISION / np.sqrt(1 - rho**2) * np.exp(_STEP * _PRECISIONS)
    logs = _ordered_logit((cuts[:, None] - location[:, None]) * precision[:, None])
    logs[1:] = (logs[1:] - logs[0]) / _STEP

    # The contrasts are orthogonal under the shares.
    by_contrast = (contrasts.T * shares) @ logs / (shares @ contrasts**2)[:, None]
    shapes = by_contrast @ _fit_of_modes().T
    # The trend's slope has a coefficient already.
    shapes[0, 0, 0] = 0
    return shapes


def _ordered_logit(ends: Float[np.ndarray, "shapes cuts scores"]) -> np.ndarray:
    """The log probability of each level, as a product that does not cancel in the tails."""
    up_to = np.pad(-np.logaddexp(0, -ends), [(0, 0), (0, 1), (0, 0)])
    beyond = np.pad(-np.logaddexp(0, ends), [(0, 0), (1, 0), (0, 0)])
    between = np.pad(np.log(-np.expm1(-np.diff(ends, axis=1))), [(0, 0), (1, 1), (0, 0)])
    return up_to + beyond + between


@cache
def _fit_of_modes() -> Float[np.ndarray, "modes scores"]:
    """From values at the scores to the modes of a spline through them, by penalised least squares."""
    design = np.column_stack([np.ones_like(_SCORES), cardinal_splines(_SCORES) @ modes().at_knots])
    # This keeps the spline straight beyond the last score.
    ridge = np.diag(1e-3 * (np.arange(design.shape[1]) > 1))
    return np.linalg.solve(design.T @ design + ridge, design.T)[1:]
