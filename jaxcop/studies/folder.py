"""The files in a sweep's folder, written so that an interruption at any moment does no harm."""

import errno
import hashlib
import json
import os
import platform
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Literal, Self

import filelock
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field, JsonValue, model_validator

from jaxcop.runtime.devices import settings
from jaxcop.runtime.remote import Site
from jaxcop.runtime.schema import Count, Stored, Versioned, require
from jaxcop.studies.study import Study

_RECORDED_PACKAGES = ("jaxcop", "jax", "jaxlib", "optax", "numpy", "pyarrow")

# A chunk is named by the number of its first model and by the start of its checksum.
_START_DIGITS = 9
_CHECKSUM_DIGITS = 16
_CHUNK = rf"[0-9]{{{_START_DIGITS}}}-[0-9a-f]{{{_CHECKSUM_DIGITS}}}\.parquet"
_SITE = b"jaxcop.site"
# How file systems say that they have no `flock`, as some network ones do.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class _SiteRecord(Stored):
    """A machine and its devices, and the chunks that ran there."""

    host: str
    devices: list[str]
    first_models: list[Count]  # That of each chunk.


class Manifest(Versioned):
    """The content of manifest.json. `devices` and `versions` describe the process that began it."""

    study: dict[str, JsonValue]  # The keys of the study file, with the defaults filled in.
    models: Count = Field(gt=0)
    chunk_size: int = Field(gt=0)
    precision: Literal["float64", "float32"]
    devices: list[str] = Field(default=[])
    versions: dict[str, str] = Field(default={})
    # It is whole only once the sweep is. Version 0.1.0 kept no such record.
    ran_on: list[_SiteRecord] = Field(default=[])
    results_sha256: str = ""  # The checksum of results.parquet, once that is written.

    @staticmethod
    def new(study: Study, chunk_size: int) -> "Manifest":
        """Describe a sweep that begins now, with the current devices and precision."""
        return Manifest(
            format_version=Manifest.VERSION,
            study=study.model_dump(mode="json", exclude_none=True),
            models=study.count,
            chunk_size=int(chunk_size),
            precision="float32" if settings().precision == "float32" else "float64",
            devices=list(Site.here().devices),
            versions={name: version(name) for name in _RECORDED_PACKAGES},
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            count = Study(**self.study).count
        except ValueError as error:
            # The results of a study can be read before its own families have been registered.
            require("unknown family" in str(error), "study", f"be valid ({error})")
        else:
            require(count == self.models, "models", f"be the {count:,} that the study has")
        return self

    def with_sites(self, sites: Mapping[int, Site]) -> "Manifest":
        """Note where the chunks with these first models were computed, in place of any earlier notes on them."""
        chunks = {
            Site(own.host, tuple(own.devices)): set(own.first_models) - set(sites)
            for own in self.ran_on
        }
        for start, site in sites.items():
            chunks.setdefault(site, set()).add(start)
        records = [
            _SiteRecord(host=own.host, devices=list(own.devices), first_models=sorted(starts))
            for own, starts in chunks.items()
            if starts
        ]
        return self.model_copy(update={"ran_on": records})


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` once it is safely on disk."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


class Folder:
    """The folder of one sweep, finished or not. docs/formats.md lists its files."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.results = self.path / "results.parquet"
        self.chunks = self.path / "chunks"
        self._manifest = self.path / "manifest.json"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder if need be, and keep other sweeps out of it.

        With `flock`, the operating system frees it however the holder dies.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", timeout=0, fallback_to_soft=False)
        with ExitStack() as stack:
            try:
                stack.enter_context(lock)
            except filelock.Timeout:
                raise ValueError(f"{self.path} is in use by a running sweep") from None
            except OSError as error:
                if error.errno not in _NO_FLOCK:
                    raise
                stack.enter_context(_marked(self.path))
            yield

    def read_manifest(self) -> Manifest | None:
        """Return the manifest, or None if there is none. One that cannot be used is an error."""
        if not self._manifest.exists():
            return None
        try:
            return Manifest.read(self._manifest.read_bytes(), "a sweep's manifest")
        except ValueError as error:
            raise ValueError(
                f"{self._manifest}: {error}. Mend it, or choose another folder"
            ) from None

    def write_manifest(self, manifest: Manifest) -> None:
        with atomically(self._manifest) as scratch:
            scratch.write_text(manifest.text(indent=2))

    def is_complete(self, manifest: Manifest) -> bool:
        """Whether the results exist and have the checksum that the manifest records."""
        return self.results.exists() and manifest.results_sha256 == checksum(self.results)

    def write_chunk(self, start: int, table: pa.Table, site: Site) -> Path:
        """Save the results of the chunk whose first model is `start`, and return the path.

        The chunk itself says where it ran, so that the manifest need not be written for each.
        """
        # The name depends on the content, so the file is made in memory first.
        buffer = pa.BufferOutputStream()
        pq.write_table(table.replace_schema_metadata({_SITE: json.dumps(site)}), buffer)
        content = buffer.getvalue().to_pybytes()
        short_checksum = hashlib.sha256(content).hexdigest()[:_CHECKSUM_DIGITS]
        path = self.chunks / f"{start:0{_START_DIGITS}d}-{short_checksum}.parquet"
        self.chunks.mkdir(exist_ok=True)
        with atomically(path) as scratch:
            scratch.write_bytes(content)
        return path

    def sound_chunks(self, manifest: Manifest) -> dict[int, Path]:
        """Return the saved chunks that match their checksums and the manifest, by their first model."""
        sound = {}
        for path in self.chunks.glob("*.parquet"):
            start, _, short_checksum = path.stem.partition("-")
            if re.fullmatch(_CHUNK, path.name) and checksum(path).startswith(short_checksum):
                # An edited chunk_size would otherwise repeat some models, or leave them out.
                last = pq.read_table(path, columns=["model"])["model"][-1].as_py()
                if last + 1 == min(int(start) + manifest.chunk_size, manifest.models):
                    sound[int(start)] = path
        return sound

    @staticmethod
    def sites_of(chunks: Mapping[int, Path]) -> dict[int, Site]:
        """Where each of some sound chunks ran. Those of version 0.2.0 leave that to the manifest."""
        sites = {}
        for start, path in sorted(chunks.items()):
            if noted := (pq.read_schema(path).metadata or {}).get(_SITE):
                host, devices = json.loads(noted)
                sites[start] = Site(host, tuple(devices))
        return sites

    def write_results(self, chunks: Iterable[Path], schema: pa.Schema) -> None:
        """Join the chunks, in the given order, into results.parquet.

        Each becomes one row group, so that a reader can take whole models a chunk at a time.
        """
        with atomically(self.results) as scratch, pq.ParquetWriter(scratch, schema) as writer:
            for chunk in chunks:
                table = pq.read_table(chunk)
                writer.write_table(table, row_group_size=len(table))

    def remove_chunks(self) -> None:
        """Delete the chunks, whole or partial, and their folder unless it holds something else."""
        with suppress(OSError):
            for path in list(self.chunks.iterdir()):
                if re.fullmatch(rf"{_CHUNK}|\.{_CHUNK}\.partial", path.name):
                    path.unlink()
            self.chunks.rmdir()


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
