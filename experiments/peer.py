"""pyvinecopulib on a pair of any kind, from raw arrays."""

import time

import numpy as np
import pyvinecopulib as pv
from scipy import stats

from experiments.seeded import KINDS

SIMPLE = ["gaussian", "student", "clayton", "gumbel", "frank", "joe", "bb1", "bb6", "bb7", "bb8"]


def ends_of(column, kind, ties):
    """The lower and upper end of each row on the uniform scale. They are equal at a point."""
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    n = len(column)
    wide = np.full(n, kind == "ordinal")
    if ties != "midrank":
        wide |= counts[codes] >= (2 if ties == "interval" else max(10, n / 100))
    cuts = np.r_[0, np.cumsum(counts)] / n
    point = stats.rankdata(column) / (n + 1)
    return np.where(wide, cuts[codes], point), np.where(wide, cuts[codes + 1], point)


def pseudo_observations(x, y, kinds=("ordinal", "continuous"), ties="midrank"):
    """Its (u+, v+, u-, v-) matrix, and what our log-likelihood exceeds its own by."""
    u_lower, u = ends_of(x, kinds[0], ties)
    v_lower, v = ends_of(y, kinds[1], ties)
    offset = np.log(u - u_lower).sum() if kinds[0] == "ordinal" else 0
    return np.asfortranarray(np.c_[u, v, u_lower, v_lower]), offset


def _var_types(data):
    return ["d" if wide else "c" for wide in (data[:, :2] > data[:, 2:]).any(axis=0)]


def fit(data, family, rotation):
    copula = pv.Bicop(
        family=getattr(pv.BicopFamily, family), rotation=int(rotation), var_types=_var_types(data)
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


def select(pair, threads=1, kind="mixed"):
    """Both suitable rotations of every family in SIMPLE, and independence: its best by AIC."""
    data, offset = pseudo_observations(*pair, **KINDS[kind])
    families = [getattr(pv.BicopFamily, name) for name in ["indep", *SIMPLE]]
    controls = pv.FitControlsBicop(
        family_set=families, preselect_families=False, num_threads=threads
    )
    best = pv.Bicop.from_data(data, controls, var_types=_var_types(data))
    return 2 * best.npars - 2 * (best.loglik() + offset)
