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
from jaxcop.vines.places import PlacePair, observed_of, widest_first
from jaxcop.vines.structure import definite

# The rows of all the pairs in a chunk.
_MOST_ROWS = 200_000


def latent_correlations(places: Sequence[Intervals]) -> Floats:
    """As in `screen`: the Gaussian copula's, or that of the normal scores if both variables are points."""
    matrix = np.array(np.corrcoef([scores_of_odds(own.middle_odds) for own in places]))

    def gaussian_fits(chunk: list[tuple[int, int]]) -> Floats:
        observed = observed_of([PlacePair(places[i], places[j]) for i, j in chunk])
        return Search(SampleTables(observed, sizes_for(1)).chunk()).rho

    pairs = [
        (i, j) for i, j in itertools.combinations(widest_first(places), 2) if places[i].width.any()
    ]
    size = int(np.clip(_MOST_ROWS // len(places[0].width), 1, FEW_TABLES))
    # Pairs with rectangles go in chunks of their own.
    kinds = [[(i, j) for i, j in pairs if places[j].width.any() == wide] for wide in (False, True)]
    chunks = [own[start : start + size] for own in kinds for start in range(0, len(own), size)]
    for chunk, found in zip(chunks, map_chunks(gaussian_fits, chunks), strict=True):
        first, second = np.transpose(chunk)
        matrix[first, second] = matrix[second, first] = found
    return definite(matrix)
