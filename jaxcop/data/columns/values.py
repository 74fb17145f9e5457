"""Any kind of column as an array, or as numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcop.data.columns.spelling import Level
from jaxcop.numerics.types import Flags, Floats


class _ConvertsToArray(Protocol):
    def __array__(self) -> np.ndarray: ...


# A list or a tuple, or an array or a series of NumPy, JAX, pandas, polars or Arrow.
Column: TypeAlias = _ConvertsToArray | Sequence[object]

# The key in the `attrs` of a frame or a series under which a file's value labels are kept:
# for each column's name, the number, or the code in letters, that each label stands for.
LABEL_CODES = "label_numbers"
# The key under which the rest of each column's `Notation` is kept, as plain values.
NOTATIONS = "notations"
# A table read from a file has an index of one of these names, which says where each row was.
PLACES = ("line", "row")


class BadPair(ValueError):
    """Data that cannot be fitted. `status` is what `fit_many` reports in place of the error."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True, kw_only=True)
class Notation:
    """What reading a column settled about how its values are written. New rows are read by it.

    Attributes:
        decimal: The decimal mark, if its numbers were text.
        day_first: Whether the day comes before the month, if dates such as 13/02/2024 showed it.
        open_ends: The number that stands for each cell such as "<2".
        missing: The codes for a missing value.
        labels: The number, or the code in letters, that each value label names.
        merged: Each level that was merged away, and the one that it joined.
        time_unit: The NumPy dtype of which the values are counts, if they are dates or durations.
    """

    decimal: str | None = None
    day_first: bool | None = None
    open_ends: Mapping[str, float] = field(default_factory=dict)
    missing: Sequence[Level] = ()
    labels: Mapping[Level, float | str] = field(default_factory=dict)
    merged: Mapping[Level, Level] = field(default_factory=dict)
    time_unit: str | None = None


def notation_of(column: Column) -> Notation:
    """Return what the table that a column came from settled about it."""
    if not isinstance(column, pd.Series):
        return Notation()
    settled = column.attrs.get(NOTATIONS, {}).get(column.name, {})
    return Notation(**settled, labels=label_codes(column))


def name_of(column: Column, default: str) -> str:
    """Return the name that a series carries, or `default` if it has none."""
    name = getattr(column, "name", None)
    return default if name is None or name == "" else str(name)


def place_of_first(column: Column, wrong: Flags) -> str:
    """Say where the first marked value is: "line 7" for a file, or else "position 5", from 0."""
    position = int(wrong.argmax())
    if isinstance(column, pd.Series) and column.index.name in PLACES:
        return f"{column.index.name} {column.index[position]}"
    return f"position {position}"


def quote_cell(cells: pd.Series, cell: str) -> str:
    """Quote a cell and say where it first is, to begin an error message."""
    return f"{place_of_first(cells, (cells == cell).to_numpy())}: {cell!r} in column {cells.name!r}"


def is_ordered_categorical(column: Column) -> bool:
    dtype = getattr(column, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) and dtype.ordered


def label_codes(column: Column) -> Mapping[Level, float | str]:
    """Return the code of each value label, if the column came from a file that has such labels."""
    if not isinstance(column, pd.Series):
        return {}
    codes = column.attrs.get(LABEL_CODES, {}).get(column.name, {})
    # A code in letters counts only where its label has taken its place.
    shown = getattr(column.dtype, "categories", ())
    return {
        label: code for label, code in codes.items() if label in shown or not isinstance(code, str)
    }


def label_numbers(column: Column) -> Mapping[Level, float]:
    """Return those of `label_codes` that are numbers."""
    return {label: code for label, code in label_codes(column).items() if not isinstance(code, str)}


def as_array(column: Column, name: str) -> np.ndarray:
    """Convert a column to a one-dimensional array, in which missing values are still missing."""
    if (series := from_arrow(column)) is not None:
        column = series
    if isinstance(column, np.ma.MaskedArray):
        # The list holds None for each masked value, where np.asarray would drop the mask.
        column = np.array(column.tolist(), object)
    try:
        values = np.asarray(column)
    except ValueError:
        raise BadPair("bad_shape", f"{name} must be one column of values") from None
    if values.dtype.kind in "US" and isinstance(column, list | tuple):
        # NumPy would have turned a NaN among the words into the word "nan".
        values = np.array(column, object)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise BadPair(
            "bad_shape", f"{name} must be one column of values, but has shape {values.shape}"
        )
    return values


def as_times(values: np.ndarray) -> np.ndarray | None:
    """Return dates or durations in a NumPy dtype of time, and None for anything else."""
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("date", "datetime"):
        return pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()
    return values if values.dtype.kind in "mM" else None


def numbers(column: Column, name: str) -> Floats:
    """Read a column as float64, with NaN where a value is missing.

    Dates and durations become counts of their own unit of time, and value labels their numbers.
    Values that are infinite or not numeric raise `BadPair`, which calls the column `name`.
    """
    values = as_array(column, name)
    times = as_times(values)
    if times is not None:
        return np.where(np.isnat(times), np.nan, times.astype(np.int64))

    is_numeric = values.dtype.kind in "biuf"
    if not is_numeric:
        values = _objects_as_numbers(column, values.astype(object), name)
    infinite = np.isinf(values)
    if infinite.any():
        raise BadPair(
            "infinite_values", f"{name} is infinite at {place_of_first(column, infinite)}"
        )
    return values.astype(float)


def _objects_as_numbers(column: Column, values: np.ndarray, name: str) -> Floats:
    values = np.where(pd.isna(values), np.nan, values)
    if of_label := label_numbers(column):
        values = np.array([of_label.get(value, value) for value in values], object)
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        wrong = ~np.array([_is_float(value) for value in values])
        raise BadPair(
            "not_numeric",
            f"{name} must be numeric, but is {values[wrong][0]!r} at {place_of_first(column, wrong)}",
        ) from None


def _is_float(value: str) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def index_caution(columns: Mapping[str, object]) -> str | None:
    """Return a warning if two of these are pandas objects of one length with different indexes."""
    indexes = [
        (name, column.index)
        for name, column in columns.items()
        if isinstance(column, pd.Series | pd.DataFrame)
    ]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first):
            return (
                f"{first_name} and {name} have different indexes, but their rows are paired by "
                "position. To pair them by index, put both in one data frame first."
            )
    return None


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
