"""What a plot of normal scores shows of a copula: its contours, and the rows as it would place them."""

from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.scores import normal_scores
from jaxcop.numerics.types import Floats
from jaxcop.pairs.diagnostics.conditional import cdfs_in_blocks, quantiles_in_blocks
from jaxcop.pairs.margin import row_places
from jaxcop.pairs.pair import Pair
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.runtime.blocks import blockwise
from jaxcop.runtime.devices import in_float64

_POINTS_PER_BLOCK = 2048
_LEAST_TAIL = 1e-12


def score_density(
    copula: Copula | SplineCopula, grid: Float[np.ndarray, "scores"], masses: Sequence[float]
) -> tuple[Float[np.ndarray, "y x"], Float[np.ndarray, "contours"]]:
    """Compute the density c(Phi(x), Phi(y)) phi(x) phi(y), and the heights of its contours.

    `grid` holds evenly spaced normal scores, and serves for both axes. For each of `masses`, a
    contour encloses the smallest region with that share of the mass on the grid. Contours that
    coincide are given once.
    """
    normal = NormalDist()
    u = np.array([normal.cdf(score) for score in grid])
    margin = np.array([normal.pdf(score) for score in grid])
    density = np.asarray(copula.pdf(u, u[:, None])) * margin * margin[:, None]

    highest_first = np.sort(density, axis=None)[::-1]
    mass_enclosed = np.cumsum(highest_first) / highest_first.sum()
    heights = highest_first[np.searchsorted(mass_enclosed, masses)]
    return density, np.unique(heights)


def _in_blocks(method: Callable[[Floats, Floats], Array], first: Floats, second: Floats) -> Floats:
    return np.asarray(blockwise(method, _POINTS_PER_BLOCK, first, second))


@in_float64
def filled_scores(pair: Pair, copula: Copula | SplineCopula, seed: int) -> tuple[Floats, Floats]:
    """Return normal scores of x and y. If the copula is true, they are a sample of it.

    V is drawn given the row's interval of U, and then U given V, each within the row's own interval.
    """
    rows = pair.order
    across, along = row_places(pair.take(rows))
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
