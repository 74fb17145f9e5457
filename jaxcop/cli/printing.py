"""Print results on standard output as JSON."""

import json
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd


def print_json(fields: Mapping[str, object]) -> None:
    """Print strict JSON. A table is a list of rows, and a number that is not finite is null."""
    print(json.dumps(_plain(fields), indent=2, default=str))


def _plain(value: object) -> object:
    """Replace tables, NumPy scalars and non-finite numbers, at any depth, by what JSON can hold."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
