"""The paper's latent normal scores for the ordinal variable."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcop.engine.cells import units_of_masses
from jaxcop.engine.search import Search
from jaxcop.fitting.likelihood import tolerance_for
from jaxcop.fitting.pair import Pair, cells_of, rank_masses, read_pair
from jaxcop.runtime.devices import in_float64


def latent_scores(
    x: Any,
    y: Any,
    seed: int = 0,
    *,
    levels: Sequence[Any] | None = None,
    merge: Mapping[Any, Any] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores (z_x, z_y) of the complete rows, in their order.

    Each z_x lies between its category's cutpoints. Within a category, uniform draws are handed
    out in the order of rho z_y + sqrt(1 - rho^2) noise, with rho the polyserial correlation.
    """
    return scores_of(read_pair(x, y, None, levels, merge), seed)


@in_float64
def scores_of(pair: Pair, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng, n, masses = np.random.default_rng(seed), pair.n, rank_masses(pair)
    (rho,) = Search(cells_of([pair], [masses]), tolerance_for(np.array([n]))).rho
    z_y = units_of_masses(*masses)[2, pair.distinct[2]]
    # The draws go to the rows in sorted order, so that the order of the file does not matter.
    rows = np.lexsort((pair.y, pair.codes))
    codes = pair.codes[rows]
    guide = rho * z_y[rows] + np.sqrt(1 - rho**2) * rng.standard_normal(n)
    u = np.sort(rng.uniform(pair.cutpoints[codes], pair.cutpoints[codes + 1]))
    z_x = np.empty(n)
    z_x[rows[np.lexsort((guide, codes))]] = units_of_masses(u, 1 - u)[2]
    return z_x, z_y
