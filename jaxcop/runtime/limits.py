"""Sizes far beyond real use, which are refused at once. docs/reference.md states them."""

import math

import numpy as np

# Of replicates, folds, starts, steps or quadrature nodes.
MOST_COUNT = 10**6
MOST_WORKERS = 4096
# The rows of one sample, and those of all the samples or columns of one call together.
MOST_ROWS = 10**8
MOST_DRAWS = 10**9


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
