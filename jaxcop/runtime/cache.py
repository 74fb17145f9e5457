"""Keeping compiled kernels on disk.

JAX's own cache needs a function traced and lowered before it can look it up, which takes longer
than a fit. It is also a setting of the whole process. This one is neither.
"""

import contextlib
import hashlib
import itertools
import os
import pickle
import tempfile
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxcop.runtime.cache_folder import is_private, private_folder, prune
from jaxcop.runtime.fingerprints import digest_of
from jaxcop.runtime.sources import sources_unchanged

_CHECKSUM_BYTES = 32
_STORES_BETWEEN_PRUNINGS = 50

_stores = itertools.count()


def kernel_path(description: object, device: jax.Device) -> Path | None:
    """Where the executable with this description is kept, or None if it is not to be kept."""
    folder = private_folder()
    if folder is None:
        return None
    hardware = device.platform, device.id, device.device_kind, device.client.platform_version
    digest = digest_of((description, hardware))
    return None if digest is None else folder / f"{digest}.kernel"


def load_kernel(path: Path | None, device: jax.Device) -> Compiled | None:
    """The stored executable, or None if it is missing or damaged, or someone else could have written it."""
    if path is None:
        return None
    # Whatever goes wrong here, compiling puts it right.
    with contextlib.suppress(Exception):
        with path.open("rb") as file:
            if not is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            payload = file.read()
        if checksum == hashlib.sha256(payload).digest():
            with contextlib.suppress(OSError):
                # Pruning goes by this time.
                os.utime(path)
            code, inputs, outputs = pickle.loads(payload)
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
    return None


def store_kernel(path: Path | None, compiled: Compiled) -> None:
    """Write an executable whole or not at all. One that cannot be written is no error."""
    if path is None or not sources_unchanged():
        return
    with contextlib.suppress(Exception):
        payload = pickle.dumps(serialize_executable.serialize(compiled))
        # The user may have cleared the cache meanwhile.
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, scratch = tempfile.mkstemp(dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(hashlib.sha256(payload).digest() + payload)
            os.replace(scratch, path)
        finally:
            Path(scratch).unlink(missing_ok=True)
    if next(_stores) % _STORES_BETWEEN_PRUNINGS == 0:
        prune(path.parent)
