"""jaxcop check: run the same work on a device and on the CPU, and compare."""

import re
import time
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxcop.cli.machine import describe_device, describe_machine
from jaxcop.copulas.registry import parse_families
from jaxcop.kl.projection import project
from jaxcop.laws.model import Model
from jaxcop.pairs.beta.copula import EmpiricalBeta
from jaxcop.pairs.many import fit_many
from jaxcop.results import succeeded
from jaxcop.runtime.devices import compute_on, devices, settings
from jaxcop.studies.study import Study

_ROWS = 1000


class Work(NamedTuple):
    name: str
    run: Callable[[], pd.DataFrame]  # a value, NaN where a fit failed, and a fit's status
    tolerance: dict[str, float]  # by precision


def _by_candidate(frame: pd.DataFrame, owner: str, column: str) -> pd.DataFrame:
    values = frame.assign(value=frame[column].where(succeeded(frame)))
    return values.set_index([owner, "family", "rotation"])[["value", "status"]]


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
            lambda: _by_candidate(
                project(cast("list[Model]", models), families).to_frame(), "model", "kl"
            ),
            {"float64": 1e-6, "float32": 2e-4},
        ),
        Work(
            f"loglik of {len(xs):,} pairs",
            lambda: _by_candidate(fit_many(xs, ys, families).to_frame(), "pair", "loglik"),
            {"float64": 1e-5, "float32": 2e-4 * _ROWS},
        ),
        Work(
            f"empirical beta at {count:,} points",
            lambda: pd.DataFrame({"value": EmpiricalBeta(xs[0], ys[0]).cdf(u, v)}),
            {"float64": 1e-10, "float32": 1e-10},
        ),
    ]


def _timed(work: Work) -> tuple[pd.DataFrame, float, float]:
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


def _agrees(work: Work) -> bool:
    """Run a work on both sides, and print how they compare."""
    ours, first, later = _timed(work)
    with compute_on("cpu"):
        reference, cpu_first, cpu_later = _timed(work)
    gap = largest_gap(ours["value"], reference["value"])
    allowed = work.tolerance[settings().precision]
    print(f"{work.name}: largest difference {gap:.1e}, allowed {allowed:.0e}")
    if "status" in ours:
        differs = ours["status"].ne(reference["status"])
        print(f"  the status differs in {differs.sum():,} of {len(differs):,} fits")
    print(f"  device {later:9.3f} s; first call {first:.1f} s")
    print(f"  CPU    {cpu_later:9.3f} s; first call {cpu_first:.1f} s")
    print(f"  CPU time over device time: {cpu_later / later:.2f}", flush=True)
    return gap <= allowed


def run(count: int, families: str) -> None:
    """Compare the current device and precision with the CPU in float64, and print a report."""
    parse_families(families)  # A wrong name is no failure of the device.
    print(f"jaxcop check: {settings().precision} against the CPU in float64, families {families}")
    print(*describe_machine(), sep="\n", flush=True)
    if devices()[0].platform == "cpu":
        print("No GPU is chosen, so both sides run on the CPU.")
    problems = []
    for work in _works(count, families):
        try:
            if not _agrees(work):
                problems.append(f"the device and the CPU disagree on: {work.name}")
        except Exception as error:
            # The message may hold a path, so the report takes only XLA's code for it.
            code = re.findall(r"^[A-Z_]+(?=: )", str(error))
            print(f"{work.name}: failed with", type(error).__name__, *code, flush=True)
            problems.append(f"{work.name} failed: {error}")
    print(*map(describe_device, devices()), sep="\n")
    print("The check failed." if problems else "The values agree.", flush=True)
    if problems:
        raise ValueError("; ".join(problems))
