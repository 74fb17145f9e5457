"""From the engine's arrays to a table with a row for each candidate."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcop.engine import Fits
from jaxcop.numerics.status import SUCCESS, Status

Columns = dict[str, np.ndarray]

_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
SUCCESS_NAMES = tuple(_STATUS_NAMES[list(SUCCESS)])


def candidate_columns(family: str, fits: Fits, **fields: np.ndarray) -> Columns:
    """A row for each of the fits. A field with a second axis makes a column of lists."""
    columns = {
        "problem": fits.problem,
        "family": np.full(len(fits.problem), family, object),
        "rotation": fits.rotation,
        "params": fits.params,
        "status": fits.status,
    }
    return {
        name: own if own.ndim == 1 else np.fromiter(own.tolist(), object, len(own))
        for name, own in (columns | fields).items()
    }


def best_first(parts: Sequence[Columns], merit: str) -> pd.DataFrame:
    """The rows of all parts, by problem and then by the column `merit`, with statuses by name.

    A fit with no finite merit comes last. So does one that underflowed: it looks better than it is.
    """
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    ranked = np.where(columns["status"] == Status.UNDERFLOW, np.nan, columns[merit])
    order = np.lexsort((ranked, columns["problem"]))
    columns["status"] = _STATUS_NAMES[columns["status"]]
    return pd.DataFrame({name: column[order] for name, column in columns.items()}, copy=False)


def in_order(frames: Sequence[pd.DataFrame], key: str) -> pd.DataFrame:
    """The frames of several chunks as one, sorted by the column `key`."""
    frame = pd.concat(frames, ignore_index=True)
    if frame[key].is_monotonic_increasing:
        return frame
    return frame.sort_values(key, kind="stable", ignore_index=True)
