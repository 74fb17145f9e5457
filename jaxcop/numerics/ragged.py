"""Runs of different lengths stored end to end in one NumPy array."""

from typing import cast

import numpy as np

from jaxcop.numerics.types import AnyArray

# The finest step of the weights that `running_sums` adds exactly.
GRAIN = 2.0**-32


def offsets(sizes: np.ndarray) -> np.ndarray:
    """Where each run starts, and where the last one ends."""
    bounds = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=bounds[1:])
    return bounds


def run_positions(sizes: np.ndarray) -> np.ndarray:
    """For each entry, its position within its run."""
    bounds = offsets(sizes)
    return np.arange(bounds[-1]) - np.repeat(bounds[:-1], sizes)


def run_starts(*keys: np.ndarray, also: np.ndarray | int = 0) -> np.ndarray:
    """The positions where any of the keys changes, and those in `also`, which must hold the first."""
    changed = np.zeros(len(keys[0]), bool)
    changed[also] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


def run_numbers(sizes: np.ndarray) -> np.ndarray:
    """For each entry, the number of its run."""
    return np.repeat(np.arange(len(sizes)), sizes)


def runs_from(starts: np.ndarray, length: int) -> np.ndarray:
    """`run_numbers` from the starts of runs that are not empty. It is quicker if they are short."""
    steps = np.zeros(length, np.int64)
    steps[starts[1:]] = 1
    return np.cumsum(steps, out=steps)


def sums_by(number: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the values that have each number. Over short runs it is quicker than `run_sums`."""
    return np.bincount(number, values)


def run_sums(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sum over each run, none of which is empty."""
    return np.add.reduceat(values, offsets(sizes)[:-1])


def running_sums(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The cumulative sum within each run, of multiples of GRAIN that are not negative."""
    starts = offsets(sizes)[:-1]

    # Integers are exact, so a large run cannot blur the sums of those after it.
    def of_integers(counts: np.ndarray) -> np.ndarray:
        sums = np.cumsum(counts)
        return sums - np.repeat(sums[starts] - counts[starts], sizes)

    whole = weights.astype(np.int64)
    if np.array_equal(whole, weights):
        return of_integers(whole)
    grains = ((weights - whole) / GRAIN).astype(np.int64)
    return of_integers(whole) + GRAIN * of_integers(grains)


def padded(array: AnyArray, length: int, fill: float | None = None) -> np.ndarray:
    """`array` with its first axis filled up to `length`, by `fill` or else by its last entry."""
    if len(array) == length:
        return cast(np.ndarray, array)
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    result[len(array) :] = array[-1] if fill is None else fill
    return result
