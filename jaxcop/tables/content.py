"""The bytes of a table, from a file or from standard input, and out of any gzip wrapping."""

import gzip
import io
import os
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

from jaxcop.tables.limits import check_size

_GZIP_SIGNATURE = b"\x1f\x8b"
_BYTES_PER_READ = 2**24


def read_content(source: str | os.PathLike[str]) -> bytes:
    """Return the uncompressed content of `source`, which is a path or "-" for standard input."""
    if source == "-":
        content = _read_within_limit(sys.stdin.buffer)
    else:
        path = Path(source).expanduser()
        check_size(path.stat().st_size)
        with open(path, "rb") as file:
            content = _read_within_limit(file)
    if content.startswith(_GZIP_SIGNATURE):
        return _decompress(content)
    return content


def _decompress(content: bytes) -> bytes:
    try:
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip file is damaged: {error}") from None


def _read_within_limit(stream: BinaryIO | gzip.GzipFile) -> bytes:
    """Read in parts, because the size of a pipe or of compressed data is not known beforehand."""
    parts = []
    size = 0
    while part := stream.read(_BYTES_PER_READ):
        parts.append(part)
        size += len(part)
        check_size(size)
    return b"".join(parts)
