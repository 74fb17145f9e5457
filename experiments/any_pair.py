"""Bias, coverage and the size of the adequacy test, with heavy ties, two ordinals and survey weights."""

import warnings

import jax
import numpy as np
import pandas as pd

import jaxcop as jc
from experiments.common import options
from experiments.rejections import rejections

N = 2000
# Kendall's tau is about 0.6 in each.
TRUTHS = [jc.Copula("gaussian", 0.8), jc.Copula("clayton", 3), jc.Copula("gumbel", 2.5)]
X_CUTS = [0.25, 0.55, 0.8]


def piled(share, ties="auto"):
    return lambda u, v: (np.digitize(u, X_CUTS), np.maximum(v, share), {"ties": ties})


def top_coded(u, v):
    return np.digitize(u, X_CUTS), np.minimum(v, 0.4), {}


def ordinals(u, v):
    kinds = "ordinal", "ordinal"
    return np.digitize(u, X_CUTS), np.digitize(v, [0.1, 0.35, 0.6, 0.85]), {"kinds": kinds}


def sparse(u, v):
    return np.digitize(u[:, :60], [0.3, 0.7]), v[:, :60] > 0.5, {"kinds": ("ordinal", "ordinal")}


def nearly_all_zeros(u, v):
    return u, np.maximum(v, 0.99), {"kinds": ("continuous", "continuous")}


def very_uneven(u, v):
    weights = np.random.default_rng(0).lognormal(0, 1.5, (len(u), 500))
    return np.digitize(u[:, :500], X_CUTS), v[:, :500], {"sampling_weights": weights}


def continuous(u, v):
    return u, v, {"kinds": ("continuous", "continuous")}


def weighted(design):
    """Rows in which both or neither variable is high are a third as likely to be drawn."""

    def draw(u, v):
        chance = np.where((u > 0.8) == (v > 0.7), 0.3, 0.9)
        drawn = np.random.default_rng(0).random(u.shape) < chance
        first = np.argsort(~drawn, axis=1, kind="stable")[:, :N]
        u, v, chance = (np.take_along_axis(column, first, 1) for column in (u, v, chance))
        x, y, keywords = design(u, v)
        return x, y, keywords | {"sampling_weights": 1 / chance}

    return draw


DESIGNS = {
    **{f"{share:.0%} zeros": piled(share) for share in (0, 0.3, 0.6, 0.8)},
    "60% top-coded": top_coded,
    "two ordinals": ordinals,
    "two continuous": continuous,
    "weighted": weighted(piled(0)),
    "weighted, 60% zeros": weighted(piled(0.6)),
    "weighted, two ordinals": weighted(ordinals),
    "60% zeros at their average rank": piled(0.6, "midrank"),
    "3 by 2 table of 60 rows": sparse,
    "two continuous, 99% zeros": nearly_all_zeros,
    "lognormal weights, 500 rows": very_uneven,
}
FEWER_TESTS = {
    "60% top-coded": 400,
    "two continuous": 400,
    "60% zeros at their average rank": 50,
    "3 by 2 table of 60 rows": 200,
    "two continuous, 99% zeros": 100,
}


def measure(name, truth, key, fits, tests):
    population = 4 * N if name.startswith("weighted") else N
    u, v = truth.sample(key, fits * population).T.reshape(2, fits, population)
    x, y, keywords = DESIGNS[name](u, v)
    family = f"{truth.family}_0"
    frame = jc.fit_many(x, y, family, **keywords).to_frame()
    misses = np.concatenate(frame["params"]) - truth.params[0]
    errors = np.concatenate(frame["se"])
    row = {
        "design": name,
        "family": truth.family,
        "bias / se": misses.mean() / np.nanmean(errors),
        # A fit without a standard error counts as a miss.
        "covered %": 100 * np.mean(np.abs(misses) < 1.96 * errors),
    }
    if "sampling_weights" not in keywords:
        tests = min(tests, FEWER_TESTS.get(name, tests))
        row["rejected %"] = 100 * rejections(x[:tests], y[:tests], family, 19, **keywords).mean()
    return row


warnings.filterwarnings("ignore", "complete separation")
args = options(__doc__, ("designs", {"nargs": "*", "default": list(DESIGNS)}))
fits, tests = (40, 4) if args.quick else (2000, 1000)
rows = []
for name in args.designs:
    for seed, truth in enumerate(TRUTHS, start=len(TRUTHS) * list(DESIGNS).index(name)):
        rows.append(measure(name, truth, jax.random.key(seed), fits, tests))
    print(pd.DataFrame(rows[-len(TRUTHS) :]).round(2).to_string(index=False), flush=True)
pd.DataFrame(rows).to_csv(args.out / "any_pair.csv", index=False)
