"""Runs of different lengths stored end to end in one NumPy array."""

import numpy as np


def offsets(sizes: np.ndarray) -> np.ndarray:
    """Where each run starts, and where the last one ends."""
    bounds = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=bounds[1:])
    return bounds


def run_positions(sizes: np.ndarray) -> np.ndarray:
    """For each entry, its position within its run."""
    bounds = offsets(sizes)
    return np.arange(bounds[-1]) - np.repeat(bounds[:-1], sizes)


def run_starts(*keys: np.ndarray) -> np.ndarray:
    """The positions where any of the keys changes."""
    changed = np.ones(len(keys[0]), bool)
    changed[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(changed)


def run_numbers(sizes: np.ndarray) -> np.ndarray:
    """For each entry, the number of its run."""
    return np.repeat(np.arange(len(sizes)), sizes)


def run_sums(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sum over each run, none of which is empty."""
    return np.add.reduceat(values, offsets(sizes)[:-1])


def running_sums(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The cumulative sum within each run, of whole numbers."""
    # Integers are exact, so a large run cannot blur the sums of those after it.
    whole = counts.astype(np.int64)
    sums = np.cumsum(whole)
    starts = offsets(sizes)[:-1]
    return sums - np.repeat(sums[starts] - whole[starts], sizes)
