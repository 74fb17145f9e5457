"""Keeping compiled kernels on disk.

JAX's own cache needs a function traced and lowered before it can look it up, which takes longer
than a fit. It is also a setting of the whole process. This one is neither.

Stored kernels are loaded on spare cores, before they are asked for.
Loading the kernels of a small fit takes longer than the fit. A program that runs again usually
needs those of its last run, in the same order. So each process leaves a trail, a file with the
names of its kernels, and the next one follows it until it needs a kernel that is not there.
"""

import atexit
import contextlib
import hashlib
import itertools
import os
import pickle
import re
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxcop.runtime.cache_folder import private_folder, prune, read_private, write_whole
from jaxcop.runtime.devices import first_cpu, x64
from jaxcop.runtime.fingerprints import digest_of
from jaxcop.runtime.sources import sources_unchanged
from jaxcop.runtime.threads import cores

Loaded = TypeVar("Loaded")

# This bounds the time and the memory that go on kernels which nobody then asks for.
_LONGEST_TRAIL = 160
# Only a few kernels are large.
_MOST_THREADS = 3
# Whatever else a damaged trail holds is passed over.
_NAME = re.compile(r"\w+\.kernel")
_CHECKSUM_BYTES = 32
_STORES_BETWEEN_PRUNINGS = 50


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


class Executable(NamedTuple):
    """Compiled code from leaves to leaves, and the pytree that those of its result make up."""

    compiled: Compiled
    structure: PyTreeDef


class _Stored(NamedTuple):
    """An Executable as it is read. Unpickling the structure may import modules, so it comes last."""

    compiled: Compiled
    structure: bytes


_stores = itertools.count()
_TRAILS: dict[Path, Trail[_Stored]] = {}
_TRAILS_LOCK = threading.Lock()


def kernel_path(description: object, device: jax.Device) -> Path | None:
    """Where the executable with this description is kept, or None if it is not to be kept."""
    folder = private_folder()
    if folder is None:
        return None
    hardware = device.platform, device.id, device.device_kind, device.client.platform_version
    digest = digest_of((description, hardware))
    return None if digest is None else folder / f"{digest}.kernel"


def load_kernel(path: Path | None, device: jax.Device) -> Executable | None:
    """The stored executable, or None if it is missing or damaged, or someone else could have written it."""
    if path is None:
        return None
    trail = _trail_for(device)
    stored = (trail and trail.take(path)) or _read(path, device)
    if stored is None:
        return None
    try:
        structure = pickle.loads(stored.structure)
    except Exception:
        # As in `_read`, compiling puts it right.
        return None
    with contextlib.suppress(OSError):
        # Pruning goes by this time.
        os.utime(path)
    if trail:
        trail.add(path)
    return Executable(stored.compiled, structure)


def _read(path: Path, device: jax.Device | None = None) -> _Stored | None:
    """Load an executable onto `device`, which by default is the first CPU."""
    content = read_private(path) or b""
    checksum = content[:_CHECKSUM_BYTES]
    payload = content[_CHECKSUM_BYTES:]
    if checksum != hashlib.sha256(payload).digest():
        return None
    # Whatever goes wrong here, compiling puts it right.
    with contextlib.suppress(Exception), x64():
        device = device or first_cpu()
        (code, inputs, outputs), structure = pickle.loads(payload)
        compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
        return _Stored(compiled, structure)
    return None


def is_self_contained(program: str) -> bool:
    """Whether this StableHLO calls nothing outside itself, so that another process can run its executable.

    JAX loads a library such as LAPACK only as it lowers a call to it. A stored executable skips that
    step, and its call would end the process.
    """
    return "custom_call" not in program


def store_kernel(path: Path, executable: Executable, device: jax.Device) -> None:
    """Write an executable whole or not at all. One that cannot be written is no error."""
    if not sources_unchanged():
        return
    with contextlib.suppress(Exception):
        structure = pickle.dumps(executable.structure)
        payload = pickle.dumps((serialize_executable.serialize(executable.compiled), structure))
        write_whole(path, hashlib.sha256(payload).digest() + payload)
        if trail := _trail_for(device):
            trail.add(path)
    if next(_stores) % _STORES_BETWEEN_PRUNINGS == 0:
        prune(path.parent)


def read_ahead(program: str) -> Trail[_Stored] | None:
    """Start to load the kernels that the last run of `program` used, unless that has begun."""
    folder = private_folder()
    if folder is None or cores() == 1:
        return None
    with _TRAILS_LOCK:
        if folder not in _TRAILS:
            _TRAILS[folder] = Trail(folder / f"{digest_of(program)}.trail", _read)
            atexit.register(_TRAILS[folder].drop_unused)
        return _TRAILS[folder]


def _trail_for(device: jax.Device) -> Trail[_Stored] | None:
    """Only the first CPU has a trail, so that nothing is put on a device that was not asked for."""
    if device.platform != "cpu" or device != first_cpu():
        return None
    # Each script has a trail of its own. All notebooks have one launcher, and so share one.
    return read_ahead(sys.argv[0] if sys.argv else "")
