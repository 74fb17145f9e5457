"""Fit the spline to each of some samples."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.fitting.cells import POINT, Axis, Cells, Observed
from jaxcop.fitting.scores import scores_of_odds
from jaxcop.nonparametric.spline.binning import Binned, bin_sample
from jaxcop.nonparametric.spline.curves import Curves, at_level
from jaxcop.nonparametric.spline.newton import Smoothed, smooth_samples
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.types import Floats, Integers
from jaxcop.runtime.blocks import block_size, blockwise
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.kernels import kernel

_POINTS_PER_BLOCK = 1024
_INTERVALS_PER_BLOCK = 256


class SplineFit(NamedTuple):
    """The spline of one sample, in NumPy arrays."""

    curves: Curves
    edf: float
    size: float  # what AIC charges: the edf, times the design effect of any sampling weights
    loglik: float
    status: str
    optimism: float = np.nan  # see `Smoothed`


def fit_splines(observed: Observed) -> list[SplineFit]:
    """Fit each sample, whose x must be ordinal. Call it in float64."""
    samples = list(_samples(observed.cells))
    design_effects = observed.design_effects().tolist()
    smoothed = _smooth_all(
        [
            bin_sample(cells, observed.y, effect)
            for cells, effect in zip(samples, design_effects, strict=True)
        ]
    )
    places = Places.of(observed.y)
    fits = []
    for cells, effect, own in zip(samples, design_effects, smoothed, strict=True):
        loglik = float(cells.weight @ log_cells(own.curves, cells.x, places.take(cells.y)))
        status = "converged" if own.converged else "max_iterations"
        if not np.isfinite(loglik):
            status = "not_finite"
        edf = float(own.edf)
        fits.append(SplineFit(own.curves, edf, edf * effect, loglik, status, float(own.optimism)))
    return fits


def _samples(cells: Cells) -> Iterator[Cells]:
    """The cells of each sample, with its levels numbered from 0."""
    for start, size in zip(offsets(cells.sizes)[:-1], cells.sizes, strict=True):
        own = slice(start, start + size)
        levels = cells.x[own] - cells.x[start]
        yield Cells(levels, cells.y[own], cells.weight[own], np.array([size]))


def _smooth_all(samples: list[Binned]) -> list[Smoothed]:
    """Send the samples to the device in blocks of one shape."""
    by_shape = defaultdict(list)
    for position, sample in enumerate(samples):
        by_shape[sample.weights.shape].append(position)
    blocks = []
    results = []
    for positions in by_shape.values():
        size = block_size(1, len(positions))
        for start in range(0, len(positions), size):
            block = positions[start : start + size]
            filled = [samples[i] for i in block + block[-1:] * (size - len(block))]
            results.append(smooth_samples(Binned._make(map(np.stack, zip(*filled, strict=True)))))
            blocks.append(block)
    found = {
        position: jax.tree.map(lambda leaf, lane=lane: leaf[lane], result)
        for block, result in zip(blocks, fetch(results), strict=True)
        for lane, position in enumerate(block)
    }
    return [found[position] for position in range(len(samples))]


class Places(NamedTuple):
    """The normal scores of the ends of some values of V. Those of a point are equal."""

    lower: Floats
    upper: Floats

    @staticmethod
    def of(axis: Axis) -> "Places":
        lower = scores_of_odds(axis.odds)
        upper = lower.copy()
        if not axis.all_points:
            ends = scores_of_odds(axis.intervals.end_odds.ravel()).reshape(-1, 2)
            wide = axis.interval != POINT
            lower[wide], upper[wide] = ends.T
        return Places(lower, upper)

    def take(self, values: Integers) -> "Places":
        return Places(self.lower[values], self.upper[values])


def log_cells(curves: Curves, level: Integers, places: Places) -> Floats:
    """Return log P(X = level | V), where V is a point or lies in an interval. Call it in float64."""
    logs = np.empty(len(level))
    wide = places.lower < places.upper
    if not wide.all():
        arrays = level[~wide].astype(np.int64), places.lower[~wide]
        logs[~wide] = blockwise(
            lambda *block: _at_points(curves, *block), _POINTS_PER_BLOCK, *arrays
        )
    if wide.any():
        logs[wide] = blockwise(
            lambda *block: _in_intervals(curves, *block),
            _INTERVALS_PER_BLOCK,
            level[wide].astype(np.int64),
            places.lower[wide],
            places.upper[wide],
        )
    return logs


@kernel()
def _at_points(curves: Curves, level: Array, score: Array) -> Array:
    return at_level(curves.log_probabilities(score), level)


@kernel()
def _in_intervals(curves: Curves, level: Array, lower: Array, upper: Array) -> Array:
    below_lower, below_upper = curves.masses(jnp.stack([lower, upper]))
    # The difference keeps about 16 decimal places, so it cannot tell a smaller mass from 0.
    inside = jnp.maximum(below_upper - below_lower, 1e-18 * curves.shares)
    return jnp.log(at_level(inside, level) / inside.sum(axis=1))
