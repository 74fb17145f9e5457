"""The manifest of a sweep, which records what is being run in a folder and whether it is done."""

from importlib.metadata import version
from typing import NotRequired, TypedDict

from jaxcop.runtime.devices import settings
from jaxcop.runtime.remote import Site
from jaxcop.studies.study import Study

FORMAT_VERSION = 1
_RECORDED_PACKAGES = ("jaxcop", "jax", "jaxlib", "optax", "numpy", "pyarrow")


class SiteRecord(TypedDict):
    """A machine and its devices, and the chunks that ran there."""

    host: str
    devices: list[str]
    first_models: list[int]  # That of each chunk.


class Manifest(TypedDict):
    """The content of manifest.json. `devices` and `versions` describe the process that began it."""

    format_version: int
    study: dict[str, object]  # The keys of the study file, with the defaults filled in.
    models: int
    chunk_size: int
    precision: str
    devices: list[str]
    versions: dict[str, str]
    ran_on: NotRequired[list[SiteRecord]]  # Version 0.1.0 kept no such record.
    results_sha256: NotRequired[str]  # The checksum of results.parquet, once that is written.


def new_manifest(study: Study, chunk_size: int) -> Manifest:
    """Describe a sweep that begins now, with the current devices and precision."""
    return Manifest(
        format_version=FORMAT_VERSION,
        study=study.model_dump(mode="json", exclude_none=True),
        models=study.count,
        chunk_size=chunk_size,
        precision=settings().precision,
        devices=list(Site.here().devices),
        versions={name: version(name) for name in _RECORDED_PACKAGES},
    )


def record_site(manifest: Manifest, start: int, site: Site) -> None:
    """Note where a chunk was computed, in place of any earlier note on it."""
    chunks = {
        Site(own["host"], tuple(own["devices"])): set(own["first_models"]) - {start}
        for own in manifest.get("ran_on", [])
    }
    chunks.setdefault(site, set()).add(start)
    manifest["ran_on"] = [
        SiteRecord(host=own.host, devices=list(own.devices), first_models=sorted(starts))
        for own, starts in chunks.items()
        if starts
    ]
