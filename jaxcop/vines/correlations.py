"""The latent correlations of a vine's variables, which choose its trees."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxcop.engine.search import Search
from jaxcop.engine.sizes import FEW_TABLES, sizes_for
from jaxcop.fitting.cells import Intervals
from jaxcop.fitting.scores import scores_of_odds
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Floats
from jaxcop.runtime.threads import map_chunks
from jaxcop.vines.places import PlacePair, batches_of, observed_of, widest_first
from jaxcop.vines.structure import definite

# The rows of all the pairs in a chunk.
_MOST_ROWS = 200_000


def latent_correlations(places: Sequence[Intervals]) -> Floats:
    """As in `screen`: the Gaussian copula's, or that of the normal scores if both variables are points."""
    matrix = np.array(np.corrcoef([scores_of_odds(own.middle_odds) for own in places]))

    ends = [
        (i, j) for i, j in itertools.combinations(widest_first(places), 2) if places[i].width.any()
    ]
    pairs = [PlacePair(places[i], places[j]) for i, j in ends]

    def gaussian_fits(batch: list[int]) -> Floats:
        observed = observed_of([pairs[number] for number in batch])
        return Search(SampleTables(observed, sizes_for(1)).chunk()).rho

    batches = batches_of(pairs, _MOST_ROWS, FEW_TABLES)
    for batch, found in zip(batches, map_chunks(gaussian_fits, batches), strict=True):
        first, second = np.array(ends)[batch].T
        matrix[first, second] = matrix[second, first] = found
    return definite(matrix)
