"""Normal scores of probabilities that the host holds."""

import math

import numpy as np
from jax import Array

from jaxcop.fitting.cells import odds_of
from jaxcop.fitting.tabulation.layout import unit_of_odds
from jaxcop.numerics.types import Floats
from jaxcop.runtime.blocks import blockwise
from jaxcop.runtime.kernels import kernel


@kernel(fuse=True)
def _score(odds: Array) -> Array:
    return unit_of_odds(odds).score


def scores_of_odds(odds: Floats) -> Floats:
    """The normal score of each p, from (1 - p) / p."""
    return np.asarray(blockwise(_score, 4096, odds))


def normal_scores(below: np.ndarray, above: np.ndarray) -> Floats:
    """The normal score of below / (below + above), accurate in both tails."""
    return scores_of_odds(odds_of(below, above))


def normal_cdf(scores: Floats) -> Floats:
    """The probability below each normal score, to full relative accuracy in the lower tail."""
    return 0.5 * np.vectorize(math.erfc)(-scores / math.sqrt(2))
