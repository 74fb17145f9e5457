"""The adequacy test at the 5% level: its size once the family has been chosen, and its power."""

import jax
import numpy as np

import jaxcop as jc
from experiments.common import options
from experiments.paper_models import MODELS
from experiments.rejections import rejections

args = options(__doc__)
count = 20 if args.quick else 1000


def null(copula, seed, count, n=300):
    u, v = copula.sample(jax.random.key(seed), count * n).T.reshape(2, count, n)
    return np.digitize(u, [0.3, 0.7]), v


def report(title, xs, ys, families):
    print(f"{title}: {rejections(xs, ys, families).mean():.1%} of {len(xs)} rejected", flush=True)


gaussian = jc.Copula("gaussian", 0.6)
report("Size, Gaussian 0.6, family chosen by AIC", *null(gaussian, 3, count // 2), "simple")
for case in ("E3", "E4"):
    x, y = (
        column.reshape(-1, 1000)
        for column in MODELS[case].sample(jax.random.key(4), count // 5 * 1000)
    )
    report(f"Power against Gaussian on {case}, n = 1,000", x, y, "gaussian")
