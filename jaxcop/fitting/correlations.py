"""The matrix of correlations of mixed columns, and its maximum spanning tree."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcop.fitting.pair import FEWEST_ROWS
from jaxcop.fitting.polychoric import polychoric
from jaxcop.fitting.scores import normal_scores
from jaxcop.numerics.types import Floats, Integers
from jaxcop.runtime.devices import in_float64


def _normal_scores(values: pd.Series) -> Floats:
    ranks = values.rank().to_numpy()
    return normal_scores(ranks, len(ranks) + 1 - ranks)


def _counts(both: pd.DataFrame) -> Integers:
    """The contingency table of two categorical columns, without empty levels."""
    rows, columns = (
        column.cat.remove_unused_categories().cat.codes.to_numpy(int) for _, column in both.items()
    )
    counts = np.zeros((rows.max() + 1, columns.max() + 1), int)
    np.add.at(counts, (rows, columns), 1)
    return counts


@in_float64
def correlation_matrix(
    data: pd.DataFrame, ordinal: list[str], polyserials: Mapping[tuple[str, str], float]
) -> pd.DataFrame:
    """The latent correlation of each pair of columns, on its complete rows.

    Two `ordinal` columns get the polychoric correlation, and two others that of their normal scores.
    Mixed pairs are taken from `polyserials`. It is NaN where the rows leave a column constant.
    """
    found = dict(polyserials)
    tables = {}
    for a, b in itertools.combinations(data.columns, 2):
        if (a in ordinal) != (b in ordinal):
            continue
        both = data[[a, b]].dropna()
        if len(both) < FEWEST_ROWS or both.nunique().min() < 2:
            continue
        if a in ordinal:
            tables[a, b] = _counts(both)
        else:
            found[a, b] = np.corrcoef(_normal_scores(both[a]), _normal_scores(both[b]))[0, 1]
    if tables:
        found.update(zip(tables, polychoric(list(tables.values())), strict=True))

    diagonal = np.where(np.eye(data.shape[1]), 1, np.nan)
    matrix = pd.DataFrame(diagonal, data.columns, data.columns)
    for (a, b), value in found.items():
        matrix.loc[a, b] = matrix.loc[b, a] = value
    return matrix


def spanning_tree(matrix: pd.DataFrame) -> pd.DataFrame:
    """Kruskal's tree on absolute values, strongest edge first. Missing entries can leave a forest."""
    values = matrix.to_numpy()
    every_pair = itertools.combinations(range(len(matrix)), 2)
    pairs = [pair for pair in every_pair if np.isfinite(values[pair])]
    component = np.arange(len(matrix))
    edges = []
    for i, j in sorted(pairs, key=lambda pair: -abs(values[pair])):
        if component[i] != component[j]:
            component[component == component[j]] = component[i]
            edges.append((matrix.index[i], matrix.index[j], values[i, j]))
    return pd.DataFrame(edges, columns=["first", "second", "correlation"])
