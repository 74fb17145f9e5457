"""A copula's density with standard normal margins, for contour plots over normal scores."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.copula import Copula
from jaxcop.pairs.spline.copula import SplineCopula


class ScoreDensity(NamedTuple):
    """A density on a square grid, and the heights at which to draw its contours, increasing."""

    density: Float[np.ndarray, "y x"]
    heights: Float[np.ndarray, "contours"]


def score_density(
    copula: Copula | SplineCopula, grid: Float[np.ndarray, "scores"], masses: Sequence[float]
) -> ScoreDensity:
    """Compute the density c(Phi(x), Phi(y)) phi(x) phi(y), and contours that hold given masses.

    `grid` holds evenly spaced normal scores, and serves for both axes. For each of `masses`, a
    contour encloses the smallest region with that share of the mass on the grid. Contours that
    coincide are given once.
    """
    normal = NormalDist()
    u = np.array([normal.cdf(score) for score in grid])
    margin = np.array([normal.pdf(score) for score in grid])
    density = np.asarray(copula.pdf(u, u[:, None])) * margin * margin[:, None]

    highest_first = np.sort(density, axis=None)[::-1]
    mass_enclosed = np.cumsum(highest_first) / highest_first.sum()
    heights = highest_first[np.searchsorted(mass_enclosed, masses)]
    return ScoreDensity(density, np.unique(heights))
