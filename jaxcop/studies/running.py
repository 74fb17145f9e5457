"""Run a study into a folder, or go on from the chunks that are there."""

import os
import shutil
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxcop.kl.projection import project
from jaxcop.runtime import devices as runtime
from jaxcop.runtime.arrays import require_count
from jaxcop.runtime.cluster import as_finished, connect
from jaxcop.studies.folder import FORMAT_VERSION, Folder, atomically, digest
from jaxcop.studies.result import Sweep
from jaxcop.studies.study import Study


def _schema(study: Study) -> pa.Schema:
    whole, real, text = pa.int64(), pa.float64(), pa.string()
    fits = {
        "model": whole,
        "family": text,
        "rotation": whole,
        "params": pa.list_(real),
        "kl": real,
        "kl_error": real,
        "verdict": text,
        "status": text,
    }
    return pa.schema(
        fits
        | {"block": whole, "kind": text, "law": text, "link": text}
        | dict.fromkeys(study.parameter_names(), real)
    )


def _run_chunk(study: Study, size: int, start: int) -> pa.Table:
    models, parameters = study.expand(start, start + size)
    frame = project(models, study.families, strategy=study.strategy, rule=study.rule).to_frame()
    frame, schema = (
        frame.assign(model=frame["model"] + start).merge(parameters, on="model"),
        _schema(study),
    )
    columns = [
        pa.array(frame[f.name], f.type, from_pandas=True)
        if f.name in frame
        else pa.nulls(len(frame), f.type)
        for f in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def _existing_manifest(folder: Folder, study: Study) -> dict[str, Any] | None:
    """Raises unless the folder is free, or holds this same study."""
    manifest, precision = folder.manifest(), runtime.settings().precision
    if manifest is None:
        if folder.results.exists() or folder.chunks.exists():
            raise ValueError(f"{folder.path} holds results with no manifest; choose another folder")
    elif Study(**manifest["study"]) != study:
        raise ValueError(f"{folder.path} holds another study; choose another folder")
    elif manifest["precision"] != precision:
        raise ValueError(
            f"{folder.path} holds this study in {manifest['precision']}, not {precision}"
        )
    return manifest


def sweep(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    chunk_size: int = 1000,
    client: Any = None,
    workers: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> Sweep:
    """Project every model of a study, or study file, and write `out`/results.parquet.

    Called again after any interruption, it goes on from the finished chunks, at the chunk size of
    the first call. `client` is a dask.distributed Client or a scheduler's address; `workers`
    starts a local cluster. `progress` is called with the number of models done.
    """
    study, folder = study if isinstance(study, Study) else Study.from_toml(study), Folder(out)
    require_count("chunk_size", chunk_size, 1)
    # Once before the lock, so that a refused folder is not touched, and once under it.
    _existing_manifest(folder, study)
    with folder.locked():
        manifest = _existing_manifest(folder, study) or _new_manifest(study, chunk_size)
        if not folder.is_complete(manifest):
            folder.write_manifest(manifest)
            size, done = manifest["chunk_size"], folder.sound_chunks()
            starts = range(0, study.count, size)
            missing, report = (
                [start for start in starts if start not in done],
                progress or (lambda _: None),
            )
            report(min(len(done) * size, study.count))
            with connect(client, workers) as cluster:
                for i, table in as_finished(partial(_run_chunk, study, size), missing, cluster):
                    done[missing[i]] = folder.write_chunk(missing[i], table)
                    report(min(len(done) * size, study.count))
            _join([done[start] for start in starts], folder.results, _schema(study))
            folder.write_manifest(manifest | {"results_sha256": digest(folder.results)})
        shutil.rmtree(folder.chunks, ignore_errors=True)
    return Sweep(out)


def _new_manifest(study: Study, chunk_size: int) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "study": study.model_dump(mode="json", exclude_none=True),
        "models": study.count,
        "chunk_size": chunk_size,
        "precision": runtime.settings().precision,
        "devices": [f"{device.platform}:{device.id}" for device in runtime.devices()],
        "versions": {
            name: version(name) for name in ("jaxcop", "jax", "jaxlib", "optax", "numpy", "pyarrow")
        },
    }


def _join(chunks: list[Path], results: Path, schema: pa.Schema) -> None:
    with atomically(results) as scratch, pq.ParquetWriter(scratch, schema) as writer:
        for chunk in chunks:
            table = pq.read_table(chunk)
            writer.write_table(table, row_group_size=len(table))
