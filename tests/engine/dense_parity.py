"""Not a test: the dense rounds of a GPU, run on this CPU, against the CPU's own queue.

    python -m tests.engine.dense_parity [float32] [WORK ...]

It tries all simple families, and exits with 1 on a disagreement. test_dense.py has its short form.
"""

import os
import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments.paper_models import MODELS
from tests.kl.test_projection import random_mixtures

ROWS = 400
# The gap allowed in KL, or in the mean log-likelihood of a row.
ALLOWED = {"float64": 2e-7, "float32": 2e-5}


def dense():
    return mock.patch.dict(os.environ, JAXCOP_BLOCKS="gpu")


def projected(models):
    def work(families, count):
        frame = jc.project(models(count), families).to_frame()
        return frame.rename(columns={"model": "problem", "kl": "value"})

    return work


def latent_pairs(count):
    rng = np.random.default_rng(0)
    strength = rng.uniform(-0.95, 0.95, (count, 1))
    x, noise = rng.standard_t(6, (2, count, ROWS))
    return x, strength * x + np.sqrt(1 - strength**2) * noise


def levels(column):
    return np.digitize(column, [-1.2, 0, 0.5])


def as_rows(frame):
    return frame.rename(columns={"pair": "problem"}).assign(value=-frame["loglik"] / ROWS)


def fitted(x_of, y_of, kinds, **options):
    def work(families, count):
        x, y = latent_pairs(count)
        return as_rows(jc.fit_many(x_of(x), y_of(y), families, kinds=kinds, **options).to_frame())

    return work


def given_intervals(families, count):
    x, y = latent_pairs(max(count // 20, 1))
    frames = []
    for pair, (u, v) in enumerate(zip(1 / (1 + np.exp(-x)), 1 / (1 + np.exp(-y)), strict=True)):
        frames.append(jc.fit_uniforms(u, v, 0.8 * u, None, families).to_frame().assign(pair=pair))
    return as_rows(pd.concat(frames))


def piled(column):
    return np.maximum(column, -0.5)


MIXED, ORDINAL, CONTINUOUS = ("ordinal", "continuous"), ("ordinal",) * 2, ("continuous",) * 2
WORKS = {
    "paper": projected(lambda count: list(MODELS.values())[:count]),
    "hard": projected(lambda count: [random_mixtures(k, k, count) for k in (2, 4, 7)]),
    "mixed": fitted(levels, np.asarray, MIXED),
    "tied": fitted(levels, piled, MIXED),
    "ordinal": fitted(levels, levels, ORDINAL),
    "continuous": fitted(np.asarray, np.asarray, CONTINUOUS),
    "piled": fitted(piled, piled, CONTINUOUS),
    "weighted": fitted(levels, np.asarray, MIXED, sampling_weights=np.linspace(1, 3, ROWS)),
    "given": given_intervals,
}


def compared(name, families, count, precision="float64"):
    """A row for each candidate, with the CPU's columns and, ending in _dense, the dense path's."""
    with jc.compute_on(precision=precision), warnings.catch_warnings(action="ignore"):
        queued = WORKS[name](families, count)
        with dense():
            other = WORKS[name](families, count)
    keys = ["problem", "family", "rotation"]
    both = queued.merge(other, "outer", on=keys, suffixes=("", "_dense"), validate="1:1")
    return both.assign(gap=(both["value"] - both["value_dense"]).abs().fillna(np.inf))


def main(arguments):
    precision = "float32" if "float32" in arguments else "float64"
    agree = True
    for name in [name for name in WORKS if name in arguments] or WORKS:
        both = compared(name, "simple", 60, precision)
        differs = both["status"] != both["status_dense"]
        print(
            f"{name}: {len(both):,} fits in {precision}, largest gap {both['gap'].max():.0e}, "
            f"{differs.sum()} other statuses",
            flush=True,
        )
        apart = both["gap"] > ALLOWED[precision]
        if (differs | apart).any():
            agree = False
            shown = ["problem", "family", "rotation", "status", "status_dense", "gap"]
            print(both.loc[differs | apart, shown].head(10).to_string(index=False))
    return agree


if __name__ == "__main__":
    jc.enable_compile_cache()
    sys.exit(not main(sys.argv[1:]))
