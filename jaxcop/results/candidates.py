"""From the engine's arrays to a table with a row for each candidate."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.engine.status import SUCCESS, Status
from jaxcop.families.base import Family
from jaxcop.numerics.types import Flags

Columns = dict[str, np.ndarray]

_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
SUCCESS_NAMES = tuple(_STATUS_NAMES[list(SUCCESS)])


def candidate_columns(family: Family, wanted: Flags, fields: Mapping[str, ArrayLike]) -> Columns:
    """A row for each table and rotation that `wanted` marks.

    The arrays in `fields` start with the axes (tables, TURNS). One more axis makes a column of lists.
    """
    table, turn = np.nonzero(wanted)
    columns = {
        "table": table,
        "family": np.full(len(table), family.name, object),
        "rotation": 90 * turn,
    }
    for name, field in fields.items():
        values = np.asarray(field)[table, turn]
        columns[name] = (
            values if values.ndim == 1 else np.fromiter(values.tolist(), object, len(values))
        )
    return columns


def best_first(parts: Sequence[Columns], merit: str) -> pd.DataFrame:
    """The rows of all parts, by table and then by the column `merit`, with statuses by name.

    A fit with no finite merit comes last. So does one that underflowed: it looks better than it is.
    """
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    ranked = np.where(columns["status"] == Status.UNDERFLOW, np.nan, columns[merit])
    order = np.lexsort((ranked, columns["table"]))
    columns["status"] = _STATUS_NAMES[columns["status"]]
    return pd.DataFrame({name: column[order] for name, column in columns.items()}, copy=False)


def in_order(frames: Sequence[pd.DataFrame], key: str) -> pd.DataFrame:
    """The frames of several chunks as one, sorted by the column `key`."""
    frame = pd.concat(frames, ignore_index=True)
    if frame[key].is_monotonic_increasing:
        return frame
    return frame.sort_values(key, kind="stable", ignore_index=True)
