"""Normal scores of probabilities that the host holds."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.place import Ends
from jaxcop.numerics.types import Floats
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.blocks import by_columns
from jaxcop.runtime.devices import in_float64

# It stands for 0 and 1, whose scores are infinite. Its own is 36.
_FARTHEST_LOGIT = 667


def _score(_: None, logit: Array) -> Array:
    return Unit.from_logit(jnp.clip(logit, -_FARTHEST_LOGIT, _FARTHEST_LOGIT)).score


@in_float64
def scores_at(points: Ends) -> Floats:
    """The normal scores of the ends or the middles of some places."""
    logit = np.asarray(points.logit)
    return by_columns(_score, None, logit.reshape(1, -1)).reshape(logit.shape)


def normal_scores(below: np.ndarray, above: np.ndarray) -> Floats:
    """The normal score of below / (below + above), accurate in both tails."""
    with np.errstate(divide="ignore"):
        return scores_at(Ends(np.log(below), np.log(above)))


def rough_scores(logit: Floats) -> Floats:
    """Polya's approximation, which is enough to decide where nodes go."""
    size = np.minimum(np.abs(logit), _FARTHEST_LOGIT)
    return np.sign(logit) * np.sqrt(np.pi * np.abs(np.log(np.cosh(size / 2))))


def normal_cdf(scores: Floats) -> Floats:
    """The probability below each normal score, to full relative accuracy in the lower tail."""
    return 0.5 * np.vectorize(math.erfc)(-scores / math.sqrt(2))


def normal_density(scores: Floats) -> Floats:
    return np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
