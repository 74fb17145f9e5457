"""The latent correlations of a vine's variables, which choose its trees."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxcop.engine import FEW_PROBLEMS
from jaxcop.families.place import (
    Place,
    middle_of,
)
from jaxcop.families.scores import scores_at
from jaxcop.fitting.correlations import gaussian_correlations
from jaxcop.numerics.types import Floats
from jaxcop.runtime.threads import map_chunks
from jaxcop.vines.edges import (
    batches_of,
    cells_of,
    widest_first,
)
from jaxcop.vines.structure import definite

# The rows of all the pairs in a chunk.
_MOST_ROWS = 200_000


def latent_correlations(places: Sequence[Place]) -> Floats:
    """As in `screen`: the Gaussian copula's, or that of the normal scores if both variables are points."""
    matrix = np.array(np.corrcoef([scores_at(middle_of(own)) for own in places]))

    ends = [
        (i, j)
        for i, j in itertools.combinations(widest_first(places), 2)
        if not places[i].is_point.all()
    ]
    pairs = [(places[i], places[j]) for i, j in ends]

    def gaussian_fits(batch: list[int]) -> Floats:
        return gaussian_correlations(cells_of([pairs[number] for number in batch]))

    batches = batches_of(pairs, _MOST_ROWS, FEW_PROBLEMS)
    for batch, found in zip(batches, map_chunks(gaussian_fits, batches), strict=True):
        first, second = np.array(ends)[batch].T
        matrix[first, second] = matrix[second, first] = found
    return definite(matrix)
