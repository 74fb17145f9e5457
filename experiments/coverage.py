"""How often estimate +- 1.96 se covers the truth, at n = 500."""

import jax
import numpy as np

import jaxcop as jc
from experiments.common import options
from experiments.paper_models import MODELS

args = options(__doc__)
count = 100 if args.quick else 4000
TRUTHS = [
    ("gaussian", [0.6], 0),
    ("gaussian", [0.95], 0),
    ("clayton", [2], 0),
    ("gumbel", [2], 90),
    ("frank", [-5], 0),
    ("joe", [2], 180),
    ("plackett", [8], 0),
    ("bb1", [0.8, 1.6], 0),
    ("bb7", [1.8, 1.3], 0),
]


def report(title, x, y, truth):
    frame = jc.fit_many(x, y, f"{truth.family}_{truth.rotation}").to_frame()
    estimates, errors = np.array(frame["params"].tolist()), np.array(frame["se"].tolist())
    # A fit on a bound has no interval, and counts as a miss.
    covered = (np.abs(estimates - truth.params) < 1.96 * errors).mean(0)
    print(
        f"{title}: covers {np.round(100 * covered, 1)}%, mean se / sd {np.round(np.nanmean(errors, 0) / estimates.std(0), 2)}",
        flush=True,
    )


for seed, (family, params, rotation) in enumerate(TRUTHS):
    truth = jc.Copula(family, params, rotation)
    u, v = truth.sample(jax.random.key(seed), count * 500).T.reshape(2, count, 500)
    report(truth, np.digitize(u, [0.3, 0.7]), v, truth)
x, y = MODELS["E2"].sample(jax.random.key(0), count * 500)
report(
    "Gumbel on E2, where it is the wrong family",
    x.reshape(count, -1),
    y.reshape(count, -1),
    jc.project(MODELS["E2"], "gumbel_0").copula(),
)
