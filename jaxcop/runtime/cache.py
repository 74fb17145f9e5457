"""Keeping compiled kernels on disk.

JAX's own cache needs a function traced and lowered before it can look it up, which takes longer
than a fit. It is also a setting of the whole process. This one is neither.
"""

import atexit
import contextlib
import hashlib
import itertools
import os
import pickle
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxcop.runtime.cache_folder import private_folder, prune, read_private, write_whole
from jaxcop.runtime.devices import first_cpu, x64
from jaxcop.runtime.fingerprints import digest_of
from jaxcop.runtime.read_ahead import Trail
from jaxcop.runtime.sources import sources_unchanged
from jaxcop.runtime.threads import cores

_CHECKSUM_BYTES = 32
_STORES_BETWEEN_PRUNINGS = 50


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
