"""Which code of jaxcop's is running. The package imports this first, and it needs no other library."""

import functools
import hashlib
import os
import uuid


def _state() -> list[tuple[str, int, int]]:
    """The path, the size and the time of the last change of each source file."""
    found = []
    for folder, folders, names in os.walk(os.path.dirname(os.path.dirname(__file__))):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith(".py")):
            path = os.path.join(folder, name)
            status = os.stat(path)
            found.append((path, status.st_size, status.st_mtime_ns))
    return found


_AT_IMPORT = _state()


def sources_unchanged() -> bool:
    """After an upgrade or an edit in an open session, the files no longer say what is running."""
    try:
        return _state() == _AT_IMPORT
    except OSError:
        return False


@functools.cache
def source_digest() -> str:
    """A hash of the code, whatever its line endings. If that cannot be known, it equals no other."""
    if not sources_unchanged():
        return uuid.uuid4().hex
    digest = hashlib.sha256()
    for path, _, _ in _AT_IMPORT:
        with open(path, "rb") as file:
            digest.update(file.read().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
