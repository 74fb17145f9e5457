"""Compute one chunk of a sweep, as a table with the columns of results.parquet."""

import pandas as pd
import pyarrow as pa

from jaxcop.kl.projection import project
from jaxcop.runtime.haste import unhurried
from jaxcop.studies.study import Study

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
_BLOCK_COLUMNS = {
    "block": pa.int64(),
    "kind": pa.string(),
    "law": pa.string(),
    "link": pa.string(),
}


def results_schema(study: Study) -> pa.Schema:
    """Return the columns that all chunks of the study share, whichever blocks they come from."""
    parameter_columns = dict.fromkeys(study.parameter_names(), pa.float64())
    return pa.schema(_FIT_COLUMNS | _BLOCK_COLUMNS | parameter_columns)


def compute_chunk(study: Study, size: int, start: int) -> pa.Table:
    """Project up to `size` models from number `start` on. Each candidate of each gets a row."""
    models, parameters = study.expand(start, start + size)
    # A short last chunk gets the same kernels as the others, so that no digit depends on the chunks.
    with unhurried():
        fits = project(models, study.families, strategy=study.strategy, rule=study.rule).to_frame()
    # `project` numbers the models that it was given from 0.
    fits["model"] += start
    return _to_arrow(fits.merge(parameters, on="model"), results_schema(study))


def _to_arrow(frame: pd.DataFrame, schema: pa.Schema) -> pa.Table:
    """Convert the frame to the schema, with nulls in the columns that its models lack."""
    columns = []
    for field in schema:
        if field.name in frame:
            columns.append(pa.array(frame[field.name], field.type, from_pandas=True))
        else:
            columns.append(pa.nulls(len(frame), field.type))
    return pa.Table.from_arrays(columns, schema=schema)
