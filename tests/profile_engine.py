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
from jaxcop.engine import dense
from jaxcop.engine.sizes import TILE
from jaxcop.engine.workspace import Workspace
from jaxcop.runtime.kernels import Kernel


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


def launched_by(space):
    return sum(int(np.array(own.totals.launched)) for own in space.buffers)


def tiles(work):
    """For each family: the tiles that lanes asked for, those launched, and the kernel's seconds."""
    counts = defaultdict(Counter)
    send = Workspace.send

    def counted(space, page, orders):
        # Rounds are sent one at a time, so that the queue can be read before each.
        for _ in range(orders.rounds):
            if not space.running:
                break
            asked = 0
            for batch, (state, _) in zip(space.batches, space.buffers, strict=True):
                lanes, length = map(np.array, state.queue)
                asked += page.tile_count[batch.lanes.table[lanes[:length]]].sum()
            before = launched_by(space)
            start = time.perf_counter()
            send(space, page, orders._replace(rounds=1))
            launched = launched_by(space) - before
            counts[space.family.name].update(
                real=asked, launched=launched, seconds=time.perf_counter() - start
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
        print(f"{name}: {len(every)} cores are {np.median(ratios):.2f} times one")


def dense_path():
    """The nodes and the host's time on a GPU's path, beside the CPU's own path on one core."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    evaluated = []
    terms = dense.node_terms

    def counted(family, params, *others):
        jax.debug.callback(lambda: evaluated.append(len(params[0])))
        return terms(family, params, *others)

    for name, work in works().items():
        work()
        whole = min(seconds(work) for _ in range(3))
        queued = tiles(work)["launched"].sum()
        with (
            mock.patch.dict(os.environ, JAXCOP_BLOCKS="gpu"),
            mock.patch.object(dense, "node_terms", counted),
            mock.patch("jaxcop.runtime.cache.kernel_path", return_value=None),
        ):
            evaluated.clear()
            host = host_seconds(work)
        print(
            f"{name}, dense: {sum(evaluated) / queued:.1f} times the nodes; "
            f"the host's {host:.3f} s are {host / whole:.1%} of the CPU's {whole:.2f} s",
            flush=True,
        )


def host_seconds(work):
    """The time that is left when each kernel returns at once what it gave in a first run.

    It leaves out the sending of kernels, which `make gpu` counts as launches.
    """
    results = []
    call = Kernel.__call__

    def recorded(kernel, *arguments):
        found = call(kernel, *arguments)
        # A later kernel may use up the buffers. The host never reads the large ones.
        results.append(jax.tree.map(lambda own: own if own.size > 2**21 else own.copy(), found))
        return found

    with mock.patch("jaxcop.runtime.threads.ThreadPoolExecutor"):
        with mock.patch.object(Kernel, "__call__", recorded):
            work()
        times = []
        for _ in range(7):
            replay = iter(results)
            with mock.patch.object(Kernel, "__call__", lambda *_, replay=replay: next(replay)):
                times.append(seconds(work))
    return min(times)


PARTS = {part.__name__: part for part in (one_core, scaling, dense_path)}

if __name__ == "__main__":
    if len(sys.argv) > 1:
        jc.enable_compile_cache()
        PARTS[sys.argv[1]]()
    elif sys.platform == "linux":
        for part in PARTS:
            subprocess.run([sys.executable, "-m", "tests.profile_engine", part], check=True)
