"""Stratified and clustered samples of a known copula."""

import numpy as np
import pandas as pd
from scipy import stats

CUTS = [0.2, 0.5, 0.8]


def survey(copula, seed, clusters, strata=1, size=30, within=0.15, weighted=True):
    """Columns x in four levels, y, w, stratum and cluster. The population has exactly that copula.

    `within` is the share of the variance of v, and of u given v, that is the cluster's. The strata are
    slices of the clusters' effects on v. If `weighted`, a row is a third as likely to be drawn if
    both or neither of its values is high.
    """
    rng = np.random.default_rng(seed)
    stratum = np.arange(clusters) % strata
    effects = stats.norm.ppf([rng.random(clusters), (stratum + rng.random(clusters)) / strata])
    cluster = np.arange(clusters).repeat(rng.integers(size // 2, 3 * size // 2 + 1, clusters))
    own = rng.normal(size=(2, len(cluster)))
    p, v = stats.norm.cdf(np.sqrt(within) * effects[:, cluster] + np.sqrt(1 - within) * own)
    u = np.asarray(copula.hinv2(p, v))
    weight = np.where(weighted & ((u > 0.5) == (v > 0.5)), 3.0, 1.0)
    columns = {"x": np.digitize(u, CUTS), "y": v, "w": weight, "stratum": stratum[cluster]}
    table = pd.DataFrame(columns | {"cluster": cluster})
    return table[rng.random(len(table)) < 1 / weight].reset_index(drop=True)
