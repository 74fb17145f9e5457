"""Run independent tasks, in this process or on a dask.distributed cluster."""

from __future__ import annotations

import itertools
import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, NoReturn, TypeVar

from jaxcop.runtime import worker_hooks
from jaxcop.runtime.devices import Settings, settings
from jaxcop.runtime.local_workers import (
    children_deaf_to_interrupts,
    interrupts_held,
    worker_environments,
)
from jaxcop.runtime.remote import Finished, Task, task_runner

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECTION_TIMEOUT_SECONDS = 15
_CLOSING_SECONDS = 15
# One task runs while the next waits, so that no worker is idle while a result travels back.
_TASKS_PER_THREAD = 2
_SILENT = logging.CRITICAL + 1
_UNGUARDED = (
    "the workers ended as they started. Each worker imports your script, "
    'so the script must be a file, with the call under `if __name__ == "__main__":`'
)


class Computers(NamedTuple):
    """What runs tasks, and under which settings."""

    client: Client | None  # None for this process
    settings: Settings


@contextmanager
def connect(
    scheduler: Client | str | None = None, workers: int | None = None, device: str | None = None
) -> Iterator[Computers]:
    """Provide a Dask client for the length of a `with` block, if a cluster is asked for.

    `scheduler` is the address of a running scheduler, or a client that the caller already has.
    `workers` instead starts that many worker processes on this machine. Whatever is opened here is
    closed on leaving; the caller's own client stays open. `device` takes the place of the current
    choice, and is looked for only where the tasks run.
    """
    if scheduler is not None and workers is not None:
        raise ValueError("give a scheduler or a number of workers, not both")
    chosen = settings()._replace(device=device or settings().device)
    if workers is not None:
        environments = worker_environments(workers, chosen.device)
        if "CUDA_VISIBLE_DEVICES" in environments[0]:
            # A worker sees only its own, and numbers them anew.
            chosen = chosen._replace(device="gpu")
        with _without_dask_logs(), _local_workers(environments) as client:
            yield Computers(client, chosen)
    elif isinstance(scheduler, str):
        with _without_dask_logs(), _client_at(scheduler) as client:
            yield Computers(client, chosen)
    else:
        yield Computers(scheduler, chosen)


def as_finished(
    function: Callable[[Item], Result], items: Iterable[Item], computers: Computers
) -> Iterator[Finished[Result]]:
    """Apply `function` to each item, and yield the results in the order in which they finish.

    With no client the items run here, one after another. On a cluster only a few are submitted at
    a time, so memory stays flat however many there are.
    """
    tasks = (Task(function, *numbered, computers.settings) for numbered in enumerate(items))
    if computers.client is None:
        return (task.run() for task in tasks)
    return _on_cluster(tasks, computers.client)


def _on_cluster(tasks: Iterator[Task[Item, Result]], client: Client) -> Iterator[Finished[Result]]:
    distributed = _import_distributed()
    run_task = task_runner()
    running = distributed.as_completed(loop=client.loop)

    def submit_more() -> None:
        # Workers may join or leave, so their threads are counted each time.
        threads = max(sum(client.nthreads().values()), 1)
        room = max(_TASKS_PER_THREAD * threads - running.count(), 0)
        for task in itertools.islice(tasks, room):
            running.add(client.submit(run_task, task.packed(), pure=False))

    with _losing(client):
        submit_more()
    for future in running:
        if future.status == "error":
            _raise_error_of(future)
        with _losing(client):
            outcome = future.result()
        if isinstance(outcome, ValueError):
            # A worker returns the user's mistakes, which spares them Dask's logs and traceback.
            raise outcome
        yield outcome
        with _losing(client):
            submit_more()


def _raise_error_of(future: Future) -> NoReturn:
    error = future.exception()
    if isinstance(error, _import_distributed().KilledWorker):
        raise ConnectionError(
            "workers died again and again on the same chunk, most likely for want of memory. "
            "Give each more, or start fewer"
        )
    raise error.with_traceback(future.traceback())


@contextmanager
def _losing(client: Client) -> Iterator[None]:
    """Surround talk with the scheduler. Dask has many errors for its loss, and they become one."""
    try:
        yield
    except Exception as error:
        if isinstance(error, CancelledError | OSError) or client.status != "running":
            raise ConnectionError("the connection to the Dask scheduler was lost") from None
        raise


def _import_distributed() -> ModuleType:
    """Import Dask only when a cluster is asked for, because it is an optional dependency."""
    try:
        import distributed
    except ImportError:
        raise ValueError('a cluster needs the extra "jaxcop[dask]"') from None
    return distributed


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs each failure several times over, with tracebacks. Ours are raised once instead."""
    # It sets up its loggers as it is imported.
    _import_distributed()
    loggers = [
        logging.getLogger(name)
        for name in ("distributed", "distributed.client", "distributed.gc", "tornado.application")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(_SILENT)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _local_workers(environments: list[dict[str, str]]) -> Iterator[Client]:
    """Start a worker process in each environment. All listen on loopback only."""
    distributed = _import_distributed()
    from jaxcop.runtime.nanny import EarlyNanny

    private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = private | {
        "nthreads": 1,
        # Each worker may fill the machine's memory, as one process would.
        "memory_limit": 0,
        "silence_logs": _SILENT,
        "preload": [worker_hooks.__name__],
    }
    workers = {
        number: {"cls": EarlyNanny, "options": options | {"env": environment}}
        for number, environment in enumerate(environments)
    }
    scheduler = {"cls": distributed.Scheduler, "options": private | {"port": 0}}
    with ExitStack() as stack:
        try:
            with interrupts_held(), children_deaf_to_interrupts():
                cluster = stack.enter_context(distributed.SpecCluster(workers, scheduler))
            client = cluster.get_client()
            stack.callback(client.close)
        except (RuntimeError, AssertionError) as error:
            raise ValueError(f"{_UNGUARDED} ({error})") from None
        if not client.nthreads():
            raise ValueError(_UNGUARDED)
        try:
            yield client
        finally:
            _close_in_time(stack.pop_all())


def _close_in_time(opened: ExitStack) -> None:
    """Wait for a cluster to close, through any Ctrl-C, but not for ever.

    Closing that is cut short goes on as Python exits, slowly and with Dask's logs. But Dask itself
    sets no limit on the wait. Any workers that are left end with this process.
    """
    closing = threading.Thread(target=opened.close, daemon=True)
    with interrupts_held():
        closing.start()
        closing.join(_CLOSING_SECONDS)


def _client_at(address: str) -> Client:
    try:
        return _import_distributed().Client(address, timeout=_CONNECTION_TIMEOUT_SECONDS)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from None
