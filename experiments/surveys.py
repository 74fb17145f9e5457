"""The coverage of intervals, and the size and power of the tests, under strata, clusters and weights."""

import warnings

import pandas as pd

import jaxcop as jc
from experiments.common import options
from experiments.survey_samples import survey

args = options(__doc__, ("--samples", {"type": int, "default": 1000}))
warnings.simplefilter("ignore")
GAUSSIAN, CLAYTON = jc.Copula("gaussian", 0.6), jc.Copula("clayton", 1.5)
# The truth, the family that is fitted, the kind of y, and the arguments of `survey`.
CASES = {
    "50 clusters": (GAUSSIAN, "gaussian", "continuous", {"clusters": 50, "size": 60}),
    "50 clusters, no weights, Clayton": (
        CLAYTON,
        "clayton_0",
        "continuous",
        {"clusters": 50, "weighted": False},
    ),
    "50 clusters in 5 strata, two ordinals": (
        GAUSSIAN,
        "gaussian",
        "ordinal",
        {"clusters": 50, "strata": 5, "size": 60},
    ),
    "100 clusters in 50 strata, 60% zeros": (
        CLAYTON,
        "clayton_0",
        "zeros",
        {"clusters": 100, "strata": 50},
    ),
    "weights alone": (
        GAUSSIAN,
        "gaussian",
        "continuous",
        {"clusters": 50, "size": 40, "within": 0},
    ),
    "15 clusters": (GAUSSIAN, "gaussian", "continuous", {"clusters": 15, "size": 200}),
    "50 clusters, Gaussian for Clayton": (CLAYTON, "gaussian", "continuous", {"clusters": 50}),
}


def judged(seed, truth, family, kind, settings):
    table = survey(truth, seed, **settings)
    y = {
        "continuous": table["y"],
        "zeros": table["y"].clip(lower=0.6),
        "ordinal": table["y"] // 0.2,
    }[kind]
    kinds = "ordinal", "ordinal" if kind == "ordinal" else "continuous"
    design = {"sampling_weights": table["w"] if settings.get("weighted", True) else None}
    if settings.get("within") != 0:
        design |= {"strata": table["stratum"], "clusters": table["cluster"]}
    fitted = jc.fit(table["x"], y, family, kinds=kinds, **design)
    verdict = fitted.adequacy(replicates=99, seed=seed)
    band = verdict.qq.to_frame()
    row = {"n": fitted.n, "rejected": not verdict.adequate, "kl": verdict.kl}
    if fitted.best.family != truth.family:
        return row
    error = abs(fitted.best.params - truth.params).item()
    return row | {
        "covered": error < 1.96 * fitted.to_frame()["se"][0][0],
        "in band": band["observed"].between(band["lower"], band["upper"]).all(),
        "kl from 0": verdict.kl_interval[0] == 0,
    }


rows = {}
for name, (truth, family, *rest) in CASES.items():
    count = 3 if args.quick else args.samples // (1 if family.startswith(truth.family) else 10)
    rows[name] = pd.DataFrame(judged(seed, truth, family, *rest) for seed in range(count)).mean()
    print(name, rows[name].round(3).to_dict(), flush=True)
print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format, na_rep=""))
