"""Run a study into a folder, or go on from the chunks that are there."""

import itertools
import json
import math
import os
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcop.kl.multivariate.model import ResponseModel
from jaxcop.kl.projection import project
from jaxcop.laws.batch import Batch, Numbered
from jaxcop.laws.model import Model
from jaxcop.results import in_order
from jaxcop.runtime.cluster import Computers, as_finished, connect
from jaxcop.runtime.devices import compute_on, in_float64, settings, wide_blocks
from jaxcop.runtime.haste import unhurried
from jaxcop.runtime.limits import MOST_WORKERS, require_count
from jaxcop.runtime.local_workers import exit_if_rerun_by_worker
from jaxcop.runtime.progress import Progress, tally
from jaxcop.studies.folder import Folder, Manifest, checksum
from jaxcop.studies.result import Sweep
from jaxcop.studies.study import Study
from jaxcop.studies.summary import VINE
from jaxcop.studies.vine_blocks import VineBlock
from jaxcop.vines.limit.tables import project_vines

if TYPE_CHECKING:
    from distributed import Client

_FIT_COLUMNS = {
    "model": pa.int64(),
    "family": pa.string(),
    "rotation": pa.int64(),
    "params": pa.list_(pa.float64()),
    "kl": pa.float64(),
    "kl_error": pa.float64(),
    "verdict": pa.string(),
    "status": pa.string(),
}
# Only a study with vines has these. `edges` is JSON.
_VINE_COLUMNS = {"order": pa.list_(pa.string()), "edges": pa.string()}
_BLOCK_COLUMNS = {
    "block": pa.int64(),
    "kind": pa.string(),
    "law": pa.string(),
    "link": pa.string(),
}
# As many as its largest chunk holds.
_MODELS_ON_A_GPU = 32_000


def sweep(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    chunk_size: int = 1000,
    client: "Client | str | None" = None,
    workers: int | None = None,
    device: str | None = None,
    progress: Progress = None,
) -> Sweep:
    """Project every model of a study onto its families, and write `out`/results.parquet.

    Called again after any interruption, it goes on from the finished chunks.

    Args:
        study: A `Study`, or the path of a study file.
        out: The folder for the results. It is refused if it holds another sweep.
        chunk_size: How many models are computed and saved together. A sweep that is resumed keeps
            the size that it began with.
        client: A dask.distributed Client, or the address of a scheduler, to compute the chunks.
        workers: The size of a local Dask cluster to start instead. A script that does so needs a
            `__main__` guard.
        device: As in `compute_on`, but looked for where the chunks are computed, which on a
            cluster is the workers.
        progress: True for a bar, or a function that is called with the number of models done,
            at the start and after each chunk.

    Returns:
        The finished sweep.

    Examples:
        >>> block = {"kind": "mixture", "weights": [0.5, 0.5], "loc": [0, {"grid": [1, 2, 3]}]}
        >>> finished = jc.sweep(jc.Study(families="gaussian", models=[block]), "gaps")
        >>> finished.winners()[["loc_1", "kl", "verdict"]].round(4)
           loc_1      kl     verdict
        0    1.0  0.0001        good
        1    2.0  0.0022        good
        2    3.0  0.0055  borderline
    """
    if workers is not None:
        require_count("workers", workers, 1, MOST_WORKERS)
        exit_if_rerun_by_worker()
    if not isinstance(study, Study):
        study = Study.from_toml(study)
    folder = Folder(out)
    require_count("chunk_size", chunk_size, 1, math.inf)
    # Checked once before the lock, so that a refused folder is not touched, and once under it.
    _matching_manifest(folder, study)
    with folder.locked():
        manifest = _matching_manifest(folder, study) or Manifest.new(study, chunk_size)
        if not folder.is_complete(manifest):
            folder.write_manifest(manifest)
            with connect(client, workers, device) as computers:
                manifest, chunks = _fill_chunks(folder, study, manifest, computers, progress)
            folder.write_results(chunks, _results_schema(study))
            finished = {"results_sha256": checksum(folder.results)}
            folder.write_manifest(manifest.model_copy(update=finished))
        folder.remove_chunks()
    return Sweep(out)


def _matching_manifest(folder: Folder, study: Study) -> Manifest | None:
    """Return the manifest of this same sweep, or None if the folder is free. Refuse any other."""
    manifest = folder.read_manifest()
    if manifest is None:
        if folder.results.exists() or folder.chunks.exists():
            raise ValueError(f"{folder.path} holds results with no manifest; choose another folder")
        return None
    if Study(**manifest.study) != study:
        raise ValueError(f"{folder.path} holds another study; choose another folder")
    precision = settings().precision
    if manifest.precision != precision:
        raise ValueError(f"{folder.path} holds this study in {manifest.precision}, not {precision}")
    return manifest


def _fill_chunks(
    folder: Folder,
    study: Study,
    manifest: Manifest,
    computers: Computers,
    progress: Progress,
) -> tuple[Manifest, list[Path]]:
    """Compute and save the chunks that the folder lacks. Return their record, and the paths of all."""
    size = manifest.chunk_size
    starts = range(0, study.count, size)
    saved = folder.sound_chunks(manifest)
    missing = [start for start in starts if start not in saved]
    kept = sum(min(size, study.count - start) for start in starts if start in saved)
    runs = _runs(missing, size, computers)
    with tally(progress, study.count, "models", kept) as done:
        compute = partial(_compute_chunks, study, size)
        for position, tables, site in as_finished(compute, runs, computers):
            for start, table in zip(runs[position], tables, strict=True):
                saved[start] = folder.write_chunk(start, table, site)
                done.add(min(size, study.count - start))
    return manifest.with_sites(folder.sites_of(saved)), [saved[start] for start in starts]


def _runs(starts: list[int], size: int, computers: Computers) -> list[list[int]]:
    """The chunks that are computed together. A GPU of this process takes several that adjoin."""
    most = 1
    if computers.client is None:
        with compute_on(*computers.settings):
            most = max(_MODELS_ON_A_GPU // size, 1) if wide_blocks() else 1
    runs: list[list[int]] = []
    for start in starts:
        if not runs or len(runs[-1]) == most or runs[-1][-1] != start - size:
            runs.append([])
        runs[-1].append(start)
    return runs


def _results_schema(study: Study) -> pa.Schema:
    """Return the columns that all chunks of the study share, whichever blocks they come from."""
    parameter_columns = dict.fromkeys(study.parameter_names(), pa.float64())
    has_vines = any(isinstance(block, VineBlock) for block in study.models)
    return pa.schema(
        _FIT_COLUMNS | (_VINE_COLUMNS if has_vines else {}) | _BLOCK_COLUMNS | parameter_columns
    )


def _compute_chunks(study: Study, size: int, starts: list[int]) -> list[pa.Table]:
    """Project the models of the chunks that start at these numbers. Each candidate of each gets a row."""
    models, parameters = study.expand(starts[0], starts[-1] + size)
    # A short last chunk gets the same kernels as the others, so that on a CPU no digit depends on the chunks.
    with unhurried():
        fits = _projected(study, models, parameters)
    table = _to_arrow(fits.merge(parameters, on="model"), _results_schema(study))
    bounds = fits["model"].searchsorted([*starts, starts[-1] + size])
    return [table[first:stop] for first, stop in itertools.pairwise(bounds)]


def _projected(study: Study, batches: list[Batch], parameters: pd.DataFrame) -> pd.DataFrame:
    """The rows of the models that `expand` made, under the study's own numbers."""
    frames = []
    pairs = []
    for batch, (number, rows) in zip(batches, parameters.groupby("block"), strict=True):
        block = study.models[cast(int, number)]
        numbers = rows["model"].to_numpy()
        if isinstance(block, VineBlock):
            frames.append(
                _vine_rows(study, Numbered(numbers, cast(ResponseModel, batch)), block.order)
            )
        else:
            pairs.append(Numbered(numbers, cast(Model, batch)))
    if pairs:
        positions, models = zip(*pairs, strict=True)
        fits = project(models, study.families, strategy=study.strategy, rule=study.rule).to_frame()
        frames.append(fits.assign(model=np.concatenate(positions)[fits["model"]]))
    return in_order(frames, "model")


@in_float64
def _vine_rows(
    study: Study, batch: Numbered[ResponseModel], order: list[str] | None
) -> pd.DataFrame:
    """One for each model, in which the whole vine stands where a family would."""
    models, edges = project_vines([batch], study.families, order)
    by_model = defaultdict(list)
    for edge in edges.to_dict("records"):
        by_model[edge.pop("model")].append(edge)
    texts = [json.dumps(by_model[number]) for number in models["model"]]
    return models.assign(family=VINE, rotation=0, params=[[] for _ in texts], edges=texts)


def _to_arrow(frame: pd.DataFrame, schema: pa.Schema) -> pa.Table:
    """Convert the frame to the schema, with nulls in the columns that its models lack."""
    columns = []
    for field in schema:
        if field.name in frame:
            columns.append(pa.array(frame[field.name], field.type, from_pandas=True))
        else:
            columns.append(pa.nulls(len(frame), field.type))
    return pa.Table.from_arrays(columns, schema=schema)
