"""Print results on standard output, as text or as JSON."""

import json
import math
import sys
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


def print_text(*paragraphs: object) -> None:
    """Print the paragraphs with an empty line between them.

    They may quote the user's table, so control characters are escaped instead of being sent to the
    terminal. So are characters that the terminal's encoding lacks.
    """
    text = "\n\n".join(map(str, paragraphs))
    visible = "".join(map(_escape_control, text))
    encoding = sys.stdout.encoding or "utf-8"
    print(visible.encode(encoding, "backslashreplace").decode(encoding))


def _escape_control(character: str) -> str:
    if character.isprintable() or character == "\n":
        return character
    return repr(character).strip("'")
