"""The weights of a table's rows, which are one of its columns or are given beside it."""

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
    if caution := index_caution({"the table": frame, name: given}):
        table.remarks.caution(caution)
    positions = {}
    if not np.iterable(given) or isinstance(given, str):
        position = table.columns.find(cast("ColumnName", given))
        positions[position] = f"the {name.replace('_', ' ')}"
        given = table.column(position, "continuous")
    read = read_frequencies if name == "weights" else read_sampling_weights
    weights = read(cast("Column", given))
    if len(weights) != len(table.frame):
        raise ValueError(
            f"{name} has {len(weights):,} values, but the table has {len(table.frame):,} rows"
        )
    return weights, positions
