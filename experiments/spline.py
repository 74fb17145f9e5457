"""The spline copula against the best family and pyvinecopulib's tll: KL, held-out score, time, memory."""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxcop as jc
from experiments import auto_mpg_data, peer, truths
from experiments.common import options
from experiments.seeded import seeded_pair

N = 1000
MIXTURES = ["E1", "E2", "E3", "E4", "F1", "F2", "F3", "F4", "G1", "G2", "G3", "G4"]
MILLION = """
import resource, time, numpy as np, jaxcop as jc
rng = np.random.default_rng(0)
x = rng.integers(5, size=10**6)
y = x + (1 + x / 2) * rng.normal(size=len(x))
jc.SplineCopula.from_mixed(x[:1000], y[:1000])
began = time.perf_counter()
spline = jc.SplineCopula.from_mixed(x, y)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"n = 1,000,000: {spline}, {time.perf_counter() - began:.2f} s, peak {peak:.2f} GB for the process")
"""


def tll_probabilities(x, y, new_y, ties="midrank"):
    """P(level | new_y) under the peer's local likelihood estimate, by the sample's margins."""
    copula = peer.fit(peer.pseudo_observations(x, y, ties=ties)[0], "tll", 0)
    copula.var_types = ["c", "c"]
    v = on_ranks(y, new_y)
    up_to = [
        copula.hfunc2(np.column_stack([np.full(len(v), cut), v])) for cut in cutpoints(x)[1:-1]
    ]
    # The floor is the peer's own, which spares it the log of 0.
    return np.diff([0 * v, *up_to, 0 * v + 1], axis=0).T.clip(1e-10)


def on_ranks(y, new_y):
    distinct, first = np.unique(y, return_index=True)
    return np.interp(new_y, distinct, stats.rankdata(y)[first] / (len(y) + 1))


def cutpoints(x):
    return np.cumsum([0, *np.unique(x, return_counts=True)[1]]) / len(x)


def mean_kls(truth, samples):
    xs, ys = zip(*(truth.sample(seed, N) for seed in range(samples)), strict=True)
    families = jc.fit_many(xs, ys)
    splines = jc.SplineCopula.from_mixed(xs, ys)
    kls = []
    for i, (x, y) in enumerate(zip(xs, ys, strict=True)):
        cuts = cutpoints(x)
        cells = cuts[:-1], cuts[1:], on_ranks(y, truth.y)[:, None]
        fitted = [np.exp(copula.log_cell(*cells)) for copula in (families.copula(i), splines[i])]
        kls.append([truth.kl(own) for own in (*fitted, tll_probabilities(x, y, truth.y))])
    return [*np.mean(kls, axis=0), stats.sem(kls)[1], splines.edf.mean()]


def accuracy(samples):
    laws = {name: truths.of_mixture(name) for name in MIXTURES}
    for levels, shares in truths.SHARES.items():
        for name, copula in truths.COPULAS.items():
            laws[f"{name}; {levels} levels"] = truths.of_copula(copula, shares)
    rows = {name: mean_kls(truth, samples) for name, truth in laws.items()}
    table = pd.DataFrame(rows, ["family", "spline", "tll", "spline_se", "edf"]).T
    table["over_family"] = table["spline"] / table["family"]
    print(table.round(4).to_string())
    print(f"Geometric mean of spline / tll: {stats.gmean(table['spline'] / table['tll']):.3f}")
    return table


def chosen_over_a_true_family(samples):
    truth = truths.of_copula(jc.Copula("gaussian", 0.6), truths.SHARES[3])
    xs, ys = zip(*(truth.sample(seed, N) for seed in range(samples)), strict=True)
    share = (jc.fit_many(xs, ys, "simple,spline").winners()["family"] == "spline").mean()
    print(f"AIC ranks the spline first in {share:.0%} of {samples} samples of a Gaussian copula")


def held_out(x, y, repeats):
    """Five-fold log scores on the same folds. The peer gets the better of its two ways with ties."""
    x = np.unique(x, return_inverse=True)[1]
    scores = []
    for seed in range(repeats):
        dealt = np.lexsort((np.random.default_rng(seed).random(len(x)), x))
        for fold in range(5):
            held = np.isin(np.arange(len(x)), dealt[fold::5])
            rest = x[~held], y[~held]
            result = jc.fit(*rest, "simple,spline")
            family = result.to_frame().query("family != 'spline'").iloc[0]
            names = f"{family['family']}_{family['rotation']}", "spline"
            found = [result.predict_proba(y[held], name) for name in names]
            found += [tll_probabilities(*rest, y[held], ties) for ties in ("midrank", "auto")]
            scores.append(np.log(found)[:, np.arange(held.sum()), x[held]])
    family, spline, *tll = np.concatenate(scores, axis=1).mean(axis=1)
    return family, spline, max(tll)


def real_data(wine, repeats):
    cars = auto_mpg_data.load()
    cars["origin"] = cars["origin"].cat.codes
    pairs = {
        f"{x}, {y}": cars[[x, y]].dropna()
        for x in ("cylinders", "origin")
        for y in ("weight", "mpg", "horsepower", "acceleration")
    }
    if wine:
        pairs["quality, alcohol"] = jc.read_table(wine, columns=["quality", "alcohol"])
    rows = {name: held_out(*pair.to_numpy().T, repeats) for name, pair in pairs.items()}
    print(pd.DataFrame(rows, ["family", "spline", "tll"]).T.round(3).to_string())


def speed(count):
    """Both start from the raw columns and use two threads, in turns."""
    xs, ys = zip(*(seeded_pair(seed, N) for seed in range(count)), strict=True)

    def ours():
        jc.SplineCopula.from_mixed(xs, ys)

    def theirs():
        with ThreadPoolExecutor(2) as pool:
            list(
                pool.map(lambda x, y: peer.fit(peer.pseudo_observations(x, y)[0], "tll", 0), xs, ys)
            )

    def seconds(work):
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    print(f"First call, with any compiling: {seconds(ours):.1f} s")
    for _ in range(3):
        print(
            f"{count} pairs: spline {seconds(ours):.1f} s, tll {seconds(theirs):.1f} s", flush=True
        )
    subprocess.run([sys.executable, "-c", MILLION], check=True)


args = options(
    __doc__,
    ("--wine", {"type": Path, "help": "UCI's winequality-red.csv (Cortez and others, 2009)"}),
    ("--only", {"choices": ["accuracy", "held-out", "speed"]}),
)
warnings.filterwarnings("ignore", ".*few rows")
if args.only in (None, "accuracy"):
    accuracy(4 if args.quick else 100).to_csv(args.out / "spline.csv")
    chosen_over_a_true_family(4 if args.quick else 400)
if args.only in (None, "held-out"):
    real_data(args.wine, 1 if args.quick else 4)
if args.only in (None, "speed"):
    speed(50 if args.quick else 1000)
