"""The adequacy test on many data sets."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxcop as jc


def rejections(xs, ys, families, replicates=59, **reading):
    """Whether each pair's best fit is rejected at 5%, a level that 19 or 59 replicates give exactly."""
    fits = jc.fit_many(xs, ys, families, **reading)

    def rejected(i):
        return not jc.adequacy(xs[i], ys[i], fits.copula(i), replicates, seed=i, **reading).adequate

    with ThreadPoolExecutor(2) as pool:
        return np.array(list(pool.map(rejected, range(len(xs)))))
