"""Tell the user how far a long call has come, and when it is waiting for the compiler."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# What `progress=` takes: True for a bar, or a function that is called with the number done.
Progress: TypeAlias = bool | Callable[[int], None] | None

_LOCK = threading.RLock()
# Each open bar is told whether any thread is compiling.
_WATCHERS: list[Callable[[bool], None]] = []
_COMPILING: set[object] = set()


@contextmanager
def compiling() -> Iterator[None]:
    """Mark a stretch in which this thread compiles."""
    stretch = object()

    def announce(change: Callable[[object], None]) -> None:
        with _LOCK:
            change(stretch)
            for watcher in _WATCHERS:
                watcher(bool(_COMPILING))

    announce(_COMPILING.add)
    try:
        yield
    finally:
        announce(_COMPILING.discard)


class Tally:
    """Counts finished work, from any thread."""

    def __init__(self, report: Callable[[int], None], done: int) -> None:
        self._report = report
        self._done = done

    def add(self, count: int) -> None:
        with _LOCK:
            self._done += count
            self._report(self._done)

    def raise_to(self, count: int) -> None:
        """For work that goes over the same ground again."""
        with _LOCK:
            if count > self._done:
                self.add(count - self._done)

    def counting(
        self, work: Callable[[Item], Result], size: Callable[[Item], int]
    ) -> Callable[[Item], Result]:
        """Return `work`, made to add the size of each item that it finishes."""

        def counted(item: Item) -> Result:
            result = work(item)
            self.add(size(item))
            return result

        return counted


def untold() -> Tally:
    """A tally that nobody watches."""
    return Tally(lambda done: None, 0)


@contextmanager
def tally(progress: Progress, total: int, unit: str, begun: int = 0) -> Iterator[Tally]:
    """Report work of `total` units, of which `begun` were done earlier, as `progress` asks."""
    if callable(progress):
        progress(begun)
        yield Tally(progress, begun)
    elif progress:
        with _bar(total, unit, begun) as report:
            yield Tally(report, begun)
    else:
        yield untold()


@contextmanager
def _bar(total: int, unit: str, begun: int) -> Iterator[Callable[[int], None]]:
    # Imported here to keep start-up quick. The plain bar needs no widgets in a notebook.
    from tqdm import tqdm

    with tqdm(total=total, initial=begun, unit=f" {unit}", mininterval=0, miniters=1) as bar:

        def watch(busy: bool) -> None:
            note = "compiling" if busy else ""
            if note != (bar.postfix or ""):
                bar.set_postfix_str(note)

        with _LOCK:
            _WATCHERS.append(watch)
        try:
            yield lambda done: bar.update(done - bar.n)
        finally:
            with _LOCK:
                _WATCHERS.remove(watch)
                watch(False)
