"""The categories within which the diagnostics look at y. A continuous x is cut into a few."""

import itertools
from dataclasses import replace

import numpy as np

from jaxcop.data.columns.spelling import Level
from jaxcop.numerics.types import Floats
from jaxcop.pairs.pair import Pair

# The outer categories are narrow, because families differ most in their tails.
_CUTS = np.array([0.1, 0.3, 0.7, 0.9])


def in_categories(pair: Pair) -> Pair:
    """The pair with an ordinal x. Rows with equal x stay together."""
    if pair.x.levels:
        return pair
    cutpoints = np.cumsum(pair.counts)[:-1] / pair.n
    nearest = np.abs(cutpoints[:, None] - _CUTS).argmin(axis=0)
    firsts = np.unique([0, *(nearest + 1)])
    levels = _names(np.split(np.unique(pair.x.values), firsts[1:]))
    numbers = np.searchsorted(firsts, pair.x.codes, side="right").astype(float)
    return replace(pair, x=replace(pair.x, values=numbers, levels=levels))


def plotting_positions(weights: Floats) -> Floats:
    """Each row's probability in a Q-Q table: the middle of its own share of the weight."""
    return (np.cumsum(weights) - weights / 2) / weights.sum()


def _names(categories: list[Floats]) -> list[Level]:
    """Ranges such as "12 to 30", with enough digits to tell their ends apart."""
    ends = [np.unique(values[[0, -1]]) for values in categories]
    for digits in itertools.count(5):
        texts = [[f"{end:.{digits}g}" for end in own] for own in ends]
        every = list(itertools.chain(*texts))
        if len(set(every)) == len(every):
            break
    return [" to ".join(own) for own in texts]
