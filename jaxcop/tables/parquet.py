"""Read a Parquet file."""

import io

import pandas as pd

from jaxcop.tables.declared import Declared, TypedFile
from jaxcop.tables.limits import check_size, check_width


def read_parquet(content: bytes) -> TypedFile:
    """A named index becomes a column like any other."""
    # Imported here to keep start-up quick for the other formats.
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(content))
        check_width(file.metadata.num_columns)
        # However well it is compressed, a cell takes at least a byte once it is read.
        check_size(file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file cannot be read: {error}") from None
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)

    # Parquet keeps the order of text categories only. Of numbers, pandas records that there was one.
    described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    ordered = {own["name"] for own in described if (own["metadata"] or {}).get("ordered")}
    declared = [
        Declared(order_lost=str(name) in ordered and not isinstance(dtype, pd.CategoricalDtype))
        for name, dtype in frame.dtypes.items()
    ]
    return TypedFile(frame, declared)
