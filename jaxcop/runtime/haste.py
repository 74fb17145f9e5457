"""When kernels are compiled in haste: in about half the time, to run two to five times as long.

One model or one small pair spends far longer in the compiler than in its kernels. The two kinds of
kernel round differently, so which a call gets depends on that call alone.
"""

import contextvars
import os
from collections.abc import Iterator
from contextlib import contextmanager

_SMALL_PROBLEMS = 16
_SMALL_ROWS = 10_000

# None outside any call that has said how large it is.
_HASTY: contextvars.ContextVar[bool | None] = contextvars.ContextVar("hasty", default=None)


def is_hasty() -> bool:
    return bool(_HASTY.get())


def is_small(problems: int = 1, rows: int = 0, costly: bool = False) -> bool:
    """Whether a call is so short that its kernels had best be hasty. It is `costly` if a family of it is."""
    return not costly and problems <= _SMALL_PROBLEMS and rows <= _SMALL_ROWS


@contextmanager
def hasty_if(small: bool) -> Iterator[None]:
    """Mark a call. The outermost one decides."""
    hasty = _HASTY.get()
    if hasty is None:
        hasty = small and os.environ.get("JAXCOP_COMPILE", "").lower() != "full"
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
