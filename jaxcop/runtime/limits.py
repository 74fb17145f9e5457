"""Sizes far beyond real use, which are refused at once. docs/reference.md states them."""

import json
import math
import re

import numpy as np

# Of replicates, folds, starts, steps or quadrature nodes.
MOST_COUNT = 10**6
MOST_WORKERS = 4096
# The rows of one sample, and those of all the samples or columns of one call together.
MOST_ROWS = 10**8
MOST_DRAWS = 10**9
# No format of ours or of pyvinecopulib has 10 levels.
MOST_DEPTH = 64

# A string that is never closed runs to the end.
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)


def require_count(name: str, value: object, least: int = 0, most: float = MOST_COUNT) -> None:
    """Raise a ValueError unless `value` is an integer from `least` to `most`. A bool is refused."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, not {value:,}")


def require_draws(n: int, batch_shape: tuple[int, ...]) -> None:
    """Raise a ValueError unless n rows can be drawn for each member of a batch."""
    require_count("n", n, most=MOST_ROWS)
    members = math.prod(batch_shape)
    if int(n) * members > MOST_DRAWS:
        raise ValueError(
            f"n = {n:,} times {members:,} is more than the {MOST_DRAWS:,} draws that one call makes. "
            "Draw them in parts, each with a seed of its own"
        )


def parse_json(text: str | bytes) -> object:
    """Parse JSON. Raise a ValueError if it is none, or so deep that reading it could exhaust the stack."""
    if not isinstance(text, str | bytes | bytearray):
        raise ValueError(f"it must be the content of the file, not a {type(text).__name__}")
    content = text.encode(errors="replace") if isinstance(text, str) else text
    marks = np.frombuffer(_STRING.sub(b"", content), np.uint8)
    opens = np.isin(marks, list(b"[{"))
    brackets = opens[opens | np.isin(marks, list(b"]}"))]
    if np.cumsum(np.where(brackets, 1, -1)).max(initial=0) > MOST_DEPTH:
        raise ValueError(f"the JSON is nested more than {MOST_DEPTH} levels deep")
    # Editors on Windows begin a file with a byte order mark.
    return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
