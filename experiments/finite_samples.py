"""The n at which choosing a family beats the Gaussian, and the spline beats that choice."""

import time
import warnings

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments.common import options

args = options(__doc__)
warnings.filterwarnings("ignore", "Some samples lack")
count, replicates, sizes = (
    (8, 5, [250, 1000]) if args.quick else (100, 50, [125, 250, 500, 1000, 2000, 4000])
)
(models,), _ = jc.Study.example("mixtures").expand()
best = jc.project(models).winners()["kl"]
# Evenly spread over the logarithm of the minimum KL, so that each range below has some.
targets = np.geomspace(*best.quantile([0.002, 0.998]), count)
chosen = np.unique([np.abs(np.log(best / target)).idxmin() for target in targets])
models = models[chosen]
minima = pd.DataFrame(
    {"simple": best[chosen].to_numpy(), "gaussian": jc.project(models, "gaussian").winners()["kl"]}
)

risk = jc.estimation_risk(models, sizes, replicates=replicates).to_frame()
risk.to_csv(args.out / "finite_samples.csv", index=False)
kl = risk.pivot(index="model", columns=["estimator", "n"], values="kl")
print(
    f"{len(chosen)} models; at least {risk['used'].min()} of {replicates} samples were used for each"
)

for better, worse, gap, name in [
    (
        "simple",
        "gaussian",
        minima["gaussian"] - minima["simple"],
        "the Gaussian's minimum KL less the best family's",
    ),
    ("spline", "simple", minima["simple"], "the best family's minimum KL"),
]:
    wins = (kl[better] < kl[worse]).groupby(
        pd.cut(gap, [-1, 0.001, 0.003, 0.01, 0.03, np.inf]), observed=True
    )
    print(f"\nShare of the models in which {better} beats {worse}, by {name} and n")
    print(wins.mean().round(2).assign(models=wins.size()).to_string())

if not args.quick:
    (models,), _ = jc.Study.example("mixtures").expand(0, 100)
    began = time.perf_counter()
    jc.estimation_risk(models, 1000)
    print(
        f"\n100 models by 100 samples of n = 1,000, three estimators: {time.perf_counter() - began:.0f} s"
    )
