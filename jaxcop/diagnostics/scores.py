"""A copula's density with standard normal margins."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from jaxcop.families.copula import Copula


def score_density(
    copula: Copula, grid: np.ndarray, masses: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The density on an even grid, indexed [y, x], and the increasing heights whose contours hold `masses`."""
    u, bell = (
        np.array([function(z) for z in grid]) for function in (NormalDist().cdf, NormalDist().pdf)
    )
    density = np.asarray(copula.pdf(u, u[:, None])) * bell * bell[:, None]
    heights = np.sort(density, axis=None)[::-1]
    return density, np.unique(heights[np.searchsorted(np.cumsum(heights) / heights.sum(), masses)])
