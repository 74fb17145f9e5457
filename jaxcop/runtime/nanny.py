"""Dask's starter of a worker process, made to set the worker's environment in time. It needs Dask."""

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from distributed import Nanny, Status

_POLL_SECONDS = 0.01
# A new process copies this one's environment, which all threads share.
_ENVIRONMENT = threading.Lock()


class EarlyNanny(Nanny):
    """Its `env` is in place as the process starts, and as it restarts.

    Dask applies it only after the process has imported the user's script, which may take every GPU.
    """

    async def instantiate(self) -> Status:
        # Dask puts these into our own environment just before it starts the process.
        self.pre_spawn_env.update(self.env)
        async with _borrowing(self.pre_spawn_env):
            starting = asyncio.ensure_future(super().instantiate())
            # The next worker need not wait for this one's imports.
            while not (starting.done() or self.is_alive()):
                await asyncio.sleep(_POLL_SECONDS)
        return await starting


@asynccontextmanager
async def _borrowing(variables: Iterable[str]) -> AsyncIterator[None]:
    """Wait for a turn to change environment variables, and put them back afterwards."""
    while not _ENVIRONMENT.acquire(blocking=False):
        await asyncio.sleep(_POLL_SECONDS)
    before = {name: os.environ.get(name) for name in variables}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        _ENVIRONMENT.release()
