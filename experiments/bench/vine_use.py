"""A fitted vine at work: its memory on many rows, its mean beside its median, and its conditional draws."""

import threading
import warnings
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pyvinecopulib as pv

import jaxcop as jc
from experiments.bench.measure import CORES, cold_and_warm, report, timed
from experiments.regression_tables import regression_table
from experiments.vine_tables import seeded_table


def _with_memory(function):
    """The seconds of a call, and the most that it added to the process beyond its result, in GB."""
    process = psutil.Process()
    sizes = [process.memory_info().rss]
    done = threading.Event()

    def watch():
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    seconds, result = timed(function)
    done.set()
    watcher.join()
    own = result.memory_usage().sum() if isinstance(result, pd.DataFrame) else result.nbytes
    return seconds, (max(sizes) - sizes[0] - own) / 1e9


def vine_memory(quick):
    warnings.simplefilter("ignore")
    n, columns = (5000, 5) if quick else (1_000_000, 20)
    table = seeded_table(0, 2000, columns)
    vine = jc.fit_vine(table, "c1", order=list(table.columns.drop("c1")))
    rows = table.sample(n, replace=True, random_state=0, ignore_index=True)
    vine.mean(vine.simulate(100))
    print(f"\nA vine of {columns} columns, half of them ordinal, on {n:,} rows")
    for name, function in {
        "simulate": partial(vine.simulate, n),
        "quantile": partial(vine.quantile, rows, 0.5),
        "mean": partial(vine.mean, rows),
    }.items():
        seconds, extra = _with_memory(function)
        print(f"  {name}: {seconds:.0f} s, and {extra:.2f} GB beyond the result", flush=True)


def vine_mean(quick):
    warnings.simplefilter("ignore")
    n = 2000 if quick else 50_000
    tables = {
        "half of them ordinal": (partial(seeded_table, 0, 2000), "c1"),
        "continuous": (partial(seeded_table, 0, 2000, ordinal=False), "c1"),
        "of a skewed regression": (partial(regression_table, 0, 2000), "y"),
    }
    print(f"\nThe mean of {n:,} rows over their median")
    for columns in [4] if quick else [20, 10, 4]:
        for kind, (table_of, response) in tables.items():
            table = table_of(columns)
            vine = jc.fit_vine(table, response)
            rows = table.sample(n, replace=True, random_state=0, ignore_index=True)
            _, median, _, _ = cold_and_warm(partial(vine.quantile, rows, 0.5))
            _, mean, _, _ = cold_and_warm(partial(vine.mean, rows))
            print(
                f"  {columns} columns, {kind}, {len(vine.order)} predictors: "
                f"{mean:.2f} s over {median:.2f} s, {mean / median:.1f}x",
                flush=True,
            )


def conditional(quick):
    warnings.simplefilter("ignore")
    n, columns, count = (2000, 4, 2) if quick else (200_000, 10, 3)
    cases = {
        "continuous": (False, "pyvinecopulib"),
        "half of them ordinal": (True, "pyvinecopulib"),
        "continuous, with Gaussian edges": (False, "gaussian"),
    }
    for kind, (ordinal, families) in cases.items():
        table = seeded_table(0, 2000, columns, ordinal=ordinal)
        vine = jc.fit_vine(table, families=families)
        peer = pv.Vinecop.from_json(vine.to_vinecopulib_json())
        last = [number - 1 for number in peer.order[-count:]]
        # Its matrix has the upper ends, and then the lower ends of the discrete ones.
        discrete = [i for i, own in enumerate(peer.var_types) if own == "d"]
        ends = [*last, *(columns + discrete.index(i) for i in last if i in discrete)]
        uniforms = np.asfortranarray(np.tile(vine.uniforms()[0, ends], (n, 1)))
        given = {name: table[name][0] for name in table.columns[last]}
        compiling, seconds, _, _ = cold_and_warm(partial(vine.simulate, n, given=given))
        draw = partial(peer.sample_conditional, uniforms, num_threads=CORES)
        baseline = min(timed(draw)[0] for _ in range(2))
        report(
            f"{n:,} draws of {columns} columns, {kind}, given {count}, against pyvinecopulib on {CORES} threads",
            seconds,
            baseline,
            f"compile {compiling:.1f} s; ours are on the scale of the data, and its own are uniform",
        )
