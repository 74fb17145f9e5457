"""Prepare the process for a command, at the least cost in start-up time."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

from jaxcop.runtime.xla_flags import NO_UNROLLING


@contextmanager
def loading_libraries(command: str) -> Iterator[None]:
    """Surround the first import of JAX and Matplotlib, which read their settings as they load."""
    os.environ["MPLBACKEND"] = "Agg"
    os.environ.setdefault("XLA_FLAGS", NO_UNROLLING)
    # Imports make many objects and no garbage. Looking for it would take a tenth of a short run.
    gc.disable()
    try:
        from jaxcop.runtime.cache import read_ahead

        # The kernels then load while pandas does.
        read_ahead(command)
        yield
    finally:
        gc.freeze()
        gc.enable()


def leave_gpu_memory() -> None:
    """Keep JAX from reserving most of a GPU for this process, when its workers are to use it."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@contextmanager
def computing(device: str | None, precision: str = "float64") -> Iterator[None]:
    """Compute on the given device and in the given precision."""
    # Imported here so that --help does not wait for JAX.
    from jaxcop.runtime.devices import compute_on

    with compute_on(device, precision):
        yield
