"""Not a test: the log-likelihoods of `fit_many` against the sum of `log_prob` over the rows.

    python -m tests.engine.finer_errors [PAIRS]

A large sample's value may come from its finer table. test_objective.py has the short form of this.
"""

import sys
import warnings

import numpy as np

import jaxcop as jc


def hard_pair(seed):
    """From 2,000 to 10,000 rows, weak to very strong, with unequal scales and a few stray rows."""
    rng = np.random.default_rng(seed)
    categories = rng.integers(2, 6)
    n = int(rng.choice([2000, 4000, 10_000]))
    x = rng.choice(categories, n, p=rng.dirichlet(np.full(categories, 2.0)))
    step = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.2), np.log(8)))
    scale = np.exp(rng.normal(0, 0.5, categories))
    y = step * x + scale[x] * rng.standard_t(rng.choice([2, 5, 50]), n)
    stray = rng.choice(n, rng.choice([0, 0, 3]))
    x[stray] = rng.choice(x, len(stray))
    return x, y


def sharp_pair(seed):
    """A rare level at either end of y, which is separated from the other or nearly so."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=rng.choice([1250, 3000, 5500, 30_000]))
    latent = rng.choice([-1, 1]) * (y + rng.choice([0, 0, 0.02, 0.2]) * rng.normal(size=len(y)))
    return (latent >= np.sort(latent)[rng.choice([3, 7, 10, 16, 40])]).astype(int), y


def with_errors(count, families):
    """The fits that succeeded, of so many pairs of each sort, with the column `error`."""
    pairs = [make(seed) for make in (hard_pair, sharp_pair) for seed in range(count)]
    with warnings.catch_warnings(action="ignore"):
        frame = jc.fit_many(*zip(*pairs, strict=True), families).to_frame()
        places = [jc.places(*pair) for pair in pairs]
    frame = frame[frame["status"].isin(["converged", "at_bound"])]
    sums = [
        jc.Copula(row.family, row.params, row.rotation).log_prob(*places[row.pair]).sum()
        for row in frame.itertuples()
    ]
    return frame.assign(error=(frame["loglik"] - sums).abs())


if __name__ == "__main__":
    found = with_errors(int(sys.argv[1]) if sys.argv[1:] else 500, "simple,tawn")
    print(found.groupby("family")["error"].describe([0.99, 0.999]).iloc[:, [0, -3, -2, -1]])
