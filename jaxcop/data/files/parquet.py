"""Read a Parquet file."""

import base64
import io
from collections import defaultdict
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from jaxcop.data.columns.spelling import Level
from jaxcop.data.columns.values import common_order, is_ordered
from jaxcop.data.files.declared import Declared
from jaxcop.data.files.limits import check_size, check_width

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

# Parquet has no place for an order. These writers leave it in the dictionary that compresses a
# column of text, where another may list the levels as they first appear.
_KEEP_THE_ORDER = ("parquet-cpp", "Polars", "fastparquet")


def read_parquet(content: bytes) -> tuple[pd.DataFrame, list[Declared]]:
    """A named index becomes a column like any other."""
    # Imported here to keep start-up quick for the other formats.
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(content))
        check_width(file.metadata.num_columns)
        # However well it is compressed, a cell takes at least a byte once it is read.
        check_size(file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
        written = _ordered_when_written(file)
        ordered = written | _ordered_in_pandas(file)
        texts = [field.name for field in file.schema_arrow if _is_text(field.type)]
        ordered_texts = ordered.intersection(texts)
        kept = ordered_texts & written
        orders = _stored_orders(pq.ParquetFile(io.BytesIO(content), read_dictionary=kept), kept)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file cannot be read: {error}") from None
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)

    declared = []
    for position, name in enumerate(map(str, frame.columns)):
        if name in ordered_texts:
            frame.isetitem(position, _in_order(frame.iloc[:, position], orders.get(name)))
        lost = name in ordered and frame.iloc[:, position].dtype != "category"
        declared.append(Declared(order_lost=lost))
    return frame, declared


def _ordered_in_pandas(file: "ParquetFile") -> set[str]:
    """Return the names of the columns that had an order, by the record of pandas."""
    described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    return {str(own["name"]) for own in described if (own["metadata"] or {}).get("ordered")}


def _ordered_when_written(file: "ParquetFile") -> set[str]:
    """Return those that still had it as they were written. A cast in Arrow leaves pandas' record stale."""
    # The schema that Arrow reads has no dictionaries of numbers. The one that it saved has.
    saved = (file.metadata.metadata or {}).get(b"ARROW:schema")
    if not saved:
        return _ordered_in_pandas(file)
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved)))
    return {field.name for field in schema if is_ordered(field.type)}


def _is_text(arrow_type: pa.DataType) -> bool:
    if pa.types.is_dictionary(arrow_type):
        arrow_type = arrow_type.value_type
    return arrow_type in (
        pa.string(),
        pa.large_string(),
        pa.string_view(),
        pa.binary(),
        pa.large_binary(),
    )


def _stored_orders(file: "ParquetFile", names: set[str]) -> dict[str, list[Level] | None]:
    """Return the order on which the dictionaries of each of these columns agree."""
    if not names or not (file.metadata.created_by or "").startswith(_KEEP_THE_ORDER):
        return {}
    dictionaries: dict[str, list[list[Level]]] = defaultdict(list)
    for number in range(file.num_row_groups):
        group = file.metadata.row_group(number)
        chunks = map(group.column, range(group.num_columns))
        stored = {chunk.path_in_schema for chunk in chunks if chunk.has_dictionary_page} & names
        if not (stored and group.num_rows):
            continue
        # One row brings the dictionary as it is stored. Arrow adds to it the levels of later
        # rows that were written without it.
        first_row = next(file.iter_batches(1, [number], list(stored)))
        for field, column in zip(first_row.schema, first_row.columns, strict=True):
            dictionaries[field.name].append(column.dictionary.to_pylist())
    return {name: common_order(own) for name, own in dictionaries.items()}


def _in_order(column: pd.Series, order: list[Level] | None) -> pd.Series:
    """Return an ordered categorical if `order` has all the column's levels, or else plain text."""
    if order is not None and column.dropna().isin(order).all():
        return column.astype("category").cat.set_categories(order, ordered=True)
    return column.astype(object).infer_objects()
