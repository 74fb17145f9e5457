"""jaxcop check: run the same work on a device and on the CPU, and compare."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.kl.projection import project
from jaxcop.pairs.beta.copula import EmpiricalBeta
from jaxcop.pairs.many import fit_many
from jaxcop.results import succeeded
from jaxcop.runtime.devices import compute_on, device_name, devices, settings
from jaxcop.studies.study import Study

_ROWS = 1000


class Work(NamedTuple):
    name: str
    run: Callable[[], pd.Series]  # gives the numbers to compare, NaN where a fit failed
    tolerance: dict[str, float]  # by precision


def _by_candidate(frame: pd.DataFrame, owner: str, column: str) -> pd.Series:
    values = frame.assign(value=frame[column].where(succeeded(frame)))
    return values.set_index([owner, "family", "rotation"])["value"]


def _works(count: int, families: str) -> list[Work]:
    example = Study.example("mixtures").model_dump(mode="json", exclude_none=True)
    example["models"][0]["draws"] = count
    models, _ = Study(**example).expand()
    rng = np.random.default_rng(0)
    xs = rng.integers(0, 3, (max(1, count // 2), _ROWS))
    ys = xs * rng.uniform(0.5, 1.5, (len(xs), 1)) + rng.normal(size=xs.shape)
    u, v = rng.random((2, count))
    return [
        Work(
            f"KL of {count:,} models",
            lambda: _by_candidate(project(models, families).to_frame(), "model", "kl"),
            {"float64": 1e-6, "float32": 2e-4},
        ),
        Work(
            f"loglik of {len(xs):,} pairs",
            lambda: _by_candidate(fit_many(xs, ys, families).to_frame(), "pair", "loglik"),
            {"float64": 1e-5, "float32": 2e-4 * _ROWS},
        ),
        Work(
            f"empirical beta at {count:,} points",
            lambda: pd.Series(EmpiricalBeta(xs[0], ys[0]).cdf(u, v)),
            {"float64": 1e-10, "float32": 1e-10},
        ),
    ]


def _timed(work: Work) -> tuple[pd.Series, float, float]:
    """The values, and the seconds of a first call and of a second."""
    start = time.perf_counter()
    work.run()
    middle = time.perf_counter()
    values = work.run()
    return values, middle - start, time.perf_counter() - middle


def largest_gap(ours: pd.Series, reference: pd.Series) -> float:
    """The largest difference. It is infinite if a fit that the reference has is missing or failed."""
    expected = reference.dropna()
    return float((ours.reindex(expected.index) - expected).abs().fillna(np.inf).max())


def run(count: int, families: str) -> None:
    """Compare the current device and precision with the CPU in float64."""
    precision = settings().precision
    names = ", ".join(f"{device_name(device)} ({device.device_kind})" for device in devices())
    print(f"Checking {names} in {precision} against the CPU in float64.", flush=True)
    if devices()[0].platform == "cpu":
        print("No GPU is chosen, so both sides run on the CPU.")
    failed = []
    for work in _works(count, families):
        ours, first, later = _timed(work)
        with compute_on("cpu"):
            reference, cpu_first, cpu_later = _timed(work)
        gap = largest_gap(ours, reference)
        allowed = work.tolerance[precision]
        print(f"\n{work.name}: largest difference {gap:.1e}, allowed {allowed:.0e}")
        print(f"  device {later:9.3f} s; first call {first:.1f} s")
        print(f"  CPU    {cpu_later:9.3f} s; first call {cpu_first:.1f} s")
        print(f"  CPU time over device time: {cpu_later / later:.2f}", flush=True)
        if not gap <= allowed:
            failed.append(work.name)
    if failed:
        raise ValueError(f"the device and the CPU disagree on: {'; '.join(failed)}")
    print("\nThe results agree.")
