"""Not a test: how often `project_vine` misses what a far more wasteful search finds, on hard models.

That search has every start, carries every candidate to every rule, and takes each order alone. It sets
the package's internals, which experiments/ may not.
"""

from unittest import mock

import numpy as np

import jaxcop as jc
from jaxcop.engine import search, starts
from jaxcop.vines.limit import edges, refinement

N = jc.Normal()
COUNT = 200


def bilinear(x, a, b, ab):
    return a * x["a"] + b * x["b"] + ab * x["a"] * x["b"]


def hard_models():
    rng = np.random.default_rng(30)

    def regression(second, **response):
        rho, a, b, ab = rng.uniform([-0.8, 0, -1.5, -1], [0.8, 2, 1.5, 1], (COUNT, 4)).T
        predictors = jc.Predictors({"a": N, "b": second}, rho)
        return jc.Regression(predictors, bilinear, **response, a=a, b=b, ab=ab)

    loc = rng.uniform(-1.5, 1.5, (COUNT, 2, 2)) * [[0], [1]]
    covariance = np.eye(2) * rng.uniform(0.5, 2, (COUNT, 2, 2, 1)) + 0.3 * (1 - np.eye(2))
    return {
        "three categories": regression(N, link="logit", cutpoints=[-1, 2]),
        "six categories": regression(N, link="logit", cutpoints=[-3, -1, 0, 2, 4]),
        "an ordinal predictor": regression([0.2, 0.5, 0.3], link="logit", cutpoints=[0, 1.5]),
        "discriminant": jc.Discriminant([0.4, 0.6], loc, covariance),
    }


def every_start(family, rho, awkward, every, rough):
    return starts.starts_in_use(family, rho, awkward, np.True_, rough)


@mock.patch.object(search, "starts_in_use", every_start)
@mock.patch.multiple(edges, _SAFE_ERRORS=1e3, _MISLEADING=1e-4, _STEPS=(1e-8, 1e-10, 1e-11))
@mock.patch.object(refinement, "CLOSE", 2e-6)
def wasteful(models):
    orders = models.names, models.names[::-1]
    return np.minimum(*(jc.project_vine(models, order=own).to_frame()["kl"] for own in orders))


if __name__ == "__main__":
    jc.enable_compile_cache()
    for name, models in hard_models().items():
        gap = abs(jc.project_vine(models).to_frame()["kl"] - wasteful(models))
        print(
            f"{name}: {(gap > 1e-5).sum()} of {COUNT} differ by over 1e-5, at most {gap.max():.1e}"
        )
