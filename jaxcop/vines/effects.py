"""The effect of each predictor on the response, as Apley and Zhu's accumulated local effects.

A predictor is moved only one step at a time, in rows that the vine draws at that step. To hold the
others at typical values instead would, if they are correlated, ask about rows far from any that occur.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.data.columns.advice import ignoring_cautions
from jaxcop.numerics.types import Floats
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.new_rows import NewRows
from jaxcop.runtime.progress import untold
from jaxcop.vines.drawing import draw
from jaxcop.vines.predictor import Predictor

QUANTILES = np.array([0.1, 0.5, 0.9])
_KNOTS = np.linspace(0.02, 0.98, 17)
_ROWS_AT_A_KNOT = 100


class Effect(NamedTuple):
    margin: Margin  # the predictor's
    knots: Floats  # some of its values
    # In the response's `QUANTILES`, or the probabilities of its levels. Their mean over the rows is 0.
    changes: Float[np.ndarray, "knots curves"]


def effect_of(predictor: Predictor, variable: int) -> Effect:
    """Call it in float64."""
    joint = predictor.joint
    margin = joint.margins[variable]
    if margin.levels:
        knots, shares = margin.values, margin.weight
    else:
        knots, counts = np.unique(margin.values[margin.holders(_KNOTS)], return_counts=True)
        shares = counts.astype(float)
    given = np.full((len(joint.margins), len(knots)), np.nan)
    given[variable] = knots
    drawn = draw(joint, given, _ROWS_AT_A_KNOT, np.random.default_rng(0), untold()).values

    # The rows at both ends of each step, with the predictor at its start and then at its end.
    around = np.concatenate([drawn[:-1], drawn[1:]], axis=1)
    moved = np.stack([around, around])
    moved[..., variable] = np.stack([knots[:-1], knots[1:]])[..., None]
    moved[..., predictor.link.variable] = np.nan
    values = moved.reshape(-1, len(joint.margins)).T
    rows = NewRows(values, np.ones(values.shape[1], bool))
    with ignoring_cautions():
        has_levels = predictor.margin.levels
        found = (
            predictor.probabilities(rows) if has_levels else predictor.quantiles(rows, QUANTILES)
        )
    before, after = found.reshape(*moved.shape[:-1], found.shape[1])
    steps = np.nanmean(after - before, axis=1)
    curves = np.cumsum(np.vstack([np.zeros(found.shape[1]), steps]), axis=0)
    return Effect(margin, knots, curves - np.average(curves, axis=0, weights=shares))
