"""A matrix of polychoric correlations, beside R's lavaan and psych."""

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments import r
from experiments.bench.measure import CORES, cold_and_warm, report

PEERS = {
    "lavaan": "lavaan::lavCor(d, ordered = names(d))",
    "psych": f"{{options(mc.cores = {CORES}); psych::polychoric(d, correct = 0, smooth = FALSE)$rho}}",
}


def questionnaire(n, columns):
    """Items of five levels, on five factors."""
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(n, 5)) @ rng.uniform(-0.6, 0.6, (5, columns)) + rng.normal(
        size=(n, columns)
    )
    cuts = np.array([-1.4, -0.5, 0.5, 1.4]) + rng.uniform(-0.5, 0.5, (columns, 1))
    return pd.DataFrame({f"q{i}": 1 + np.digitize(latent[:, i], cuts[i]) for i in range(columns)})


def correlations(quick):
    n, columns = (500, 6) if quick else (10_000, 100)
    table = questionnaire(n, columns)
    work = f"The correlations of {columns} ordinal columns of {n:,} rows"
    compiling, seconds, _, found = cold_and_warm(lambda: jc.correlations(table))
    more, with_errors, _, _ = cold_and_warm(lambda: jc.correlations(table).se)
    notes = [
        f"compile {compiling:.1f} s; with standard errors {with_errors:.2f} s, and {more:.1f} s more to compile"
    ]
    if not r.HAS_R:
        print(f"\n{work}: {seconds:.2f} s. R is not installed\n  {notes[0]}")
        return
    times = {}
    for name, call in PEERS.items():
        code = f'loadNamespace("{name}"); taken <- system.time(m <- {call}); cbind(unclass(m), taken[["elapsed"]])'
        theirs = r.run(code, table).to_numpy()
        times[name] = theirs[0, -1]
        gap = np.abs(theirs[:, :-1] - found.matrix.to_numpy()).max()
        notes.append(f"{name}: {times[name]:.1f} s, and its entries are within {gap:.0e} of ours")
    report(f"{work}, against the faster of lavaan and psych", seconds, min(times.values()), *notes)
