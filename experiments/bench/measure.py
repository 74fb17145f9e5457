"""Timing, memory, and worker processes for the baselines."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

LEAST_SECONDS = 2


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - began, result


def cold_and_warm(function):
    """The extra seconds of a first call, the mean of later ones, the cores they kept busy, and a result.

    Short calls are repeated, since a pass of Python's garbage collector falls in only some of them.
    """
    first, result = timed(function)
    cpu = time.process_time()
    later = []
    while sum(later) < LEAST_SECONDS:
        later.append(timed(function)[0])
    seconds = sum(later) / len(later)
    return max(first - seconds, 0), seconds, (time.process_time() - cpu) / sum(later), result


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


@contextmanager
def workers(function, sample):
    """A process for each core, with its imports done, and one BLAS thread each."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(function, [sample] * 2 * CORES))
        yield pool


def report(work, ours, baseline, *notes):
    print(f"\n{work}\n  jaxcop {ours:.3g} s, baseline {baseline:.3g} s: {baseline / ours:.3g}x")
    for note in (*notes, f"peak memory {peak_gb():.2f} GB"):
        print("  " + note.replace("\n", "\n  "), flush=True)
