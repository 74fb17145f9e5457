"""The matrix of correlations of mixed columns, and its maximum spanning tree."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import Place, ends_of, middle_of
from jaxcop.copulas.registry import GAUSSIAN, parse_families
from jaxcop.copulas.scores import scores_at
from jaxcop.engine import Accuracy, solve
from jaxcop.numerics.types import Floats
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair
from jaxcop.runtime.devices import in_float64

# Ties that hide this share of the variance of the normal scores lower their correlation by 0.1%.
_MOST_HIDDEN = 0.002


def gaussian_correlations(cells: Cells, accuracy: Accuracy | None = None) -> Floats:
    """That of the Gaussian copula's fit to each sample. Call it in float64."""
    return solve(cells, parse_families("gaussian"), accuracy=accuracy)[GAUSSIAN].params[:, 0]


def _hidden_variance(places: Place) -> float:
    """The part of a standard normal variable's variance that lies within the intervals."""
    intervals = places[~places.is_point]
    scores = scores_at(ends_of(intervals)).T
    density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    first_moment = -np.diff(density)[:, 0]
    second_moment = intervals.width - np.diff(scores * density)[:, 0]
    return float(np.sum(second_moment - first_moment**2 / intervals.width))


@in_float64
def normal_score_correlation(pair: Pair) -> float | None:
    """That of two continuous columns, or None if their intervals are wide enough to bias it."""
    cells = observe_pair(pair).cells
    if _hidden_variance(cells.x_places) + _hidden_variance(cells.y_places) > _MOST_HIDDEN:
        return None
    scores = scores_at(middle_of(cells.u)), scores_at(middle_of(cells.v))
    (xx, xy), (_, yy) = np.cov(*scores, aweights=cells.weight)
    return float(xy / np.sqrt(xx * yy))


def correlation_matrix(
    names: list[str], found: Iterable[tuple[tuple[str, str], float]]
) -> pd.DataFrame:
    """The symmetric matrix of the correlations that were `found`, with NaN for the others."""
    matrix = pd.DataFrame(np.where(np.eye(len(names)), 1, np.nan), names, names)
    for (a, b), value in found:
        matrix.loc[a, b] = matrix.loc[b, a] = value
    return matrix


def least_eigenvalue(matrix: pd.DataFrame) -> float:
    """That of a correlation matrix, once the columns with the most gaps have been left out."""
    values = matrix.to_numpy()
    while np.isnan(values).any():
        worst = np.isnan(values).sum(axis=0).argmax()
        values = np.delete(np.delete(values, worst, axis=0), worst, axis=1)
    return float(np.linalg.eigvalsh(values).min(initial=1))


def spanning_tree(matrix: pd.DataFrame) -> pd.DataFrame:
    """The maximum spanning tree on absolute values. Missing entries can leave a forest."""
    values = matrix.to_numpy()
    every_pair = itertools.combinations(range(len(matrix)), 2)
    strengths = {pair: abs(values[pair]) for pair in every_pair if np.isfinite(values[pair])}
    edges = [
        (matrix.index[i], matrix.index[j], values[i, j])
        for i, j in strongest_tree(len(matrix), strengths)
    ]
    return pd.DataFrame(edges, columns=["first", "second", "correlation"])


def strongest_tree(nodes: int, strengths: Mapping[tuple[int, int], float]) -> list[tuple[int, int]]:
    """Kruskal's maximum spanning tree among these edges, the strongest first."""
    component = np.arange(nodes)
    edges = []
    for i, j in sorted(strengths, key=lambda pair: -strengths[pair]):
        if component[i] != component[j]:
            component[component == component[j]] = component[i]
            edges.append((i, j))
    return edges
