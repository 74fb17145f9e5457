"""Run independent tasks, in this process or on a dask.distributed cluster."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from jaxcop.runtime.cache_folder import cache_setting, enable_compile_cache
from jaxcop.runtime.devices import Settings, compute_on, in_float64, settings

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECTION_TIMEOUT_SECONDS = 15
# One task runs while the next waits, so that no worker is idle while a result travels back.
_TASKS_PER_THREAD = 2


class Finished(NamedTuple, Generic[Result]):
    """The result of a task, with the position of its item among the items."""

    position: int
    result: Result


@contextmanager
def connect(
    scheduler: Client | str | None = None, workers: int | None = None
) -> Iterator[Client | None]:
    """Provide a Dask client for the length of a `with` block, or None if no cluster is asked for.

    `scheduler` is the address of a running scheduler, or a client that the caller already has.
    `workers` instead starts that many worker processes on this machine. Whatever is opened here is
    closed on leaving; the caller's own client stays open.
    """
    if scheduler is not None and workers is not None:
        raise ValueError("give a scheduler or a number of workers, not both")
    if workers is not None:
        with _local_workers(workers) as client:
            yield client
    elif isinstance(scheduler, str):
        with _client_at(scheduler) as client:
            yield client
    else:
        yield scheduler


def as_finished(
    function: Callable[[Item], Result], items: Iterable[Item], client: Client | None
) -> Iterator[Finished[Result]]:
    """Apply `function` to each item, and yield the results in the order in which they finish.

    With no `client` the items run here, one after another. On a cluster they run with the caller's
    choice of device and precision. Only a few are submitted at a time, so memory stays flat however
    many there are.
    """
    if client is None:
        for position, item in enumerate(items):
            yield Finished(position, function(item))
        return

    waiting = enumerate(items)
    running = _import_distributed().as_completed(loop=client.loop)

    def submit_more() -> None:
        # Workers may join or leave, so their threads are counted each time.
        threads = max(sum(client.nthreads().values()), 1)
        room = max(_TASKS_PER_THREAD * threads - running.count(), 0)
        for position, item in itertools.islice(waiting, room):
            task = client.submit(_run_on_worker, function, settings(), position, item, pure=False)
            running.add(task)

    submit_more()
    for future in running:
        yield future.result()
        submit_more()


def _run_on_worker(
    function: Callable[[Item], Result], chosen: Settings, position: int, item: Item
) -> Finished[Result]:
    """Run one task under the submitter's settings, which a worker does not inherit."""
    with compute_on(*chosen):
        return Finished(position, in_float64(function)(item))


def _import_distributed() -> ModuleType:
    """Import Dask only when a cluster is asked for, because it is an optional dependency."""
    try:
        import distributed
    except ImportError:
        raise ValueError('a cluster needs the extra "jaxcop[dask]"') from None
    return distributed


@contextmanager
def _local_workers(count: int) -> Iterator[Client]:
    """Start worker processes that listen on loopback only, and share this one's compile cache."""
    cluster = _import_distributed().LocalCluster(
        n_workers=count, host="127.0.0.1", dashboard_address=None, threads_per_worker=1
    )
    with cluster, cluster.get_client() as client:
        client.run(enable_compile_cache, cache_setting())
        yield client


def _client_at(address: str) -> Client:
    try:
        return _import_distributed().Client(address, timeout=_CONNECTION_TIMEOUT_SECONDS)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from None
