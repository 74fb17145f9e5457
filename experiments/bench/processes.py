"""The wait for a first answer, in whole processes."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxcop as jc
from experiments import auto_mpg_data, vine_tables
from experiments.bench.measure import timed

TURNS = 3
BARE = "import jax, optax, pandas, matplotlib.pyplot"


def compare(work, ours, baseline_name, baseline, quick):
    """Time both commands in turns. Each turn starts with an empty cache."""
    # An installed package has its bytecode, as the libraries do.
    subprocess.run([sys.executable, "-m", "compileall", "-q", *jc.__path__], check=True)
    turns = []
    for _ in range(1 if quick else TURNS):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAXCOP_CACHE": cache, "MPLBACKEND": "Agg"}
            options = {"check": True, "capture_output": True, "env": environment}
            order = baseline, ours, baseline, ours, baseline
            seconds = [timed(subprocess.run, [sys.executable, *own], **options)[0] for own in order]
        turns.append((np.mean(seconds[::2]), *seconds[1::2]))
    theirs, first, second = np.mean(turns, axis=0)
    print(f"\n{work}, against {baseline_name} ({theirs:.2f} s)")
    print(f"  nothing cached: {first:.1f} s, {first / theirs:.1f} times as long")
    print(f"  second run: {second:.2f} s, {second / theirs:.1f} times as long")
    print(f"  {compilations(ours)} compilations", flush=True)


def compilations(arguments):
    """All that XLA compiles in a process with no cache. Logging them takes time, so it is not timed."""
    environment = os.environ | {"JAXCOP_CACHE": "off", "JAX_LOG_COMPILES": "1", "MPLBACKEND": "Agg"}
    command = [sys.executable, *arguments]
    run = subprocess.run(command, check=True, capture_output=True, text=True, env=environment)
    return run.stderr.count("Finished XLA compilation")


def example(quick):
    readme = Path(__file__).parents[2].joinpath("README.md").read_text()
    code = re.search(r"^```python\n(.*?)^```", readme, re.S | re.M)[1]
    compare("The README's Python example", ["-c", code], BARE, ["-c", BARE], quick)


def first_vine(quick):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        vine_tables.seeded_table(0, 500, 6).to_csv(path, index=False)
        code = "import sys, jaxcop, pandas; print(jaxcop.fit_vine(pandas.read_csv(sys.argv[1])))"
        compare(
            "A vine of 6 mixed columns, 500 rows", ["-c", code, path], BARE, ["-c", BARE], quick
        )


def command(quick):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cars.csv")
        auto_mpg_data.load().to_csv(path, index=False)
        flags = ["--ordinal", "cylinders", "--continuous", "weight", "--json"]
        compare(
            "jaxcop fit --json on Auto MPG",
            ["-m", "jaxcop", "fit", path, *flags],
            "a pandas + pyvinecopulib script",
            ["-m", "experiments.bench.peer_script", path],
            quick,
        )
