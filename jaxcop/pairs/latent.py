"""The paper's latent normal scores for the ordinal variable."""

from __future__ import annotations

import numpy as np

from jaxcop.copulas.place import Place, middle_of
from jaxcop.copulas.registry import GAUSSIAN, parse_families
from jaxcop.copulas.scores import normal_scores, scores_at
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.data.columns.values import Column
from jaxcop.engine import solve
from jaxcop.numerics.types import Floats
from jaxcop.pairs.margin import row_places
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair, Reading, read_pair
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small


def latent_scores(
    x: Column, y: Column, seed: int = 0, *, levels: Levels = None, merge: Merge = None
) -> tuple[Floats, Floats]:
    """Give each row a normal score for its ordinal value, so that the pair can be drawn as a scatter plot.

    Each z_x lies between its category's cutpoints. Within a category, uniform draws are handed
    out in the order of rho z_y + sqrt(1 - rho^2) noise, with rho the polyserial correlation.
    Tied values of y share the score of their average rank.

    Args:
        x: The ordinal column.
        y: The continuous column.
        seed: The seed of the draws.
        levels: As in `fit`.
        merge: As in `fit`.

    Returns:
        z_x and z_y, each of shape (complete rows,), in the order of the rows.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> z_x, z_y = jc.latent_scores(x, y)
        >>> print(f"{np.corrcoef(z_x, z_y)[0, 1]:.2f}")
        0.86
    """
    return scores_of(read_pair(x, y, Reading(ties="midrank", levels=levels, merge=merge)), seed)


@in_float64
def scores_of(pair: Pair, seed: int) -> tuple[Floats, Floats]:
    """`latent_scores` for any checked pair without repeats. Intervals of y are filled in the same way."""
    cells = observe_pair(pair).cells
    with hasty_if(is_small(rows=len(cells.x))):
        (rho,) = solve(cells, parse_families("gaussian"))[GAUSSIAN].params[:, 0]
    rng = np.random.default_rng(seed)

    def filled(places: Place, other: Floats) -> Floats:
        """The scores of one variable, with its intervals filled under the guidance of the `other`."""
        own = scores_at(middle_of(places))
        wide = np.flatnonzero(~places.is_point)
        intervals = places[wide]
        guide = rho * other[wide] + np.sqrt(1 - rho**2) * rng.standard_normal(len(wide))
        u = np.sort(rng.uniform(intervals.lower, intervals.upper))
        own[wide[np.lexsort((guide, intervals.log_below))]] = normal_scores(u, 1 - u)
        return own

    order = pair.order
    u, v = row_places(pair.take(order))
    z_x = filled(u, scores_at(middle_of(v)))
    z_y = filled(v, z_x)
    given_order = np.argsort(order)
    return z_x[given_order], z_y[given_order]
