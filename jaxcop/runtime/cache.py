"""Compiled kernels, and keeping them on disk."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import optax
import platformdirs
from jax.experimental import serialize_executable

from jaxcop.runtime.fusion import BLOCK_OPTIONS, fused_jit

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
    """Of all that an executable depends on besides its arguments: code, libraries and processor."""
    processor = Path("/proc/cpuinfo")
    lines = processor.read_text().splitlines() if processor.exists() else [platform.node()]
    features = (
        sorted({line for line in lines if line.startswith(("flags", "Features"))}) or lines[:1]
    )
    package = Path(__file__).parents[1]
    layers = ("numerics", "runtime", "families", "laws", "engine", "kl", "fitting", "nonparametric")
    sources = [
        path.read_bytes() for layer in layers for path in sorted((package / layer).glob("*.py"))
    ]
    versions = sys.version, jax.__version__, jaxlib.__version__, optax.__version__
    return hashlib.sha256(
        repr((features, sources, versions, os.environ.get("XLA_FLAGS"))).encode()
    ).hexdigest()


class BlockKernel:
    """`function(*static, *arrays)`, compiled for blocks of cache size; with `fuse`, by `fused_jit`.

    With the cache on, a CPU executable is stored under the name of the kernel. JAX's own cache
    needs the kernel traced and lowered first, which takes longer than a fit.
    """

    def __init__(self, function: Callable[..., Any], *static: Any, fuse: bool = False) -> None:
        self.function = functools.partial(function, *static)
        self._fuse = fuse
        self._jitted = functools.cache(lambda platform: self._jit(self.function, platform))
        self._name = repr((function.__qualname__, static))
        self._loaded: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def _jit(self, function: Any, platform: str) -> Any:
        if platform != "cpu":
            return jax.jit(function)
        return (
            fused_jit(function) if self._fuse else jax.jit(function, compiler_options=BLOCK_OPTIONS)
        )

    def __call__(self, *arrays: Any) -> Any:
        device = jax.default_device.value
        # A name that holds an address, such as that of a user's family, means nothing in another process.
        if _folder is None or device is None or device.platform != "cpu" or " at 0x" in self._name:
            return self._jitted(device.platform if device else jax.default_backend())(*arrays)
        key = device, *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arrays))
        with self._lock:
            if key not in self._loaded:
                digest = hashlib.sha256(
                    repr((_fingerprint(), self._name, key)).encode()
                ).hexdigest()
                self._loaded[key] = self._load(_folder / f"{digest[:32]}.kernel", device, arrays)
        return self._loaded[key](*arrays)

    def _load(self, path: Path, device: Any, arrays: Any) -> Any:
        with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
            content = path.read_bytes()
            if content[:32] == hashlib.sha256(content[32:]).digest():
                code, inputs, outputs = pickle.loads(content[32:])
                return serialize_executable.deserialize_and_load(
                    code, inputs, outputs, backend=device.client, execution_devices=[device]
                )
        # An executable that comes from JAX's cache cannot be stored again; a new name avoids a hit.
        renamed: Any = functools.partial(self.function)
        renamed.__name__ = f"kernel_{uuid.uuid4().hex}"
        compiled = self._jit(renamed, "cpu").lower(*arrays).compile()
        content = pickle.dumps(serialize_executable.serialize(compiled))
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, "kernel").write_bytes(hashlib.sha256(content).digest() + content)
            Path(scratch, "kernel").replace(path)
        return compiled


@functools.cache
def block_kernel(function: Callable[..., Any], *static: Any, fuse: bool = False) -> BlockKernel:
    return BlockKernel(function, *static, fuse=fuse)
