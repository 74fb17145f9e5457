"""Columns of polars and Arrow as those of pandas, with the order that their type declares."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from jaxcop.fitting.columns.spelling import Level


def from_arrow(column: object) -> pd.Series | None:
    """Convert a column of Arrow, an Arrow dictionary in pandas or a polars Enum. Else return None.

    NumPy's conversion would lose the order, and can put a level in place of a missing value.
    """
    dtype = getattr(column, "dtype", None)
    if is_arrow_dictionary(dtype):
        return _series_of(pa.array(column))
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return _series_of(column)
    # Polars is optional, so its Enum is known by name. A polars Categorical has no order.
    if type(dtype).__name__ == "Enum" and hasattr(column, "to_pandas"):
        return column.to_pandas()
    return None


def is_arrow_dictionary(dtype: object) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype)


def is_ordered(arrow_type: pa.DataType) -> bool:
    return pa.types.is_dictionary(arrow_type) and arrow_type.ordered


def common_order(orders: Sequence[list[Level]]) -> list[Level] | None:
    """Return the one of these orders that all the others are part of, if there is one."""
    longest: list[Level] = max(orders, key=len, default=[])
    for order in orders:
        levels = set(order)
        if order != [level for level in longest if level in levels]:
            return None
    return longest


def _series_of(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    series = column.to_pandas()
    if not (isinstance(column, pa.ChunkedArray) and is_ordered(column.type)):
        return series
    # Each chunk has its own dictionary, and Arrow joins them in the order of first appearance.
    order = common_order([chunk.dictionary.to_pandas().tolist() for chunk in column.chunks])
    return series.cat.as_unordered() if order is None else series.cat.set_categories(order)
