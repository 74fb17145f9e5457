"""Bias of the KL estimate of `adequacy`, and coverage of its interval, where the true value is known."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments import truths
from experiments.common import options
from experiments.paper_models import CASES, MODELS

args = options(__doc__, ("--samples", {"type": int, "default": 200}))
warnings.filterwarnings("ignore", ".*few rows")


def minimum(model, family):
    return next(
        row["kl"]
        for row in CASES[model]["minima"]
        if (row["family"], row["rotation"]) == (family, 0)
    )


# The name of a case, how to sample it, the family that is fitted, and that family's minimum KL.
cases = [
    (name, truths.of_copula(truths.COPULAS[name], truths.SHARES[levels]).sample, family, 0)
    for name, levels, family in [("Gaussian 0.6", 3, "gaussian"), ("Clayton 3", 5, "clayton")]
]
cases += [
    (model, MODELS[model].sample, family, minimum(model, family))
    for model, family in [
        ("A1", "gaussian"),
        ("E1", "gaussian"),
        ("E1", "frank"),
        ("E1", "gumbel"),
        ("E2", "gaussian"),
        ("E3", "gaussian"),
        ("B2", "gaussian"),
        ("G3", "gumbel"),
        ("E4", "gaussian"),
    ]
]


def with_zeros(seed, n):
    x, y = cases[0][1](seed, n)
    return x, np.maximum(y - 0.25, 0)


cases.insert(1, ("the same, 60% zeros", with_zeros, "gaussian", 0))


def estimates(sample, family, n, count):
    xs, ys = zip(*(sample(seed, n) for seed in range(count)), strict=True)
    fits = jc.fit_many(xs, ys, f"{family}_0")

    def one(i):
        verdict = jc.adequacy(xs[i], ys[i], fits.copula(i), replicates=19)
        return verdict.kl, *verdict.kl_interval

    with ThreadPoolExecutor(2) as pool:
        return np.array(list(pool.map(one, range(count)))).T


rows = []
for n, (name, sample, family, truth) in itertools.product(
    [1000] if args.quick else [300, 2000, 20_000], cases
):
    count = 10 if args.quick else args.samples // (2 if n > 10_000 else 1)
    kl, lower, upper = estimates(sample, family, n, count)
    rows.append(
        (
            n,
            name,
            family,
            truth,
            kl.mean(),
            kl.std(),
            np.mean(truth < lower),
            np.mean(truth > upper),
        )
    )
    print(*rows[-1][:3], *np.round(rows[-1][3:], 5), flush=True)
table = pd.DataFrame(
    rows, columns=["n", "law", "family", "true", "mean", "sd", "too_high", "too_low"]
)
table["bias_in_sd"] = (table["mean"] - table["true"]) / table["sd"]
table["covers"] = 1 - table["too_high"] - table["too_low"]
print(table.round(4).to_string(index=False))
table.to_csv(args.out / "kl_estimate.csv", index=False)
