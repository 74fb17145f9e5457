"""The matrix of correlations of mixed columns, and its maximum spanning tree."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcop.engine.cells import units_of_masses
from jaxcop.fitting.pair import FEWEST_ROWS
from jaxcop.fitting.polychoric import polychoric
from jaxcop.runtime.devices import in_float64


def _normal_scores(values: pd.Series) -> np.ndarray:
    ranks = values.rank().to_numpy()
    return units_of_masses(ranks, len(ranks) + 1 - ranks)[2]


@in_float64
def correlation_matrix(
    data: pd.DataFrame, ordinal: list[str], polyserials: Mapping[tuple[str, str], float]
) -> pd.DataFrame:
    """Each pair on its complete rows; NaN where those leave a column constant."""
    matrix, tables = (
        pd.DataFrame(np.where(np.eye(data.shape[1]), 1, np.nan), data.columns, data.columns),
        {},
    )
    found = dict(polyserials)
    for a, b in itertools.combinations(data.columns, 2):
        if (a in ordinal) != (b in ordinal):
            continue
        both = data[[a, b]].dropna()
        if len(both) < FEWEST_ROWS or both.nunique().min() < 2:
            continue
        if a in ordinal:
            rows, columns = (
                both[name].cat.remove_unused_categories().cat.codes.to_numpy(int) for name in (a, b)
            )
            tables[a, b] = np.zeros((rows.max() + 1, columns.max() + 1), int)
            np.add.at(tables[a, b], (rows, columns), 1)
        else:
            found[a, b] = np.corrcoef(_normal_scores(both[a]), _normal_scores(both[b]))[0, 1]
    if tables:
        found.update(zip(tables, polychoric(list(tables.values())), strict=True))
    for (a, b), value in found.items():
        matrix.loc[a, b] = matrix.loc[b, a] = value
    return matrix


def spanning_tree(matrix: pd.DataFrame) -> pd.DataFrame:
    """Kruskal's, on absolute values, strongest edge first. Missing entries can leave a forest."""
    values, component, edges = matrix.to_numpy(), np.arange(len(matrix)), []
    pairs = [
        pair for pair in itertools.combinations(range(len(matrix)), 2) if np.isfinite(values[pair])
    ]
    for i, j in sorted(pairs, key=lambda pair: -abs(values[pair])):
        if component[i] != component[j]:
            component[component == component[j]] = component[i]
            edges.append((matrix.index[i], matrix.index[j], values[i, j]))
    return pd.DataFrame(edges, columns=["first", "second", "correlation"])
