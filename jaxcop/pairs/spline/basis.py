"""The splines in the normal score, the contrasts between levels, and the penalties on both.

The *shapes* are a few whole patterns of logits that copulas often have, each with its own coefficient.
They are the logits of an ordered logit model with the sample's correlation, and the ways in which
those change when its location bends or its spread varies with the score. Splines alone would need
many parameters for each, since it moves all the levels together.
"""

from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.scores import normal_density
from jaxcop.numerics.types import Floats

# Up to this many levels, every contrast between them is fitted. That costs the cube of their number,
# so with more levels only the smoothest few are.
MOST_LEVELS_APART = 24
_SMOOTHEST_CONTRASTS = 6
# Samples are padded to one of these numbers of levels, each of which compiles a kernel.
_PADDED_LEVELS = (3, 5, 7, 12, 24, 48, 200)
MOST_LEVELS = _PADDED_LEVELS[-1]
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


def spaced_scores(count: int, reach: float, bend: float) -> Floats:
    """Normal scores from -reach to reach, which lie closest together within `bend` of 0."""
    return bend * np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach / bend))


# A spline is given by its values at these knots. Format 1 of the JSON depends on them.
KNOTS = spaced_scores(15, reach=4.5, bend=1.5)
# Piece 0 is the straight line below the first knot, and the last piece that above the last.
ORIGINS = np.concatenate([KNOTS[:1], KNOTS])


def padded_levels(count: int) -> int:
    return next(size for size in _PADDED_LEVELS if size >= count)


def contrast_count(levels: int) -> int:
    return levels - 1 if levels <= MOST_LEVELS_APART else _SMOOTHEST_CONTRASTS


@cache
def pieces() -> Float[np.ndarray, "pieces 4 knots"]:
    """Map the values at the knots to each piece's coefficients of the powers of (score - origin)."""
    gaps = np.diff(KNOTS)
    values = np.eye(len(KNOTS))
    chords = np.diff(values, axis=0) / gaps[:, None]
    # Continuous slopes fix the second derivatives at the inner knots. At the ends they are 0.
    band = (
        np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    )
    bends = np.pad(np.linalg.solve(band, np.diff(chords, axis=0)), [(1, 1), (0, 0)])

    gaps = gaps[:, None]
    slopes = chords - gaps * (2 * bends[:-1] + bends[1:]) / 6
    cubics = np.stack([values[:-1], slopes, bends[:-1] / 2, np.diff(bends, axis=0) / gaps / 6], 1)
    last_slope = chords[-1] + gaps[-1] * bends[-2] / 6
    flat = np.zeros(len(KNOTS))
    below = np.stack([values[0], slopes[0], flat, flat])
    above = np.stack([values[-1], last_slope, flat, flat])
    return np.concatenate([below[None], cubics, above[None]])


def cardinal_splines(scores: Floats) -> Float[np.ndarray, "scores knots"]:
    """At each score, the splines that are 1 at one knot and 0 at the others."""
    piece = np.searchsorted(KNOTS, scores, side="right")
    powers = (scores - ORIGINS[piece])[:, None] ** np.arange(4)
    return np.einsum("sp,spk->sk", powers, pieces()[piece])


class Modes(NamedTuple):
    """A basis of the splines, less the constant, in which both penalties are diagonal.

    The first mode is the straight line. Each of the others has a squared second derivative of 1.
    """

    at_knots: Float[np.ndarray, "knots modes"]
    twists: Float[np.ndarray, "modes"]  # the squared third derivative of each; they increase


@cache
def modes() -> Modes:
    gaps = np.diff(KNOTS)
    # Bends cost more in the tails, where few rows can show them.
    lengths = gaps * (1 + (KNOTS[:-1] + gaps / 2) ** 2) ** 2
    _, _, squares, cubes = np.moveaxis(pieces()[1:-1], 1, 0)
    third = 6 * cubes
    second_at_middle = 2 * squares + third * gaps[:, None] / 2
    bending = second_at_middle.T * lengths @ second_at_middle
    bending += third.T * lengths * gaps**2 / 12 @ third
    # The outer pieces must bend into straight lines, which would count against a parabola.
    twisting = third[1:-1].T * lengths[1:-1] @ third[1:-1]

    sizes, vectors = np.linalg.eigh(bending)
    curved = vectors[:, 2:] / np.sqrt(sizes[2:])
    twists, turn = np.linalg.eigh(curved.T @ twisting @ curved)
    curved = curved @ turn
    # Take out of each curved mode the line that is nearest to it under the normal law.
    scores = np.linspace(-4, 4, 81)
    root_density = np.exp(-(scores**2) / 4)
    slope, constant = np.polyfit(scores, cardinal_splines(scores) @ curved, 1, w=root_density)
    curved -= constant + KNOTS[:, None] * slope
    return Modes(np.column_stack([KNOTS, curved]), np.append(0, np.maximum(twists, 0)))


def level_contrasts(shares: Floats) -> Float[np.ndarray, "levels contrasts"]:
    """The patterns over the levels by which their logits may differ.

    The first is the *trend*: the levels' own normal scores. The others are the main ways in which a
    random walk over those scores departs from it, each as large as it is likely. A rare level so
    borrows from its neighbours.
    """
    middles = np.cumsum(shares) - shares / 2
    scores = np.array([NormalDist().inv_cdf(middle) for middle in middles])
    trend = scores - shares @ scores
    trend /= np.sqrt(shares @ trend**2)
    count = contrast_count(len(shares)) - 1
    if not count:
        return trend[:, None]
    without_line = np.eye(len(shares)) - shares - np.outer(trend, shares * trend)
    walk = without_line @ np.minimum.outer(scores, scores) @ without_line.T
    root = np.sqrt(shares)
    variances, vectors = np.linalg.eigh(root[:, None] * walk * root)
    sizes = np.sqrt(np.maximum(variances[::-1][:count], 0) / variances[-1])
    return np.column_stack([trend, vectors[:, ::-1][:, :count] / root[:, None] * sizes])


def usual_shapes(
    shares: Floats, contrasts: Floats, score_means: Floats
) -> Float[np.ndarray, "shapes contrasts modes"]:
    """Return each pattern as coefficients. `score_means` are those of V's normal score by level."""
    cuts = np.array([NormalDist().inv_cdf(cut) for cut in np.cumsum(shares)[:-1]])
    densities = np.pad(normal_density(cuts), 1)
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
