"""When kernels are compiled in haste: in about half the time, to run about three times as long.

One model or one small pair spends far longer in the compiler than in its kernels. So the first
small calls of a process are hasty, and all others get optimised kernels.
"""

import contextvars
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# By this many hasty calls, slow kernels have cost about as much time as haste saved.
_MOST_CALLS = 40

# None outside any call that has said how large it is.
_HASTY: contextvars.ContextVar[bool | None] = contextvars.ContextVar("hasty", default=None)
_LOCK = threading.Lock()
_calls = 0.0


def is_hasty() -> bool:
    return bool(_HASTY.get())


@contextmanager
def hasty_if(small: bool, calls: float = 1) -> Iterator[None]:
    """Mark a call, which takes as long as this many small fits. The outermost one decides."""
    global _calls
    hasty = _HASTY.get()
    if hasty is None:
        allowed = os.environ.get("JAXCOP_COMPILE", "").lower() != "full"
        with _LOCK:
            hasty = small and allowed and _calls < _MOST_CALLS
            _calls += calls if hasty else 0
    with _marked(hasty):
        yield


@contextmanager
def unhurried() -> Iterator[None]:
    """Use optimised kernels, even within a hasty call."""
    with _marked(False):
        yield


@contextmanager
def _marked(hasty: bool) -> Iterator[None]:
    token = _HASTY.set(hasty)
    try:
        yield
    finally:
        _HASTY.reset(token)
