"""Device buffers that are kept between calls, to be lent again."""

import itertools
import threading
from collections import defaultdict
from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

import jax

from jaxcop.runtime.devices import current_device

Buffers = TypeVar("Buffers")


class _Spare(NamedTuple, Generic[Buffers]):
    buffers: Buffers
    thread: int  # that gave them back


class Spares(Generic[Buffers]):
    """Pytrees of arrays, by device and by a key that stands for their shapes.

    They may come back while kernels are still to write them. Another thread that took them then
    would wait for those kernels, and leave its core idle.
    """

    def __init__(self) -> None:
        self._kept: defaultdict[Hashable, list[_Spare[Buffers]]] = defaultdict(list)
        self._lock = threading.Lock()

    def take(self, key: Hashable) -> Buffers | None:
        """The latest that this thread gave back, or else any that no kernel is using, or None."""
        thread = threading.get_ident()
        with self._lock:
            kept = self._kept[current_device(), key]
            places = range(len(kept) - 1, -1, -1)
            own = (place for place in places if kept[place].thread == thread)
            idle = (place for place in places if _is_ready(kept[place].buffers))
            place = next(itertools.chain(own, idle), None)
            return None if place is None else kept.pop(place).buffers

    def give_back(self, key: Hashable, buffers: Buffers) -> None:
        with self._lock:
            self._kept[current_device(), key].append(_Spare(buffers, threading.get_ident()))


def _is_ready(buffers: object) -> bool:
    return all(array.is_ready() for array in jax.tree.leaves(buffers))
