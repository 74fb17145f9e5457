"""Threads, which keep every core and every device busy.

XLA runs a kernel on blocks of cache size on one core, without the GIL. The calls of one thread run
in order, and those of different threads side by side.
"""

import contextvars
import functools
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np

from jaxcop.runtime.devices import (
    compute_on,
    device_name,
    devices,
    in_float64,
    settings,
    wide_blocks,
)

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds the buffers of a chunk, and the GIL leaves little to gain from more.
_MOST_THREADS = 16
# The cores that the current thread may fill; None outside any map.
_ALLOWANCE: contextvars.ContextVar[int | None] = contextvars.ContextVar("cores", default=None)
# XLA lets a CPU device have this many calls in flight, from all threads together.
_CALLS_IN_FLIGHT = 32
# One for each pool that the current thread works in. It is set once nobody waits for that pool.
_ABANDONED: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "abandoned", default=()
)


class _Pace(threading.local):
    """How many calls a thread may send before it waits, or 0 for any number; and how many it has."""

    limit = 0
    sent = 0


_PACE = _Pace()


def paced(result: Result) -> Result:
    """Return a kernel's result, after waiting for it if this thread has used up its share of calls.

    A thread with slow kernels would otherwise take every place in flight, and idle the other cores.
    """
    if _PACE.limit:
        _PACE.sent += 1
        if _PACE.sent == _PACE.limit:
            _PACE.sent = 0
            jax.tree.leaves(result)[-1].block_until_ready()
    return result


def stop_if_abandoned() -> None:
    """End the task of a thread whose caller has been interrupted, or has failed."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise CancelledError


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Threads that an error or Ctrl-C does not wait for. They stop at their next kernel."""
    abandoned = threading.Event()
    events = (*_ABANDONED.get(), abandoned)
    pool = ThreadPoolExecutor(threads, initializer=_ABANDONED.set, initargs=(events,))
    try:
        yield pool
    except BaseException:
        abandoned.set()
        raise
    finally:
        pool.shutdown(wait=not abandoned.is_set(), cancel_futures=True)


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _allowance() -> int:
    return _ALLOWANCE.get() or min(cores(), _MOST_THREADS)


def _map_on(
    names: list[str | None], function: Callable[[Item], Result], items: list[Item]
) -> list[Result]:
    """Map with a thread for each of the device names."""
    if len(names) < 2:
        return [function(item) for item in items]
    precision = settings().precision
    context = contextvars.copy_context()
    allowance = -(-_allowance() // len(names))
    limit = (
        max(1, _CALLS_IN_FLIGHT * allowance // min(cores(), _MOST_THREADS))
        if devices()[0].platform == "cpu"
        else 0
    )
    free: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    for name in names:
        free.put(name)

    def work(item: Item) -> Result:
        _ALLOWANCE.set(allowance)
        _PACE.limit = limit
        name = free.get()
        try:
            with compute_on(name, precision):
                return in_float64(function)(item)
        finally:
            free.put(name)

    with _pool(len(names)) as pool:
        return list(
            pool.map(lambda item: _run_in(context.copy(), functools.partial(work, item)), items)
        )


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map in float64 on a thread for each core. A map inside a map shares out the same cores."""
    listed = list(items)
    return _map_on([settings().device] * min(len(listed), _allowance()), function, listed)


def has_spare_cores() -> bool:
    """Whether more threads could keep the current device busier."""
    return _allowance() > 1 and not wide_blocks()


def map_on_device(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over work that only sends kernels to the current device, on threads if cores are spare."""
    listed = list(items)
    if len(listed) < 2 or not has_spare_cores():
        return [function(item) for item in listed]
    # A thread takes its next item only when its kernels are done, which balances the load.
    return parallel_map(lambda item: jax.block_until_ready(function(item)), listed)


def map_chunks(function: Callable[[Item], Result], chunks: Iterable[Item]) -> list[Result]:
    """`parallel_map` for work that shares no device arrays, which is dealt out over the devices."""
    listed = list(chunks)
    names = itertools.cycle(map(device_name, devices()))
    threads = min(len(listed), max(_allowance(), len(devices())))
    return _map_on(list(itertools.islice(names, threads)), function, listed)


def _run_in(context: contextvars.Context, task: Callable[[], Result]) -> Result:
    """Run a task under the caller's settings, yet so that it stops when this thread's pool does."""
    context.run(_ABANDONED.set, _ABANDONED.get())
    return context.run(task)


@contextmanager
def in_background(tasks: Sequence[Callable[[], None]]) -> Iterator[None]:
    """Run tasks on other threads during the body, under the same settings.

    They must only do early what the body would do itself, so that their errors can be left to it.
    """
    # One more than the cores, since a task that is tracing, or waits its turn to, leaves them idle.
    with _pool(min(cores() + 1, _MOST_THREADS)) as pool:
        for task in tasks:
            pool.submit(_run_in, contextvars.copy_context(), in_float64(task))
        yield


def even_chunks(count: int, largest: int, smallest: int = 1) -> list[slice]:
    """Slices of about equal size, in a number that keeps every core or GPU busy to the end.

    None is longer than `largest`, and none is cut below `smallest` for the sake of balance.
    """
    workers = len(devices()) if wide_blocks() else max(_allowance(), len(devices()))
    needed = -(-count // largest)
    balanced = -(-needed // workers) * workers
    parts = max(needed, min(balanced, count // smallest))
    edges = np.linspace(0, count, parts + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]
