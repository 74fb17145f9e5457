"""Keeping compiled kernels on disk."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jaxlib
import optax
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

# The folders whose code can end up in a kernel.
_KERNEL_SOURCES = (
    "numerics",
    "runtime",
    "families",
    "laws",
    "engine",
    "kl",
    "fitting",
    "nonparametric",
    "vines",
)
_CHECKSUM_BYTES = 32

_folder: Path | None = None


def enable_compile_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled kernels between runs, jaxcop's own and, by its persistent cache, JAX's.

    The folder is `folder`, else $JAXCOP_CACHE, else the user's cache folder; JAXCOP_CACHE=off
    turns it off. Returns the folder, or None if there is none to use. A damaged or read-only
    cache only costs the time to compile.
    """
    global _folder
    chosen = folder or os.environ.get("JAXCOP_CACHE") or platformdirs.user_cache_path("jaxcop")
    if chosen == "off":
        return None
    path = Path(chosen).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _folder = path
    return path


def cache_folder() -> Path | None:
    return _folder


@functools.cache
def _fingerprint() -> str:
    """A hash of all that an executable depends on besides its arguments: code, libraries, processor."""
    processor = Path("/proc/cpuinfo")
    lines = processor.read_text().splitlines() if processor.exists() else [platform.node()]
    features = sorted({line for line in lines if line.startswith(("flags", "Features"))})
    package = Path(__file__).parents[1]
    sources = [
        path.read_bytes()
        for folder in _KERNEL_SOURCES
        for path in sorted((package / folder).rglob("*.py"))
    ]
    versions = sys.version, jax.__version__, jaxlib.__version__, optax.__version__
    described = features or lines[:1], sources, versions, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr(described).encode()).hexdigest()


def kernel_path(name: str, device: jax.Device) -> Path | None:
    """Where the CPU executable with this name is kept, or None if it is not to be kept.

    JAX's own cache, which serves other devices, needs a kernel traced and lowered before it can
    look it up. That takes longer than a fit.
    """
    # A name that holds an address, such as that of a user's family, means nothing in another process.
    if _folder is None or device.platform != "cpu" or " at 0x" in name:
        return None
    digest = hashlib.sha256(f"{_fingerprint()} {name}".encode()).hexdigest()
    return _folder / f"{digest[:32]}.kernel"


def load_kernel(path: Path, device: jax.Device) -> Compiled | None:
    """The stored executable, or None if it is missing or damaged."""
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        content = path.read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        payload = content[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(payload).digest():
            code, inputs, outputs = pickle.loads(payload)
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
    return None


def store_kernel(path: Path, compiled: Compiled) -> None:
    """Write an executable whole or not at all. A folder that cannot be written is no error."""
    payload = pickle.dumps(serialize_executable.serialize(compiled))
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        written = Path(scratch, "kernel")
        written.write_bytes(hashlib.sha256(payload).digest() + payload)
        written.replace(path)
