"""Runs of different lengths stored end to end in one NumPy array."""

import numpy as np


def offsets(sizes: np.ndarray) -> np.ndarray:
    """Where each run starts, and where the last one ends."""
    bounds = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=bounds[1:])
    return bounds


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """arange(start, start + size) for each run, joined."""
    bounds = offsets(sizes)
    return np.repeat(starts - bounds[:-1], sizes) + np.arange(bounds[-1])


def run_starts(*keys: np.ndarray) -> np.ndarray:
    """The positions where any of the keys changes."""
    changed = np.ones(len(keys[0]), bool)
    changed[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(changed)


def gauss_rules(
    x: np.ndarray, weight: np.ndarray, sizes: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of each run's discrete measure, by Lanczos and Golub-Welsch: (runs, nodes)."""
    starts = offsets(sizes)[:-1]
    mass = np.add.reduceat(weight, starts)
    low, high = np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)
    current, pull = np.sqrt(weight / np.repeat(mass, sizes)), np.zeros_like(x)
    jacobi = np.zeros((len(sizes), nodes, nodes))
    for k in range(nodes):
        following = x * current - pull
        jacobi[:, k, k] = np.add.reduceat(following * current, starts)
        if k + 1 < nodes:
            following -= np.repeat(jacobi[:, k, k], sizes) * current
            jacobi[:, k + 1, k] = norm = np.sqrt(np.add.reduceat(following * following, starts))
            spread = np.repeat(np.maximum(norm, 1e-150), sizes)
            current, pull = following / spread, spread * current
    points, vectors = np.linalg.eigh(jacobi)
    return np.clip(points, low[:, None], high[:, None]), mass[:, None] * vectors[:, 0] ** 2
