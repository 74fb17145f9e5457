"""pyvinecopulib on a mixed pair, from raw arrays, and seeded pairs to compare on."""

import time

import numpy as np
import pyvinecopulib as pv
from scipy import stats

SIMPLE = ["gaussian", "student", "clayton", "gumbel", "frank", "joe", "bb1", "bb6", "bb7", "bb8"]


def pseudo_observations(x, y):
    """Its (u+, v, u-, v) matrix, and what our log-likelihood exceeds its own by."""
    _, codes, counts = np.unique(x, return_inverse=True, return_counts=True)
    cuts, v = np.r_[0, np.cumsum(counts)] / len(x), stats.rankdata(y) / (len(y) + 1)
    return np.asfortranarray(np.c_[cuts[codes + 1], v, cuts[codes], v]), np.log(
        counts[codes] / len(x)
    ).sum()


def fit(data, family, rotation):
    copula = pv.Bicop(
        family=getattr(pv.BicopFamily, family), rotation=int(rotation), var_types=["d", "c"]
    )
    copula.fit(data)
    return copula


def seconds_by_family(pair):
    data, seconds = pseudo_observations(*pair)[0], {}
    suited = (0, 180) if np.corrcoef(*pair)[0, 1] > 0 else (90, 270)
    for family in SIMPLE:
        began = time.perf_counter()
        for rotation in (0,) if family in ("gaussian", "student", "frank") else suited:
            fit(data, family, rotation)
        seconds[family] = time.perf_counter() - began
    return seconds


def select(pair, threads=1):
    """Both suitable rotations of every family in SIMPLE, and independence: its best by AIC."""
    data, offset = pseudo_observations(*pair)
    families = [getattr(pv.BicopFamily, name) for name in ["indep", *SIMPLE]]
    controls = pv.FitControlsBicop(
        family_set=families, preselect_families=False, num_threads=threads
    )
    best = pv.Bicop.from_data(data, controls, var_types=["d", "c"])
    return 2 * best.npars - 2 * (best.loglik() + offset)


def seeded_pair(seed, n=None):
    """Two to seven categories, either sign, weak to strong, unequal scales, and sometimes ties."""
    rng = np.random.default_rng(seed)
    categories, n = rng.integers(2, 8), n or int(rng.choice([100, 300, 1000]))
    x = rng.choice(categories, n, p=rng.dirichlet(np.full(categories, 4.0)))
    loc = np.cumsum(rng.uniform(0.3, 1, categories)) * rng.choice([-1, 1]) * rng.uniform(0.4, 2.5)
    y = loc[x] + np.exp(rng.normal(0, 0.25, categories))[x] * rng.standard_t(rng.choice([4, 50]), n)
    return x, np.round(y, 1) if seed % 4 == 3 else y
