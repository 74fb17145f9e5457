"""Compiled kernels on disk."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs


def enable_compile_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled kernels between runs, by turning on JAX's persistent cache.

    The folder is `folder`, else $JAXCOP_CACHE, else the user's cache folder; JAXCOP_CACHE=off
    turns it off. Returns the folder, or None if there is none to use. A damaged or read-only
    cache only costs the time to compile.
    """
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
    return path
