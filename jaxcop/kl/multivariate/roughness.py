"""Whether a function of the predictors is smooth enough for Gauss-Hermite's rule.

Two such rules can both step over a band or a narrow peak, and then agree on a wrong value. So the
function is first scanned along two oblique lines, which cross every band of every predictor.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax.typing import ArrayLike

from jaxcop.numerics.types import Flags

_STEPS = np.linspace(-4.5, 4.5, 288)
# The direction of each line in the normal scores, and where it passes the origin.
_DIRECTIONS = np.array([[1, 1, 1], [1, -1, 1]])
_OFFSETS = np.array([[0.0, 0.43, -0.31], [0.016, 0.29, 0.57]])
# The lines are scanned at so many combinations of the ordinals' levels at most, evenly spread.
_MOST_COMBINATIONS = 32
# A sixth difference over this share of the function's size is rough. That of a normal peak of
# height 1 is, if its standard deviation is under 0.17.
_ROUGH = 3e-4


def is_rough(function: Callable[..., ArrayLike], levels: Sequence[int]) -> Flags:
    """`function` takes a row of normal scores or of levels for each predictor, and gives one for each model."""
    counts = [own for own in levels if own]
    every = np.indices(counts).reshape(len(counts), int(np.prod(counts)))
    chosen = np.unique(np.linspace(0, every.shape[1] - 1, _MOST_COMBINATIONS).astype(int))
    ordinal = iter(every[:, chosen, None, None])
    scores = iter(_DIRECTIONS.T[..., None] * _STEPS + _OFFSETS.T[..., None])
    points = np.broadcast_arrays(*(next(ordinal if own else scores) for own in levels))
    values = np.asarray(function(*(1.0 * own.reshape(1, -1) for own in points)))
    lines = values.reshape(len(values), -1, len(_STEPS))
    size = 1 + np.abs(lines - lines[..., len(_STEPS) // 2, None])
    return (np.abs(np.diff(lines, 6)) > _ROUGH * size[..., 3:-3]).any(axis=(1, 2))
