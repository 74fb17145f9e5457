"""Not a test: evaluations a fit and nanoseconds a cell, against the exp and log calls of the formula.

It reads the package's internals, which experiments/ may not. `make bench` runs it.
"""

import re
import time
from collections import Counter, defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcop as jc
from jaxcop.engine.objective import Objective
from jaxcop.engine.tiles import TILE, cell_scores
from jaxcop.numerics import logspace
from jaxcop.runtime import devices as runtime
from jaxcop.runtime.cache import BlockKernel

SHAPE = (TILE, 64)


def nanoseconds(function):
    kernel = BlockKernel(
        lambda x: jax.lax.fori_loop(0, 5000, lambda _, y: function(x + 1e-9 * y), x)
    )
    x = np.random.default_rng(0).uniform(0.1, 1, SHAPE)
    kernel(x).block_until_ready()
    began = time.perf_counter()
    kernel(x).block_until_ready()
    return (time.perf_counter() - began) * 1e9 / (5000 * x.size)


def calls(family):
    """The exps and logs for each cell in the compiled value; a log is known by its bit shift."""
    tile, cell = np.ones(SHAPE[1]), np.ones(SHAPE)
    value = jax.jit(lambda *arguments: cell_scores(family, *arguments)[0])
    text = (
        value.lower([tile] * len(family.parameters), tile, [tile] * 8, [cell] * 3)
        .compile()
        .as_text()
    )
    return [
        len(re.findall(rf"\[{TILE},64\]\S* {op}\(", text))
        for op in ("exponential", "shift-right-arithmetic")
    ]


def main():
    jc.enable_compile_cache()
    (models,), _ = jc.Study.example("mixtures").expand(0, 1000)
    jc.project(models[:1])
    counts, evaluate = defaultdict(Counter), Objective.__call__

    def counted(self, family, table, *rest):
        began = time.perf_counter()
        result = evaluate(self, family, table, *rest)
        counts[family].update(
            seconds=time.perf_counter() - began,
            evaluations=len(table),
            cells=self.cells.cell_counts[table].sum(),
        )
        return result

    Objective.__call__, runtime.cores = counted, lambda: 1
    began = time.perf_counter()
    fits = jc.project(models).to_frame()["family"].value_counts()
    total, prices, rows = (
        time.perf_counter() - began,
        [nanoseconds(jnp.exp), nanoseconds(logspace.log)],
        {},
    )
    for family, count in counts.items():
        exp_and_log = calls(family)
        per_fit = [count[key] / fits[family.name] for key in ("evaluations", "cells")]
        rows[family.name] = [
            *per_fit,
            1e9 * count["seconds"] / count["cells"],
            *exp_and_log,
            np.dot(exp_and_log, prices),
            100 * count["seconds"] / total,
        ]
    table = pd.DataFrame(
        rows,
        ["evaluations a fit", "cells a fit", "ns a cell", "exps", "logs", "their ns", "% of time"],
    ).T
    print(
        f"\nThe objective on 1,000 mixtures, one thread: {total:.1f} s. "
        f"An exp costs {prices[0]:.1f} ns and a log {prices[1]:.1f}."
    )
    print(table.sort_values("% of time", ascending=False).round().astype(int).to_string())


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
