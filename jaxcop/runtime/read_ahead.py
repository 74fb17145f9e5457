"""Load stored kernels on spare cores, before they are asked for.

Loading the kernels of a small fit takes longer than the fit. A program that runs again usually
needs those of its last run, in the same order. So each process leaves a trail, a file with the
names of its kernels, and the next one follows it until it needs a kernel that is not there.
"""

import contextlib
import re
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Generic, TypeVar

from jaxcop.runtime.cache_folder import read_private, write_whole
from jaxcop.runtime.threads import cores

Loaded = TypeVar("Loaded")

# This bounds the time and the memory that go on kernels which nobody then asks for.
_LONGEST_TRAIL = 160
# Only a few kernels are large.
_MOST_THREADS = 3
# Whatever else a damaged trail holds is passed over.
_NAME = re.compile(r"\w+\.kernel")


class Trail(Generic[Loaded]):
    """Follows the trail in `file` with `load`, and leaves a new one there."""

    def __init__(self, file: Path, load: Callable[[Path], Loaded | None]) -> None:
        self._file = file
        self._load = load
        self._lock = threading.Lock()
        self._used: list[str] = []
        text = (read_private(file) or b"").decode("ascii", "replace")
        names = _NAME.findall(text)[:_LONGEST_TRAIL]
        self._expected = set(names)
        self._following = True
        self._coming: dict[str, Future[Loaded | None]] = {name: Future() for name in names}
        waiting = deque(self._coming.items())
        # The program meanwhile imports and computes, on a core of its own if there are several.
        spare_cores = max(cores() - 1, 1)
        for _ in range(min(spare_cores, _MOST_THREADS, len(waiting))):
            threading.Thread(target=self._follow, args=(waiting,)).start()

    def _follow(self, waiting: deque[tuple[str, Future[Loaded | None]]]) -> None:
        # A daemon thread could be killed inside XLA as Python exits. This one is waited for, so it stops itself.
        while threading.main_thread().is_alive():
            try:
                name, future = waiting.popleft()
            except IndexError:
                return
            if future.set_running_or_notify_cancel():
                loaded = None
                # Whoever needs this kernel then loads it, and meets the error if it comes again.
                with contextlib.suppress(Exception):
                    loaded = self._load(self._file.with_name(name))
                future.set_result(loaded)

    def take(self, path: Path) -> Loaded | None:
        """What was loaded from `path` ahead of time. If that has not begun, it is left to the caller."""
        with self._lock:
            future = self._coming.pop(path.name, None)
        return None if future is None or future.cancel() else future.result()

    def add(self, path: Path) -> None:
        """Add a kernel to the new trail. If the old trail lacks it, stop following the old trail."""
        with self._lock:
            if self._following and path.name not in self._expected:
                self._following = False
                for future in self._coming.values():
                    future.cancel()
            if path.name in self._used or len(self._used) == _LONGEST_TRAIL:
                return
            self._used.append(path.name)
            # A trail that differs from the old one is saved at once, since a notebook may be killed.
            if not self._following:
                self._write()

    def drop_unused(self) -> None:
        """If the process used only some of the old trail's kernels, save a trail of just those."""
        if self._following and 0 < len(self._used) < len(self._expected):
            self._write()

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            write_whole(self._file, "\n".join(self._used).encode())
