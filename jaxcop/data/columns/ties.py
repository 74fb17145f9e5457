"""Say which ties are heavy, and find those that rounding has split, as it does 0.3 and 0.1 + 0.2.

A split tie is only ever warned of, since the difference could be real.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxcop.data.columns.spelling import Level
from jaxcop.numerics.types import AnyArray, Flags, Floats

# A value is a heavy tie if it has so many rows, and this percentage of all.
HEAVY_ROWS = 10
_HEAVY_PERCENT = 1

# The relative error of a computed number. It allows for digits that cancel, as in 100.3 - 100.
_ROUNDING = 1e-12
# What is left where 0 was meant, over the column's largest size. Less is a real value, like a p-value.
_LEAST_RESIDUE = 1e-19
_LARGEST_RESIDUE = 1e-14
_SAMPLE_ROWS = 10_000


def are_heavy(rows: AnyArray, n: AnyArray | int) -> Flags:
    """Which values are heavy ties, if they hold these rows of a sample of n."""
    return cast(Flags, (rows >= HEAVY_ROWS) & (100 * rows >= _HEAVY_PERCENT * n))


def are_close(gaps: AnyArray, largest: AnyArray) -> Flags:
    """Which gaps between values may be rounding, in a column whose largest size is this."""
    return cast(Flags, (gaps > 0) & (gaps <= _ROUNDING * largest))


def may_split_ties(columns: np.ndarray) -> Flags:
    """A quick test of each row of an array, which is true wherever this module would warn."""
    if columns.dtype.kind != "f":
        return np.zeros(len(columns), bool)
    ordered = np.sort(columns, axis=1)
    largest = np.fmax(np.abs(ordered[:, 0]), np.abs(np.fmax.reduce(ordered, axis=1)))
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.diff(ordered, axis=1)
    found = np.array(are_close(gaps, largest[:, None]).any(axis=1))
    # The small values of a column that spans many powers of ten are that close too.
    for i in np.flatnonzero(found):
        finite = ordered[i, np.isfinite(ordered[i])]
        found[i] = _next_differs_by_rounding(np.unique(finite).astype(float)).any()
    return found


def split_tie_cautions(name: str, values: Floats) -> list[str]:
    """Return the warning for a continuous column, if rounding seems to have split a heavy tie."""
    known = values[~np.isnan(values)]
    if not _may_have_heavy_ties(known):
        return []
    distinct, counts = np.unique(known, return_counts=True)
    heavy = are_heavy(counts[:-1] + counts[1:], len(known))
    return _cautions(name, distinct, heavy & _next_differs_by_rounding(distinct))


def split_level_cautions(name: str, levels: Sequence[Level]) -> list[str]:
    """Return the warning for an ordinal column, if rounding seems to have split a level."""
    distinct = np.unique([float(level) for level in levels if isinstance(level, int | float)])
    return _cautions(name, distinct, _next_differs_by_rounding(distinct))


def _may_have_heavy_ties(values: Floats) -> bool:
    """Spare a long column its sorting. Half of a heavy tie is drawn about 50 times in this sample."""
    if len(values) <= _SAMPLE_ROWS:
        return True
    sample = np.random.default_rng(0).choice(values, _SAMPLE_ROWS)
    return bool(np.unique(sample, return_counts=True)[1].max() >= HEAVY_ROWS)


def _next_differs_by_rounding(distinct: Floats) -> Flags:
    """A flag for each of these increasing values but the last."""
    lower, upper = distinct[:-1], distinct[1:]
    with np.errstate(over="ignore"):
        gaps = upper - lower
    # Large whole numbers, such as times, may be close and yet exact.
    close = (gaps <= _ROUNDING * np.abs(upper)) & (gaps < 1)
    largest = np.abs(distinct).max(initial=0)
    is_residue = (gaps > _LEAST_RESIDUE * largest) & (gaps < min(_LARGEST_RESIDUE * largest, 1))
    return close | (is_residue & ((lower == 0) | (upper == 0)))


def _cautions(name: str, distinct: Floats, split: Flags) -> list[str]:
    if not split.any():
        return []
    first = split.argmax()
    lower, upper = distinct[first : first + 2].tolist()
    return [
        f"{name} has values that seem to differ only by rounding, such as {lower!r} and {upper!r}. "
        "They were ranked as different values. If they are the same, round the column first."
    ]
