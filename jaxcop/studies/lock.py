"""The lock that keeps two sweeps out of one folder."""

import errno
import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import filelock

# How file systems say that they have no `flock`, as some network ones do.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. With `flock`, the operating system frees it however the holder dies."""
    lock = filelock.FileLock(folder / ".lock", timeout=0, fallback_to_soft=False)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock)
        except filelock.Timeout:
            raise ValueError(f"{folder} is in use by a running sweep") from None
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            stack.enter_context(_marked(folder))
        yield


@contextmanager
def _marked(folder: Path) -> Iterator[None]:
    """Hold the folder by a file that names the holder. Only the user can tell that another node has died."""
    marker = folder / "in-use.txt"
    try:
        file = marker.open("x")
    except FileExistsError:
        holder = marker.read_text(errors="replace").strip() or "an unknown process"
        raise ValueError(
            f"{folder} is marked as in use by {holder}. Its file system has no locks, so the mark "
            f"stays if a sweep is killed. If that sweep is no longer running, delete {marker} and run again"
        ) from None
    try:
        with file:
            since = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
            file.write(f"process {os.getpid()} on {platform.node()}, since {since}\n")
        yield
    finally:
        marker.unlink(missing_ok=True)
