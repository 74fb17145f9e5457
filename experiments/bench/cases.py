"""The benchmarks. Each runs in a process of its own, so that compile time and memory are its own."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxcop as jc
from experiments import peer, vine_tables
from experiments.bench import scipy_baseline, vine_baseline
from experiments.bench.matrix import correlations
from experiments.bench.measure import CORES, cold_and_warm, peak_gb, report, timed, workers
from experiments.bench.processes import command, example, first_vine
from experiments.bench.vine_use import conditional, vine_mean, vine_memory
from experiments.seeded import KINDS, seeded_pair

TURNS = 5
LAST_RELEASE = "7b1d8e9"


def by_family(ours, theirs, count):
    table = pd.DataFrame({"jaxcop ms": ours, "baseline ms": theirs}) * 1e3 / count
    table["ratio"] = table["baseline ms"] / table["jaxcop ms"]
    return (
        "each family alone, with the fits that give its starts:\n"
        + table.sort_values("jaxcop ms", ascending=False).round(2).to_string()
    )


def kl(quick):
    count, sample = (100, 10) if quick else (2000, 500)
    (models,), _ = jc.Study.example("mixtures").expand(0, count)
    compiling, _, busy, frame = cold_and_warm(lambda: jc.project(models).to_frame())
    specs = list(zip(models.weights, models.components.loc, models.components.scale, strict=True))
    # The two take turns, so that a busy spell of the machine slows both.
    turns, results = [], []
    with workers(scipy_baseline.project, specs[0]) as pool:
        for turn in range(TURNS):
            part = specs[turn * sample // TURNS : (turn + 1) * sample // TURNS]
            baseline, rows = timed(lambda part=part: list(pool.map(scipy_baseline.project, part)))
            turns.append(
                (timed(lambda: jc.project(models).to_frame())[0], baseline * count / len(part))
            )
            results += rows
    ratios = [baseline / seconds for seconds, baseline in turns]
    theirs = pd.DataFrame(
        [(i, *row) for i, rows in enumerate(results) for row in rows],
        columns=["model", "family", "rotation", "theirs", "seconds"],
    )
    both = frame.merge(theirs)
    gap = both["kl"] - both["theirs"]
    ours = {name: timed(jc.project, models, name)[0] for name in scipy_baseline.FAMILIES}
    report(
        f"KL sweep, {count:,} models, against NumPy + SciPy L-BFGS-B (timed on {sample})",
        *np.mean(turns, axis=0),
        f"the mean of {TURNS} turns, whose ratios ran from {min(ratios):.1f} to {max(ratios):.1f}",
        f"compile {compiling:.1f} s; {busy:.1f} of {CORES} cores busy",
        f"KL agrees to 1e-6 in {(gap.abs() < 1e-6).mean():.1%} of fits; ours is lower in {(gap <= -1e-6).mean():.1%}, higher in {(gap >= 1e-6).mean():.1%}",
        by_family(ours, theirs.groupby("family")["seconds"].sum() * count / sample / CORES, count),
    )


def bilinear(x, a, b, ab):
    return a * x["a"] + b * x["b"] + ab * x["a"] * x["b"]


def regressions(count):
    specs = vine_baseline.seeded_models(count)
    rho, a, b, ab = specs.T[:4]
    predictors = jc.Predictors({"a": jc.Normal(), "b": jc.Normal()}, rho)
    return specs, jc.Regression(predictors, bilinear, "logit", specs[:, 4:], a=a, b=b, ab=ab)


def kl_vine(quick):
    count, sample = (100, 10) if quick else (1000, 250)
    specs, models = regressions(count)
    compiling, _, busy, frame = cold_and_warm(lambda: jc.project_vine(models).to_frame())
    turns, results = [], []
    with workers(vine_baseline.project, specs[0]) as pool:
        for part in np.array_split(specs[:sample], TURNS):
            baseline, rows = timed(lambda part=part: list(pool.map(vine_baseline.project, part)))
            turns.append((timed(jc.project_vine, models)[0], baseline * count / len(part)))
            results += rows
    ratios = [baseline / seconds for seconds, baseline in turns]
    gap = frame["kl"][:sample] - np.min(results, axis=1)
    report(
        f"KL of {count:,} regressions on two predictors, best order, against NumPy + SciPy L-BFGS-B (timed on {sample})",
        *np.mean(turns, axis=0),
        f"the mean of {TURNS} turns, whose ratios ran from {min(ratios):.1f} to {max(ratios):.1f}",
        f"compile {compiling:.1f} s; {busy:.1f} of {CORES} cores busy",
        f"KL, ours less the baseline's: {gap.min():.1e} to {gap.max():.1e}; within 1e-5 in {(gap.abs() < 1e-5).mean():.1%}",
    )
    for many in (count * 4, count * 16):
        seconds, _ = timed(jc.project_vine, regressions(many)[1])
        print(f"  {many:,} models: {seconds:.1f} s, peak memory {peak_gb():.2f} GB", flush=True)


@contextmanager
def released(commit):
    """A folder with the package as it was at a commit."""
    archive = subprocess.run(["git", "archive", commit, "jaxcop"], capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def run_script(name, package, *arguments):
    """The JSON that a script of this folder prints, when it imports jaxcop from `package`."""
    environment = os.environ | {"PYTHONPATH": str(package)}
    command = [sys.executable, Path(__file__).with_name(name), *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment))


def three(quick):
    print("\nThe families of three parameters, on the example mixtures")
    for family, count in [("tawn", 2000), ("skew_normal", 100)]:
        count //= 20 if quick else 1
        found = run_script("project_script.py", Path.cwd(), family, count)
        each = 1e3 * found["seconds"] / count
        print(
            f"  {family}, {count:,} models: {each:.2g} ms each; compile {found['compiling']:.1f} s"
        )


def batch(quick):
    count, sample = (40, 2) if quick else (1000, 40)
    pairs = [seeded_pair(seed, 1000) for seed in range(count)]
    xs, ys = zip(*pairs, strict=True)
    compiling, seconds, busy, fits = cold_and_warm(
        lambda: jc.fit_many(xs, ys, ["independence", *peer.SIMPLE], ties="midrank")
    )
    with workers(peer.select, seeded_pair(0, 100)) as pool:
        baseline, aic = timed(lambda: list(pool.map(peer.select, pairs[:sample])))
        theirs = (
            pd.DataFrame(pool.map(peer.seconds_by_family, pairs[: sample // 2])).mean()
            * count
            / CORES
        )
    gap = fits.winners()["aic"][:sample] - aic
    ours = {name: timed(jc.fit_many, xs, ys, name, ties="midrank")[0] for name in peer.SIMPLE}
    report(
        f"{count:,} pairs of n = 1,000, selection, against pyvinecopulib (timed on {sample})",
        seconds,
        baseline * count / sample,
        f"compile {compiling:.1f} s; {busy:.1f} of {CORES} cores busy",
        f"best AIC, ours less the peer's: {gap.min():.2g} to {gap.max():.2g}",
        by_family(ours, theirs, count),
    )


def kinds(quick):
    count, sample = (40, 2) if quick else (1000, 24)
    for kind in list(KINDS)[1:]:
        pairs = [seeded_pair(seed, 1000, kind) for seed in range(count)]
        fit = partial(
            jc.fit_many, *zip(*pairs, strict=True), ["independence", *peer.SIMPLE], **KINDS[kind]
        )
        compiling, seconds, busy, fits = cold_and_warm(fit)
        select = partial(peer.select, kind=kind)
        with workers(select, seeded_pair(0, 100, kind)) as pool:
            baseline, aic = timed(list, pool.map(select, pairs[:sample]))
        gap = fits.winners()["aic"][:sample] - aic
        report(
            f"{count:,} pairs of n = 1,000, {kind}, against pyvinecopulib (timed on {sample})",
            seconds,
            baseline * count / sample,
            f"further compile {compiling:.1f} s; {busy:.1f} of {CORES} cores busy",
            f"best AIC, ours less the peer's: {gap.min():.2g} to {gap.max():.2g}",
        )


def large(quick):
    n = 5000 if quick else 100_000
    pair = seeded_pair(1, n)
    compiling, seconds, busy, result = cold_and_warm(
        lambda: jc.fit(*pair, ["independence", *peer.SIMPLE])
    )
    baseline, aic = timed(peer.select, pair, CORES)
    report(
        f"One pair of n = {n:,}, selection, against pyvinecopulib on {CORES} threads",
        seconds,
        baseline,
        f"compile {compiling:.1f} s; {busy:.1f} of {CORES} cores busy",
        f"best AIC, ours less the peer's: {result.to_frame()['aic'][0] - aic:.2g}",
    )
    compiling, seconds, _, _ = cold_and_warm(partial(jc.fit, *seeded_pair(1, 10 * n)))
    print(f"  n = {10 * n:,}, all simple families: {seconds:.1f} s")
    print(f"  further compile {compiling:.1f} s; peak memory {peak_gb():.2f} GB")


def beta(quick):
    for n, sample in [(1000, 1000)] if quick else [(1000, 1000), (100_000, 100)]:
        rng = np.random.default_rng(0)
        (a, b), (u, v) = rng.normal(size=(2, n)), rng.random((2, 1000))
        b += a
        compiling, seconds, _, ours = cold_and_warm(
            lambda a=a, b=b, u=u, v=v: jc.EmpiricalBeta(a, b).cdf(u, v)
        )

        def scipy_cdf(part, n=n, ranks=(stats.rankdata(a), stats.rankdata(b)), points=(u, v)):  # noqa: B008
            first, second = (
                special.betainc(r, n + 1 - r, x[part, None])
                for r, x in zip(ranks, points, strict=True)
            )
            return (first * second).mean(1)

        with ThreadPoolExecutor(CORES) as pool:
            parts = np.array_split(np.arange(sample), 10 * CORES)
            baseline, theirs = timed(lambda f=scipy_cdf, parts=parts: list(pool.map(f, parts)))
        report(
            f"Empirical beta CDF, n = {n:,}, ranking and 1,000 points, against SciPy's betainc (timed on {sample})",
            seconds,
            baseline * 1000 / sample,
            f"compile {compiling:.1f} s; largest difference {np.abs(ours[:sample] - np.concatenate(theirs)).max():.1e}",
        )


def small(quick):
    """One model and one pair, on the hasty kernels that they get first and on optimised ones."""
    print(f"\nSmall calls, all simple families, against {LAST_RELEASE}")
    with released(LAST_RELEASE) as release:
        for mode in ("hasty",) if quick else ("hasty", "full"):
            os.environ["JAXCOP_COMPILE"] = mode
            ours, theirs = (run_script("small_script.py", own) for own in (Path.cwd(), release))
            for name, own in ours.items():
                other = theirs[name]
                print(
                    f"  {mode}, {name}: first call {own['first']:.1f} s against {other['first']:.1f} s; "
                    f"later ones {own['later']:.3f} s against {other['later']:.3f} s: {other['later'] / own['later']:.2g}x",
                    flush=True,
                )


def screening(quick):
    columns, rows = (3, 500) if quick else (20, 10_000)
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, 2 * columns)) + 1.5 * rng.normal(
        size=(rows, 2 * columns)
    )
    table = {f"x{i}": pd.qcut(latent[:, i], 2 + i % 6, labels=False) for i in range(columns)}
    table |= {f"y{i}": latent[:, columns + i] for i in range(columns)}
    compiling, seconds, busy, _ = cold_and_warm(lambda: jc.screen(table))
    print(f"\nScreening {columns} x {columns} columns, {rows:,} rows: {seconds:.1f} s")
    print(
        f"  compile {compiling:.1f} s; {busy:.1f} of {CORES} cores busy; peak memory {peak_gb():.2f} GB"
    )


def vine(quick):
    n, columns = (300, 4) if quick else (2000, 10)
    for seed in range(1 if quick else 2):
        table = vine_tables.seeded_table(seed, n, columns)
        fit = partial(jc.fit_vine, table, None, peer.SIMPLE)
        compiling, _, busy, ours = cold_and_warm(fit)
        # Ours is timed before and after the peer, so that a busy spell of the machine slows both.
        before = [timed(fit)[0] for _ in range(3)]
        baseline, theirs = timed(vine_tables.peer_fit, table, CORES)
        after = [timed(fit)[0] for _ in range(3)]
        report(
            f"Vine on {columns} columns, half of them ordinal, n = {n:,}, against pyvinecopulib on {CORES} threads",
            np.mean(before + after),
            baseline,
            f"further compile {compiling:.1f} s; {busy:.1f} of {CORES} cores busy",
            f"AIC {ours.aic:.1f} against {theirs.aic():.1f}",
        )


def wide_vine(quick):
    n, columns = (500, 8) if quick else (10_000, 50)
    table = vine_tables.seeded_table(0, n, columns, trees=3)
    compiling, seconds, _, _ = cold_and_warm(partial(jc.fit_vine, table, truncation=3))
    print(f"\nVine on {columns} columns, {n:,} rows, three trees: {seconds:.1f} s")
    print(f"  compile {compiling:.1f} s; peak memory {peak_gb():.2f} GB")
    _, plain, _, _ = cold_and_warm(partial(jc.fit_vine, table, truncation=3, regularise=False))
    print(f"  with regularise=False, and so no spline: {plain:.1f} s")


def scale(quick):
    example = jc.Study.example("mixtures").model_dump(mode="json", exclude_none=True)
    print("\nSweeps to disk, after compiling")
    # Many models, since a small call would compile other kernels than a sweep uses.
    jc.project(jc.Study(**example).expand(0, 1000)[0])
    for draws in (100, 1000) if quick else (10_000, 100_000):
        study = jc.Study(**example | {"models": [example["models"][0] | {"draws": draws}]})
        with tempfile.TemporaryDirectory() as folder:
            seconds, _ = timed(lambda study=study, folder=folder: jc.sweep(study, folder).summary())
        print(
            f"  {draws:,} models: {seconds:.1f} s, {seconds / draws * 1e3:.2f} ms a model, peak memory {peak_gb():.2f} GB",
            flush=True,
        )


CASES = {
    case.__name__: case
    for case in (
        kl,
        kl_vine,
        three,
        batch,
        kinds,
        large,
        beta,
        example,
        command,
        first_vine,
        small,
        screening,
        correlations,
        vine,
        wide_vine,
        vine_memory,
        vine_mean,
        conditional,
        scale,
    )
}
