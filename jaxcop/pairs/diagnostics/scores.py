"""What a plot of normal scores shows of a copula: its contours, and the rows as it would place them."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place
from jaxcop.copulas.scores import normal_scores
from jaxcop.numerics.ragged import run_numbers
from jaxcop.numerics.types import Floats
from jaxcop.pairs.diagnostics.conditional import quantiles_in_blocks
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.runtime.blocks import by_columns
from jaxcop.runtime.devices import in_float64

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


@in_float64
def filled_scores(pair: Pair, copula: Copula | SplineCopula, seed: int) -> tuple[Floats, Floats]:
    """Return normal scores of x and y. If the copula is true, they are a sample of it.

    V is drawn given the row's interval of U, and then U given V, each within the row's own interval.
    """
    cells = observe_pair(pair).cells
    # The cells run as the rows of `pair.order` do.
    cell = run_numbers(cells.weight.astype(int))
    across, along = cells.u[cell], cells.v[cell]
    wide_u, wide_v = ~across.is_point, ~along.is_point
    for_u, for_v = np.random.default_rng(seed).random((2, len(cell)))

    def drawn(within: Place, share: Floats) -> Floats:
        return np.clip(within.lower + share * within.width, 0, 1)

    def held(point: Floats, place: Place) -> Floats:
        # Where the copula leaves no probability for a row, rounding may put it outside its interval.
        return np.clip(np.clip(point, place.lower, place.upper), _LEAST_TAIL, 1 - _LEAST_TAIL)

    u, v = across.lower, along.lower
    if wide_v.any():
        intervals, of_row = np.unique(cell[wide_v], return_inverse=True)
        within = copula.condition(cells.v[intervals], cells.u[intervals], transposed=True)
        p = np.zeros(len(cell))
        p[wide_v] = drawn(within[of_row], for_v[wide_v])
        if (own := wide_u & wide_v).any():
            v[own] = quantiles_in_blocks(copula, u[own], across.upper[own], p[own])
        if (own := ~wide_u & wide_v).any():
            v[own] = _v_given_point(copula, u[own], p[own])
    v = held(v, along)
    if wide_u.any():
        p = drawn(copula.condition(across[wide_u], v[wide_u]), for_u[wide_u])
        u[wide_u] = by_columns(_u_given_v, copula, np.stack([p, v[wide_u]]))[0]
    u = held(u, across)
    given_order = np.argsort(pair.order)
    return normal_scores(u, 1 - u)[given_order], normal_scores(v, 1 - v)[given_order]


def _v_given_point(copula: Copula | SplineCopula, u: Floats, p: Floats) -> Floats:
    if isinstance(copula, Copula):
        return by_columns(_v_given_u, copula, np.stack([u, p]))[0]
    # Under a spline, V has one law all over a level.
    cuts = copula.cutpoints
    level = np.searchsorted(cuts, u)
    return quantiles_in_blocks(copula, cuts[level - 1], cuts[level], p)


def _v_given_u(copula: Copula, columns: Array) -> Array:
    return copula.hinv1(*columns)[None]


def _u_given_v(copula: Copula | SplineCopula, columns: Array) -> Array:
    return copula.hinv2(*columns)[None]
