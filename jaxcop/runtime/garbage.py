"""A pause in Python's search for cycles of garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """For work that makes many objects and keeps them, as imports, tracing and columns of lists do.

    The collector would go through them again and again, which takes a fifth of the time. Where
    threads overlap, the first to come decides when the pause ends.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
