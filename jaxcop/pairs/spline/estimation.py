"""Fit the spline to each of some samples."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxcop.copulas.cases import Rows, by_cases
from jaxcop.copulas.cells import Cells
from jaxcop.numerics.ragged import offsets
from jaxcop.pairs.spline.binning import Binned, bin_sample
from jaxcop.pairs.spline.curves import Curves
from jaxcop.pairs.spline.formulas import CASES
from jaxcop.pairs.spline.newton import Smoothed, smooth_samples
from jaxcop.runtime.blocks import block_size
from jaxcop.runtime.devices import fetch


class SplineFit(NamedTuple):
    """The spline of one sample, in NumPy arrays."""

    curves: Curves
    edf: float
    size: float  # what AIC charges: the edf, times the design effect of any sampling weights
    loglik: float
    status: str
    optimism: float = np.nan  # see `Smoothed`


def fit_splines(every: Cells) -> list[SplineFit]:
    """Fit each sample, whose x must be ordinal. Call it in float64."""
    samples = list(_samples(every))
    design_effects = every.design_effects().tolist()
    smoothed = _smooth_all(
        [bin_sample(cells, effect) for cells, effect in zip(samples, design_effects, strict=True)]
    )
    fits = []
    for cells, effect, own in zip(samples, design_effects, smoothed, strict=True):
        _, logs, _ = by_cases(CASES, False, own.curves, Rows((), cells.u, cells.v))
        loglik = float(cells.weight @ logs)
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
        first = cells.x[start]
        x, y, weight = cells.x[own] - first, cells.y[own], cells.weight[own]
        yield Cells(cells.x_places[first:], cells.y_places, x, y, weight, np.array([size]))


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
