"""Independent tasks, here or on a dask.distributed cluster."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxcop.runtime.cache import cache_folder, enable_compile_cache
from jaxcop.runtime.devices import Settings, compute_on, in_float64, settings


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise ValueError('a cluster needs the extra "jaxcop[dask]"') from None
    return distributed


@contextmanager
def connect(scheduler: Any = None, workers: int | None = None) -> Iterator[Any]:
    """A Client for an address or for new workers on loopback; a Client or None passes through."""
    if scheduler is not None and workers is not None:
        raise ValueError("give a scheduler or a number of workers, not both")
    if workers is not None:
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            _distributed().LocalCluster(n_workers=workers, **options) as cluster,
            cluster.get_client() as client,
        ):
            client.run(enable_compile_cache, cache_folder() or "off")
            yield client
    elif isinstance(scheduler, str):
        try:
            client = _distributed().Client(scheduler, timeout=15)
        except OSError as error:
            raise ValueError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        with client:
            yield client
    else:
        yield scheduler


def _remotely(function: Callable[[Any], Any], chosen: Settings, index: int, item: Any) -> Any:
    with compute_on(*chosen):
        return index, in_float64(function)(item)


def as_finished(
    function: Callable[[Any], Any], items: Iterable[Any], client: Any
) -> Iterator[tuple[int, Any]]:
    """(position, function(item)) as tasks end. Few are in flight, so memory stays flat."""
    if client is None:
        yield from enumerate(map(function, items))
        return
    waiting, running = enumerate(items), _distributed().as_completed(loop=client.loop)

    def top_up() -> None:
        room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
        for index, item in itertools.islice(waiting, max(room, 0)):
            running.add(client.submit(_remotely, function, settings(), index, item, pure=False))

    top_up()
    for future in running:
        yield future.result()
        top_up()
