"""The weights, strata and clusters of a table's rows, which are one of its columns or are given beside it."""

from typing import Literal, TypeAlias, cast

import numpy as np

from jaxcop.data.columns.values import Column, index_caution
from jaxcop.data.files.frames import TableLike
from jaxcop.data.files.names import ColumnName
from jaxcop.data.files.table import Table
from jaxcop.numerics.types import Floats
from jaxcop.pairs.pair import read_frequencies, read_sampling_weights

WeightsOption: TypeAlias = ColumnName | Column | None


def weights_in(
    table: Table,
    frame: TableLike,
    given: WeightsOption,
    name: Literal["weights", "sampling_weights"],
) -> tuple[Floats | None, dict[int, str]]:
    """The checked weights, and what they are by their position, if they are a column.

    `frame` is the table as the user gave it.
    """
    if given is None:
        return None, {}
    position = _position_of(table, frame, given, name)
    positions = {}
    if position is not None:
        positions[position] = f"the {name.replace('_', ' ')}"
        given = table.column(position, "continuous")
    read = read_frequencies if name == "weights" else read_sampling_weights
    weights = read(cast("Column", given))
    if len(weights) != len(table.frame):
        raise ValueError(
            f"{name} has {len(weights):,} values, but the table has {len(table.frame):,} rows"
        )
    return weights, positions


def labels_in(
    table: Table, frame: TableLike, given: WeightsOption, name: Literal["strata", "clusters"]
) -> tuple[Column | None, dict[int, str]]:
    """As `weights_in`, for labels. Those of a column are taken as they are written."""
    position = None if given is None else _position_of(table, frame, given, name)
    if position is None:
        return cast("Column | None", given), {}
    return table.unread_column(position), {position: f"the {name}"}


def _position_of(table: Table, frame: TableLike, given: WeightsOption, name: str) -> int | None:
    """That of the column which is named, or None if the values themselves are given."""
    if caution := index_caution({"the table": frame, name: given}):
        table.remarks.caution(caution)
    is_name = not np.iterable(given) or isinstance(given, str)
    return table.columns.find(cast("ColumnName", given)) if is_name else None
