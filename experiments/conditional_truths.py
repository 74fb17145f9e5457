"""The conditional laws of a vine by other means than its own: the normal formulas, and rejection."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxcop as jc


def gaussian_vine(seed, columns, response=None, rows=400):
    """A Gaussian vine with normal margins, the mean and the covariance that it implies, and its table."""
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(columns, columns)) + rng.normal(size=columns)
    table = pd.DataFrame(rng.normal(size=(rows, columns)) @ mixing).add_prefix("x")
    margins = {name: jc.Normal(table[name].mean(), table[name].std()) for name in table}
    vine = jc.fit_vine(table, response, "gaussian", margins=margins, regularise=False)
    matrix = pd.DataFrame(np.eye(columns), table.columns, table.columns)
    for edge in vine.to_frame().itertuples():
        ends = [edge.first, edge.second]
        across = matrix.loc[edge.given, ends].to_numpy()
        explained = across.T @ np.linalg.solve(matrix.loc[edge.given, edge.given], across)
        partial = edge.params[0] if edge.params else 0
        found = explained[0, 1] + partial * np.sqrt(np.prod(1 - np.diag(explained)))
        matrix.loc[edge.first, edge.second] = matrix.loc[edge.second, edge.first] = found
    return vine, table.mean(), matrix * np.outer(table.std(), table.std()), table


def normal_given(mean, covariance, given):
    """The means and the covariance of the columns that are NaN in the series `given`."""
    known = given.dropna().index
    rest = mean.index.difference(known, sort=False)
    slopes = np.linalg.solve(covariance.loc[known, known], covariance.loc[known, rest])
    means = mean[rest] + (given[known] - mean[known]).to_numpy(float) @ slopes
    return means, covariance.loc[rest, rest] - covariance.loc[rest, known].to_numpy() @ slopes


def near(sample, given, share=0.02):
    """The rows of a large sample that have the given levels, and lie within that share of the ranks of other values."""
    kept = np.ones(len(sample), bool)
    for name, value in given.items():
        column = sample[name]
        if column.dtype.kind == "f":
            below = np.mean(column < value)
            kept &= column.between(*column.quantile([below - share, below + share]))
        else:
            kept &= column == value
    return sample[kept]


def changing_table(seed, n, slope, ordinal=False):
    """The correlation of a and b given z is 0.3 + slope * (2 * rank - 1). Return them and the KL of a constant."""
    z, a, b = np.random.default_rng(seed).normal(size=(3, n))
    rho = 0.3 + slope * (2 * stats.norm.cdf(z) - 1)
    table = pd.DataFrame(
        {"z": z, "a": z + 0.6 * a, "b": z + 0.6 * (rho * a + np.sqrt(1 - rho**2) * b)}
    )
    if ordinal:
        table["b"] = np.digitize(table["b"], [-1, -0.3, 0.3, 1])
    return table, np.mean(np.log(1 - 0.3**2) - np.log(1 - rho**2)) / 2
