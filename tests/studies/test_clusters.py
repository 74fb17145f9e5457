import contextlib
import errno
import fcntl
import os
import platform
import signal
import subprocess
import sys
import textwrap
import threading

import pandas as pd
import psutil
import pytest

import jaxcop as jc
from experiments.seeded import seeded_pair
from jaxcop.runtime import cluster, local_workers, remote
from jaxcop.runtime.cache_folder import cache_setting
from tests.studies.test_sweep import STUDY, assert_same, unbroken  # noqa: F401

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
STOPPED = "Stopped. Finished chunks are kept, and the same command goes on from them."
# A scheduler and a worker in one process. Its argument is a module that it cannot import.
SERVER = f"""
import asyncio, sys
sys.modules[sys.argv[1]] = None
from distributed import Scheduler, Worker

async def main():
    async with Scheduler(port=0, dashboard=False, **{LOOPBACK}) as scheduler:
        print(scheduler.address, flush=True)
        if sys.argv[2:]:
            await Worker(scheduler.address, nthreads=1, **{LOOPBACK})
        await scheduler.finished()

asyncio.run(main())
"""
# A job in the background, as CI may be, starts with Ctrl-C ignored.
AS_IN_A_TERMINAL = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from jaxcop.cli.app import main
main()
"""


def wait_for_chunks(command, folder):
    while len(list(folder.glob("chunks/0*"))) < 2:
        with pytest.raises(subprocess.TimeoutExpired):
            command.wait(0.02)


@pytest.fixture
def started():
    processes = []

    def start(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True} | options
        processes.append(subprocess.Popen([sys.executable, *map(str, arguments)], **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def test_a_cluster_that_loses_a_worker(tmp_path, unbroken, monkeypatch):  # noqa: F811
    with cluster.connect(workers=2) as (client, _):
        assert set(client.run(cache_setting).values()) == {cache_setting()}
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done):
            if done >= 20 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        swept = jc.sweep(STUDY, tmp_path, chunk_size=10, client=client, progress=kill_one)
        assert_same(swept, unbroken)
        assert not victims
        site = {
            "host": platform.node(),
            "devices": ["cpu:0"],
            "first_models": list(range(0, 124, 10)),
        }
        assert swept.manifest["ran_on"] == [site]

        xs, ys = zip(*map(seeded_pair, range(4)), strict=True)
        address = client.scheduler.address
        there, here = (
            jc.fit_many(xs, ys, "gaussian", client=c).to_frame() for c in (address, None)
        )
        pd.testing.assert_frame_equal(there, here)

        with pytest.raises(ValueError, match=r"the worker on .* no device 'cpu:7'"):
            jc.sweep(STUDY, tmp_path / "device", client=client, device="cpu:7")
        monkeypatch.setattr(remote, "source_digest", lambda: "0" * 64)
        with pytest.raises(ValueError, match=r"has jaxcop .* this process has .*code 00000000"):
            jc.sweep(STUDY, tmp_path / "version", client=client)


def test_a_worker_without_jaxcop(tmp_path, started):
    address = started("-c", SERVER, "jaxcop", "with a worker").stdout.readline().strip()
    with pytest.raises(ValueError, match=r"worker on .* has (no|another) jaxcop"):
        jc.sweep(STUDY, tmp_path, client=address)


def test_a_scheduler_that_has_no_jaxcop_and_is_then_lost(tmp_path, started, unbroken):  # noqa: F811
    scheduler = started("-c", SERVER, "jaxcop")
    address = scheduler.stdout.readline().strip()
    # Only the worker has a second device.
    worker = ["--nthreads", 1, "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
    worker += ["--dashboard-address", "127.0.0.1:0"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    started("-m", "distributed.cli.dask_worker", address, *worker, env=environment)
    flags = ["--out", tmp_path, "--chunk-size", 2, "--scheduler", address, "--device", "cpu:1"]
    command = started("-m", "jaxcop", "sweep", STUDY, *flags, stderr=subprocess.PIPE)
    wait_for_chunks(command, tmp_path)
    scheduler.kill()
    assert command.communicate(timeout=120)[1].splitlines() == [
        STOPPED,
        "Error: the connection to the Dask scheduler was lost",
    ]
    resumed = jc.sweep(STUDY, tmp_path)
    assert_same(resumed, unbroken)
    there, here = resumed.manifest["ran_on"]
    assert (there["devices"], here["devices"]) == (["cpu:1"], ["cpu:0"])
    assert sorted(there["first_models"] + here["first_models"]) == list(range(0, 124, 2))


def wait_for_a_worker_to_start(command, folder):
    def is_worker(child):
        with contextlib.suppress(psutil.NoSuchProcess):
            return "--multiprocessing-fork" in child.cmdline()

    while not any(map(is_worker, psutil.Process(command.pid).children())):
        with pytest.raises(subprocess.TimeoutExpired):
            command.wait(0.02)


@pytest.mark.parametrize("wait", [wait_for_a_worker_to_start, wait_for_chunks])
def test_ctrl_c_with_workers_prints_one_line(tmp_path, started, wait):
    flags = ["--out", tmp_path, "--chunk-size", 1, "--workers", 1]
    command = started(
        "-c",
        AS_IN_A_TERMINAL,
        "sweep",
        STUDY,
        *flags,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    wait(command, tmp_path)
    os.killpg(command.pid, signal.SIGINT)
    assert command.communicate(timeout=120)[1].strip() == STOPPED


def test_ctrl_c_during_a_garbage_collection_is_not_lost(tmp_path, started):
    interrupt_in_a_hook = f"""
        import gc, pathlib, sys, time
        def hook(phase, info):
            if any(pathlib.Path({str(tmp_path)!r}).glob("chunks/0*")):
                gc.callbacks.remove(hook)
                raise KeyboardInterrupt
        gc.callbacks.append(hook)
        # The sweep must outlast both the collection and the repeat of the interrupt.
        sys.addaudithook(lambda event, _: event == "os.rename" and (gc.collect(), time.sleep(0.1)))
    """
    script = textwrap.dedent(interrupt_in_a_hook) + AS_IN_A_TERMINAL
    flags = ["--out", tmp_path, "--chunk-size", 1]
    command = started("-c", script, "sweep", STUDY, *flags, stderr=subprocess.PIPE)
    assert command.communicate(timeout=120)[1].strip() == STOPPED
    assert not (tmp_path / "results.parquet").exists()


def test_ctrl_c_waits_until_the_workers_have_closed(monkeypatch):
    from distributed import SpecCluster

    close = SpecCluster.close

    def interrupted_close(self, *arguments, **options):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        return close(self, *arguments, **options)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), cluster.connect(workers=1) as (client, _):
            started = client.cluster
            monkeypatch.setattr(SpecCluster, "close", interrupted_close)
        assert started.status.name == "closed"
        with pytest.raises(KeyboardInterrupt), local_workers.interrupts_held():
            signal.raise_signal(signal.SIGINT)
            raise RuntimeError("the workers did not start")
    finally:
        signal.signal(signal.SIGINT, usual)


def test_a_cluster_that_never_closes_is_left(monkeypatch):
    monkeypatch.setattr(cluster, "_CLOSING_SECONDS", 0.01)
    released, closed = threading.Event(), threading.Event()
    stuck = contextlib.ExitStack()
    stuck.callback(closed.set)
    stuck.callback(released.wait, 60)
    cluster._close_in_time(stuck)
    assert not closed.is_set()
    released.set()
    assert closed.wait(60)


def test_a_worker_says_nothing_once_it_has_closed(capfd):
    def complain_at_exit():
        import atexit
        import logging

        os.write(2, b"while it works\n")
        atexit.register(logging.getLogger("distributed.worker").error, "a late heartbeat failed")

    with cluster.connect(workers=1) as (client, _):
        client.run(complain_at_exit)
    assert capfd.readouterr().err == "while it works\n"


def test_a_script_without_a_guard_gets_one_message(tmp_path):
    script = tmp_path / "script.py"
    text = f"""
        import jaxcop as jc
        try:
            jc.sweep({str(STUDY)!r}, {str(tmp_path / "out")!r}, workers=2)
        except ValueError as error:
            print(error)
    """
    script.write_text(textwrap.dedent(text))
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    (message,) = (done.stdout + done.stderr).splitlines()
    assert '__name__ == "__main__"' in message


SEEN_ON_IMPORT = """
import os
NAMES = "CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_MEM_FRACTION", "JAXCOP_CACHE"
ON_IMPORT = " ".join(os.environ.get(name, "unset") for name in NAMES)

def seen():
    import sys
    return sys.modules["__main__"].ON_IMPORT

if __name__ == "__main__":
    import jaxcop as jc
    from jaxcop.runtime import cluster, local_workers

    local_workers.chosen_gpus = lambda device: ["4", "6"]
    jc.enable_compile_cache("off")
    before = dict(os.environ)
    with cluster.connect(workers=3, device="gpu") as (client, _):
        print(*sorted(client.run(seen).values()), sep=", ")
        client.restart_workers([0, 1])
        print(*sorted(client.run(seen).values()), sep=", ")
        # Dask sets one variable of its own, for the titles of processes.
        print([name for name, _ in before.items() ^ os.environ.items() if "DASK" not in name])
"""


def test_a_worker_has_its_gpu_before_it_imports_the_script_and_after_a_restart(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SEEN_ON_IMPORT)
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "4,6"}
    output = subprocess.check_output(
        [sys.executable, script], env=environment, text=True, timeout=120
    )
    shares = "4 0.3750 off, 4 0.3750 off, 6 0.7500 off"
    assert output.splitlines() == [shares, shares, "[]"]


def test_workers_share_out_the_gpus(monkeypatch):
    monkeypatch.setattr(local_workers, "chosen_gpus", lambda device: ["4", "6"])
    for count, gpus in (1, ["4,6"]), (2, ["4", "6"]):
        found = local_workers.worker_environments(count, None)
        assert [own["CUDA_VISIBLE_DEVICES"] for own in found] == gpus
    monkeypatch.setenv("XLA_CLIENT_MEM_FRACTION", "0.5")
    assert local_workers.worker_environments(4, "gpu")[0]["XLA_CLIENT_MEM_FRACTION"] == "0.2500"
    assert local_workers.worker_environments(1, "cpu")[0]["JAX_PLATFORMS"] == "cpu"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_dead_sweeps_mark_says_how_to_clear_it(tmp_path, monkeypatch, code):
    def no_flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    marker = tmp_path / "in-use.txt"
    left = []
    jc.sweep(STUDY, tmp_path, progress=lambda done: left.append(marker.read_text()))
    assert not marker.exists()
    marker.write_text(left[0])
    with pytest.raises(ValueError, match=f"process {os.getpid()} on .* delete {marker} and run"):
        jc.sweep(STUDY, tmp_path)
    marker.unlink()
    assert jc.sweep(STUDY, tmp_path).manifest["models"] == 124
