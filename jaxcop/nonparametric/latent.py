"""The paper's latent normal scores for the ordinal variable."""

import numpy as np

from jaxcop.engine.search import Search
from jaxcop.engine.sizes import sizes_for
from jaxcop.fitting.columns import Column, Levels, Merge
from jaxcop.fitting.margins import rank_odds
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.fitting.samples import Samples
from jaxcop.fitting.scores import normal_scores
from jaxcop.fitting.tabulation import SampleTables
from jaxcop.numerics.types import Floats
from jaxcop.runtime.devices import in_float64


def latent_scores(
    x: Column, y: Column, seed: int = 0, *, levels: Levels = None, merge: Merge = None
) -> tuple[Floats, Floats]:
    """Normal scores (z_x, z_y) of the complete rows, in their order.

    Each z_x lies between its category's cutpoints. Within a category, uniform draws are handed
    out in the order of rho z_y + sqrt(1 - rho^2) noise, with rho the polyserial correlation.
    """
    return scores_of(read_pair(x, y, None, levels, merge), seed)


@in_float64
def scores_of(pair: Pair, seed: int) -> tuple[Floats, Floats]:
    """`latent_scores` for a pair that has been read and checked."""
    samples = Samples.of_pairs([pair])
    values = samples.values()
    (rho,) = Search(
        SampleTables(samples.cells(values), rank_odds(values), sizes_for(1)).chunk()
    ).rho
    ranks = values.ranks()
    z_y = normal_scores(ranks, pair.n + 1 - ranks)[np.searchsorted(values.y, pair.y)]

    # The draws go to the rows in sorted order, so that the order of the file does not matter.
    rng = np.random.default_rng(seed)
    rows = np.lexsort((pair.y, pair.codes))
    codes = pair.codes[rows]
    guide = rho * z_y[rows] + np.sqrt(1 - rho**2) * rng.standard_normal(pair.n)
    u = np.sort(rng.uniform(pair.cutpoints[codes], pair.cutpoints[codes + 1]))
    z_x = np.empty(pair.n)
    z_x[rows[np.lexsort((guide, codes))]] = normal_scores(u, 1 - u)
    return z_x, z_y
