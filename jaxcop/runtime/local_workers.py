"""Worker processes on this machine, and how they share its GPUs."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from multiprocessing import resource_tracker

import jax

from jaxcop.runtime.cache_folder import cache_setting
from jaxcop.runtime.devices import compute_on, devices

# The share of a GPU's memory that JAX reserves, and the variables that change it, newest first.
_USUAL_SHARE = 0.75
_SHARE_VARIABLES = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")


def worker_environments(count: int, device: str | None) -> list[dict[str, str]]:
    """The environment variables of each of `count` workers, which are to compute on `device`."""
    common = {"JAXCOP_CACHE": cache_setting()}
    if (device or "").lower().startswith("cpu"):
        return [common | {"JAX_PLATFORMS": "cpu"}] * count
    gpus = chosen_gpus(device)
    return [common | (_share_of(gpus, worker, count) if gpus else {}) for worker in range(count)]


def chosen_gpus(device: str | None) -> list[str]:
    """The GPUs that a name chooses, as CUDA_VISIBLE_DEVICES would list them."""
    with compute_on(device):
        chosen = devices()
    if chosen[0].platform != "gpu":
        return []
    present = jax.local_devices(backend="gpu")
    # A batch system hands a job some of a machine's GPUs in this way.
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = listed.split(",") if listed else [str(number) for number in range(len(present))]
    return [names[present.index(own)].strip() for own in chosen]


def _share_of(gpus: Sequence[str], worker: int, count: int) -> dict[str, str]:
    """GPUs of a worker's own if there are enough, and otherwise a share of one's memory."""
    if count <= len(gpus):
        return {"CUDA_VISIBLE_DEVICES": ",".join(gpus[worker::count])}
    place = worker % len(gpus)
    sharing = len(range(place, count, len(gpus)))
    # JAX refuses to have both set.
    variable = next((name for name in _SHARE_VARIABLES if name in os.environ), _SHARE_VARIABLES[-1])
    share = float(os.environ.get(variable, _USUAL_SHARE)) / sharing
    return {"CUDA_VISIBLE_DEVICES": gpus[place], variable: f"{share:.4f}"}


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Hold back Ctrl-C until the end of the block. Only the main thread ever hears it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard = threading.Event()
    handler = signal.signal(signal.SIGINT, lambda *_: heard.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL if handler is None else handler)
        if heard.is_set():
            signal.raise_signal(signal.SIGINT)


@contextmanager
def children_deaf_to_interrupts() -> Iterator[None]:
    """Processes that start within the block never get Ctrl-C, except on Windows.

    A terminal sends it to all of them, and each would print a traceback. Their parent stops them.
    """
    if sys.platform == "win32":
        yield
        return
    # Starting this helper of multiprocessing unblocks the signal, so it must come first.
    resource_tracker.ensure_running()
    # New threads and processes inherit the mask.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def exit_if_rerun_by_worker() -> None:
    """End a new worker quietly if, in importing the user's script, it has come to start workers too.

    The script then has no `__main__` guard, which the process that ran it first will report.
    """
    # multiprocessing sets this while a new process imports the main module.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        sys.exit(1)
