"""Normal scores for the rows of a pair, with each interval filled: as the paper does, or as a copula would."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import (
    Place,
    middle_of,
)
from jaxcop.copulas.scores import normal_scores, scores_at
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.data.columns.values import Column
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.correlations import gaussian_correlations
from jaxcop.pairs.diagnostics.conditional import cdfs_in_blocks, quantiles_in_blocks
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair, Reading, read_pair
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.runtime.blocks import blockwise
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small

_POINTS_PER_BLOCK = 2048
_LEAST_TAIL = 1e-12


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
        (rho,) = gaussian_correlations(cells)
    rng = np.random.default_rng(seed)

    def scores(places: Place, value: Integers, other: Floats) -> Floats:
        """Those of one variable, with its intervals filled under the guidance of the `other`."""
        own = scores_at(middle_of(places))[value]
        wide = np.flatnonzero(~places.is_point[value])
        if len(wide):
            intervals = places[value[wide]]
            guide = rho * other[wide] + np.sqrt(1 - rho**2) * rng.standard_normal(len(wide))
            u = np.sort(rng.uniform(intervals.lower, intervals.upper))
            own[wide[np.lexsort((guide, value[wide]))]] = normal_scores(u, 1 - u)
        return own

    # The draws go to the rows in sorted order, so that the order of the file does not matter.
    rows = np.lexsort((pair.y, pair.codes))
    x_value = pair.codes[rows]
    y_value = np.unique(pair.y[rows], return_inverse=True)[1]
    z_x = scores(cells.x_places, x_value, scores_at(middle_of(cells.y_places))[y_value])
    z_y = scores(cells.y_places, y_value, z_x)
    given_order = np.argsort(rows)
    return z_x[given_order], z_y[given_order]


def _in_blocks(method: Callable[[Floats, Floats], Array], first: Floats, second: Floats) -> Floats:
    return np.asarray(blockwise(method, _POINTS_PER_BLOCK, first, second))


@in_float64
def filled_scores(pair: Pair, copula: Copula | SplineCopula, seed: int) -> tuple[Floats, Floats]:
    """Return normal scores of x and y. If the copula is true, they are a sample of it.

    V is drawn given the row's interval of U, and then U given V, each within the row's own interval.
    """
    cells = observe_pair(pair).cells
    # In sorted order, so that the order of the file does not matter.
    rows = np.lexsort((pair.y, pair.codes))
    y_value = np.unique(pair.y[rows], return_inverse=True)[1]
    across, along = cells.x_places[pair.codes[rows]], cells.y_places[y_value]
    u_lower, u_upper, v_lower, v_upper = across.lower, across.upper, along.lower, along.upper
    for_u, for_v = np.random.default_rng(seed).random((2, len(rows)))
    u = u_lower.copy()
    v = v_lower.copy()
    wide_u = u_lower < u_upper
    wide_v = v_lower < v_upper

    if (own := wide_u & wide_v).any():
        category = copula, u_lower[own], u_upper[own]
        low, high = (cdfs_in_blocks(*category, end[own]) for end in (v_lower, v_upper))
        v[own] = quantiles_in_blocks(*category, low + for_v[own] * (high - low))
    if (own := ~wide_u & wide_v).any() and isinstance(copula, Copula):
        low, high = (_in_blocks(copula.hfunc1, u[own], end[own]) for end in (v_lower, v_upper))
        p = np.clip(low + for_v[own] * (high - low), 0, 1)
        v[own] = _in_blocks(copula.hinv1, u[own], p)
    # Where the copula leaves no probability for a row, rounding may put it outside its interval.
    v = np.clip(np.clip(v, v_lower, v_upper), _LEAST_TAIL, 1 - _LEAST_TAIL)
    if wide_u.any():
        given = v[wide_u]
        low, high = (_in_blocks(copula.hfunc2, end[wide_u], given) for end in (u_lower, u_upper))
        p = np.clip(low + for_u[wide_u] * (high - low), 0, 1)
        u[wide_u] = _in_blocks(copula.hinv2, p, given)
    u = np.clip(np.clip(u, u_lower, u_upper), _LEAST_TAIL, 1 - _LEAST_TAIL)
    given_order = np.argsort(rows)
    return normal_scores(u, 1 - u)[given_order], normal_scores(v, 1 - v)[given_order]
