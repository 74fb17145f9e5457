"""Not a test: how the engine uses its device. `make bench` runs it.

It reads the package's internals, which experiments/ may not.
"""

import glob
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxcop as jc
from experiments.seeded import seeded_pair
from jaxcop.engine.sizes import TILE, TURNS
from jaxcop.engine.workspace import Workspace


def works():
    (models,), _ = jc.Study.example("mixtures").expand(0, 2000)
    xs, ys = zip(*(seeded_pair(seed, 1000) for seed in range(1000)), strict=True)
    return {
        "2,000 models": lambda: jc.project(models).to_frame(),
        "1,000 pairs": lambda: jc.fit_many(xs, ys, ties="midrank").to_frame(),
    }


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def host_share(work):
    """The share of the time in which no compiled operation runs."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    options.host_tracer_level = 1
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            total = seconds(work)
        (path,) = glob.glob(f"{folder}/**/*.xplane.pb", recursive=True)
        lines = [
            line
            for plane in jax.profiler.ProfileData.from_file(path).planes
            for line in plane.lines
        ]
        spans = [
            (e.start_ns, e.end_ns)
            for line in lines
            for e in line.events
            if "hlo_op" in dict(e.stats)
        ]
    starts, ends = np.array(sorted(spans)).T
    reached = np.maximum.accumulate(np.r_[0, ends[:-1]])
    return 1 - np.maximum(ends - np.maximum(starts, reached), 0).sum() / 1e9 / total


def waits(work):
    """How often the host fetches something from the device."""
    with mock.patch("jax.device_get", wraps=jax.device_get) as get:
        work()
    return get.call_count


def tiles(work):
    """For each family: the tiles that lanes asked for, those launched, and the kernel's seconds."""
    counts = defaultdict(Counter)
    send = Workspace.send

    def counted(space, page, orders):
        # Rounds are sent one at a time, so that the queue can be read before each.
        for _ in range(orders.rounds):
            queue = jax.device_get(space.buffers.state.queue)
            if not queue.length:
                break
            asked = np.asarray(page.tile_count)[
                queue.lanes[: queue.length] // (queue.slots * TURNS)
            ]
            before = int(np.array(space.buffers.totals.launched))
            start = time.perf_counter()
            send(space, page, orders._replace(rounds=1))
            launched = int(np.array(space.buffers.totals.launched)) - before
            counts[space.family.name].update(
                real=asked.sum(), launched=launched, seconds=time.perf_counter() - start
            )

    with mock.patch.object(Workspace, "send", counted):
        work()
    return pd.DataFrame(counts).T


def one_core():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    for name, work in works().items():
        work()
        print(f"{name}, one core: {host_share(work):.0%} of the time on the host")
        table = tiles(work)
        summary = {
            "nodes for each table": TILE * table["real"] / int(name.split()[0].replace(",", "")),
            "ns a node": 1e9 * table["seconds"] / (TILE * table["launched"]),
            "% of the kernel's time": 100 * table["seconds"] / table["seconds"].sum(),
        }
        print(pd.DataFrame(summary).round().astype(int).to_string(), flush=True)


def scaling():
    """All cores against one, in turns, so that a busy spell of the machine slows both."""
    every = os.sched_getaffinity(0)

    def on(cores, work):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)
        return seconds(work)

    for name, work in works().items():
        work()
        ratios = [on({min(every)}, work) / on(every, work) for _ in range(7)]
        print(
            f"{name}: {len(every)} cores are {np.median(ratios):.2f} times one; {waits(work)} waits"
        )


def gpu_blocks():
    os.environ["JAXCOP_BLOCKS"] = "gpu"
    work = works()["2,000 models"]
    table = tiles(work)
    real = table["real"].sum() / table["launched"].sum()
    print(
        f"2,000 models with a GPU's blocks: {real:.0%} of the tiles launched are real; {waits(work)} waits"
    )


PARTS = {part.__name__: part for part in (one_core, scaling, gpu_blocks)}

if __name__ == "__main__":
    if len(sys.argv) > 1:
        jc.enable_compile_cache()
        PARTS[sys.argv[1]]()
    elif sys.platform == "linux":
        for part in PARTS:
            subprocess.run([sys.executable, "-m", "tests.profile_engine", part], check=True)
