"""Where compiled kernels are kept: a folder that only the user can write, of bounded size."""

import contextlib
import functools
import os
import re
import stat
import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 500 * 2**20
# Pruning goes down to this share of the bound, so that it is seldom needed.
_PRUNED_SHARE = 0.8
_JAX_DEFAULT_SECONDS = 1.0
# What jaxcop writes here, whole or in part, and what JAX does after `enable_compile_cache`.
_OWN_FILE = re.compile(
    r"[0-9a-f]{32}\.(kernel|trail)(\.\w+\.partial)?|.+-[0-9a-f]{64}-(cache|atime)"
)

# What `enable_compile_cache` was given, and what it last made of JAX's own folder.
_chosen: str | None = None
_given_to_jax: str | None = None


def enable_compile_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Choose where compiled kernels are kept, and turn on JAX's persistent cache there too.

    jaxcop keeps its own kernels without this call. It adds whatever else JAX compiles, such as a
    `CustomLaw` or your own functions. A folder or a threshold that you have given JAX stays as it is.

    Args:
        folder: By default $JAXCOP_CACHE, or else the user's cache folder. "off" keeps nothing.

    Returns:
        The folder, or None if there is none to use. A damaged or read-only cache only costs the
        time to compile.

    Examples:
        >>> folder = jc.enable_compile_cache()
    """
    global _chosen
    _chosen = os.fspath(folder) if folder else None
    private = private_folder()
    if jax.config.values["jax_compilation_cache_dir"] in (None, _given_to_jax):
        _give_to_jax(None if private is None else str(private))
    return None if private is None else private.parent


def _give_to_jax(folder: str | None) -> None:
    global _given_to_jax
    _given_to_jax = folder
    if jax.config.values["jax_compilation_cache_dir"] == folder:
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    # JAX would otherwise keep to the folder that it saw first.
    compilation_cache.reset_cache()
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    threshold = "jax_persistent_cache_min_compile_time_secs"
    if jax.config.values[threshold] == _JAX_DEFAULT_SECONDS and threshold.upper() not in os.environ:
        jax.config.update(threshold, 0)


def cache_setting() -> str:
    """The cache's folder or "off", as JAXCOP_CACHE would say it."""
    return _chosen or os.environ.get("JAXCOP_CACHE") or platformdirs.user_cache_dir("jaxcop")


def private_folder() -> Path | None:
    """The user's own folder within the cache, or None if there can be none."""
    setting = cache_setting()
    return None if setting.lower() == "off" else _prepared(setting)


@functools.cache
def _prepared(setting: str) -> Path | None:
    # Several users may name one cache, as on the scratch disk of a cluster.
    name = f"kernels-{os.getuid()}" if hasattr(os, "getuid") else "kernels"
    try:
        path = Path(setting).expanduser().absolute() / name
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.lstat()
    except (OSError, RuntimeError):
        return None
    # Whoever can write to the cache could point a link at any folder of the user's.
    is_link = stat.S_ISLNK(status.st_mode)
    if is_link or not is_private(status):
        fault = f"{path} is a link" if is_link else f"Others can write to {path}"
        warnings.warn(
            f"{fault}, so compiled kernels are neither kept nor loaded. "
            "Set JAXCOP_CACHE to a folder of your own, or to off.",
            stacklevel=1,
        )
        return None
    return path


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write a file or a folder. On Windows the user's profile sees to that."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def read_private(path: Path) -> bytes | None:
    """The content of a file, or None if it cannot be read, or someone else could have written it."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if is_private(os.fstat(file.fileno())):
            return file.read()
    return None


def write_whole(path: Path, content: bytes) -> None:
    """Write a private file, which other processes see whole or not at all."""
    # The user may have cleared the cache meanwhile.
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, scratch = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(scratch, path)
    finally:
        Path(scratch).unlink(missing_ok=True)


def prune(folder: Path) -> None:
    """If our own files have outgrown their bound, delete those that have gone unused for longest."""
    statuses = {}
    # Other processes may be pruning too.
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            with contextlib.suppress(OSError):
                status = path.lstat()
                if stat.S_ISREG(status.st_mode) and _OWN_FILE.fullmatch(path.name):
                    statuses[path] = status
    total = sum(status.st_size for status in statuses.values())
    if total <= MOST_BYTES:
        return
    for path in sorted(statuses, key=lambda path: statuses[path].st_mtime):
        if total <= _PRUNED_SHARE * MOST_BYTES:
            break
        with contextlib.suppress(OSError):
            path.unlink()
        total -= statuses[path].st_size
