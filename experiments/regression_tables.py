"""Random tables with a continuous response, for the coverage of a vine's intervals."""

import numpy as np
import pandas as pd


def regression_table(seed, rows, columns):
    """A skewed `y`, of which the other columns explain 10 to 90%. Any number of those matter.

    They are correlated, and every other one is cut into two to five levels.
    """
    rng = np.random.default_rng(seed)
    count = columns - 1
    loadings = rng.uniform(-1, 1, count) * rng.uniform(0, 1.5)
    x = rng.normal(size=(rows, count)) + rng.normal(size=(rows, 1)) * loadings
    x /= np.hypot(1, loadings)
    for column in x.T[1::2]:
        column[:] = np.digitize(column, np.linspace(-1, 1, rng.integers(2, 6) + 1)[1:-1])
    slopes = rng.normal(size=count) * (rng.permutation(count) <= rng.integers(count))
    signal = (x - x.mean(axis=0)) / x.std(axis=0) @ slopes
    share = rng.uniform(0.1, 0.9)
    y = np.sqrt(share) * signal / signal.std() + np.sqrt(1 - share) * rng.normal(size=rows)
    return pd.DataFrame(x).add_prefix("x").assign(y=np.exp(y / 2))
