"""A matrix of correlations: what may be amiss with it, the nearest that is definite, and its strongest tree."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcop.numerics.types import Floats

# An eigenvalue under this is 0 but for rounding.
_NO_EIGENVALUE = 1e-10
_LEAST_EIGENVALUE = 1e-6
_MOST_PROJECTIONS = 10_000
_MOST_NAMED = 5
_OF_STATUS = {
    "empty_cell": "The 2 by 2 table of {} has an empty cell, which alone would give a correlation of 1 or -1. "
    "Half a row was moved into it, and the entry has no standard error. "
    "Where both answers are rare, even its sign may be wrong.",
    "at_bound": "Perfect dependence fits {} best, so the correlation is on its bound, with no standard error.",
    "too_few_rows": "Too few rows have both {}, so there is no correlation.",
    "constant": "One column is constant in the rows that have both {}, so there is no correlation.",
}


def matrix_cautions(matrix: pd.DataFrame, status: pd.DataFrame) -> list[str]:
    cautions = []
    first, second = np.triu_indices(len(matrix), 1)
    statuses = status.to_numpy()[first, second]
    for unusual in sorted(set(statuses) - {"converged"}):
        chosen = np.flatnonzero(statuses == unusual)
        named = [
            f"{matrix.index[first[k]]} and {matrix.index[second[k]]}" for k in chosen[:_MOST_NAMED]
        ]
        pairs = "; ".join(named) + f"; and {len(chosen) - len(named):,} more pairs" * (
            len(chosen) > len(named)
        )
        sentence = _OF_STATUS.get(
            unusual, f"The fit of {{}} ended as {unusual}, so there is no correlation."
        )
        cautions.append(sentence.format(pairs))
    if (least := _least_eigenvalue(matrix)) < _NO_EIGENVALUE:
        cautions.append(
            f"The correlation matrix is not positive definite: its least eigenvalue is {least:.2g}. Each entry is "
            "estimated from its own pair, and no joint normal law has them all."
        )
    return cautions


def nearest_definite(matrix: Floats) -> Floats:
    """Higham's nearest correlation matrix, by projecting in turn on the definite ones and on a unit diagonal."""
    if np.linalg.eigvalsh(matrix)[0] >= _LEAST_EIGENVALUE:
        return matrix.copy()
    shifted = matrix.copy()
    for _ in range(_MOST_PROJECTIONS):
        values, vectors = np.linalg.eigh(shifted)
        definite = (vectors * np.maximum(values, 1.01 * _LEAST_EIGENVALUE)) @ vectors.T
        # With Dykstra's correction, the second projection comes to this.
        shortfall = 1 - np.diag(definite)
        shifted += np.diag(shortfall)
        if np.abs(shortfall).max() < 1e-9:
            break
    scale = np.sqrt(np.diag(definite))
    nearest = (definite + definite.T) / 2 / np.outer(scale, scale)
    np.fill_diagonal(nearest, 1)
    return nearest


def _least_eigenvalue(matrix: pd.DataFrame) -> float:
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
