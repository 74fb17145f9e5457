"""A sweep's folder: files that appear whole or not at all, and a lock."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

FORMAT_VERSION = 1


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` once it is safely on disk."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.results, self.chunks = self.path / "results.parquet", self.path / "chunks"
        self._manifest = self.path / "manifest.json"

    def manifest(self) -> dict[str, Any] | None:
        if not self._manifest.exists():
            return None
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version, *_ = (
                manifest[key] for key in ("format_version", "study", "precision", "chunk_size")
            )
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{self._manifest} is damaged or is not a sweep's; choose another folder"
            ) from None
        if version != FORMAT_VERSION:
            raise ValueError(f"{self.path} has format {version}, which needs a newer jaxcop")
        return manifest

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        with atomically(self._manifest) as scratch:
            scratch.write_text(json.dumps(manifest, indent=2))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system frees the lock when its holder dies, however it dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(f"{self.path} is in use by a running sweep") from None
        try:
            yield
        finally:
            lock.release()

    def is_complete(self, manifest: dict[str, Any]) -> bool:
        return self.results.exists() and manifest.get("results_sha256") == digest(self.results)

    def write_chunk(self, start: int, table: pa.Table) -> Path:
        """A chunk's name holds its first model and its checksum."""
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink)
        content = sink.getvalue().to_pybytes()
        path = self.chunks / f"{start:09d}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"
        self.chunks.mkdir(exist_ok=True)
        with atomically(path) as scratch:
            scratch.write_bytes(content)
        return path

    def sound_chunks(self) -> dict[int, Path]:
        paths = self.chunks.glob("[0-9]" * 9 + "-*.parquet")
        return {int(path.name[:9]): path for path in paths if path.stem[10:] == digest(path)[:16]}
