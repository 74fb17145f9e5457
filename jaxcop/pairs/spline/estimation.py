"""Fit the spline to the cells of some samples, or to the user's columns."""

from collections import defaultdict
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np

from jaxcop.copulas.cases import Rows, by_cases
from jaxcop.copulas.cells import Cells
from jaxcop.data.columns.advice import warn
from jaxcop.engine import Fits
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.status import Status
from jaxcop.numerics.types import Floats
from jaxcop.pairs.chunks import observe_chunk
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair, Reading, read_pair
from jaxcop.pairs.pairing import ManyColumns, PairColumns, column_lengths, is_one_column, line_up
from jaxcop.pairs.spline.binning import Binned, bin_sample
from jaxcop.pairs.spline.copula import SplineCopula, spline_batch, unfitted
from jaxcop.pairs.spline.formulas import CASES
from jaxcop.pairs.spline.newton import Smoothed, smooth_samples
from jaxcop.runtime.blocks import block_size
from jaxcop.runtime.devices import fetch, in_float64
from jaxcop.runtime.threads import even_chunks, map_chunks

# The rows of the data sets that one thread holds at a time, unless one data set has more.
_ROWS_PER_CHUNK = 200_000


def fit_splines(every: Cells) -> tuple[list[SplineCopula], list[float]]:
    """The spline of each sample, whose x must be ordinal, and its `Smoothed.optimism`. Call it in float64."""
    samples = list(_samples(every))
    smoothed = _smooth_all(list(map(bin_sample, samples, every.design_effects().tolist())))
    splines = []
    for cells, own in zip(samples, smoothed, strict=True):
        _, logs, _ = by_cases(CASES, False, own.curves, Rows((), cells.u, cells.v))
        loglik = cells.weight @ logs
        status = "converged" if own.converged else "max_iterations"
        if not np.isfinite(loglik):
            status = "not_finite"
        splines.append(SplineCopula(own.curves, cast("Floats", own.edf), loglik, (status,)))
    return splines, [float(own.optimism) for own in smoothed]


def as_fits(splines: list[SplineCopula], value: Floats) -> Fits:
    """In the form of a family's fits, so that they can be ranked beside those."""
    count = len(splines)
    return Fits(
        problem=np.arange(count),
        rotation=np.zeros(count, int),
        params=np.zeros((count, 0)),
        value=value,
        error=np.zeros(count),
        status=np.array([Status[str(fit.status).upper()] for fit in splines]),
    )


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


def spline_cautions(copula: SplineCopula, n: int) -> list[str]:
    """Return what the user should know of a fit to n rows."""
    if copula.status != "converged":
        return [f"the spline's fit ended with the status {copula.status}"]
    shares = np.diff(copula.cutpoints)
    # A penalised fit cannot be below independence until its shares are made exact.
    if copula.loglik < n * shares @ np.log(shares) - 1:
        return [
            "the spline fits worse than independence, because y is far from uniform on the copula's "
            "scale. Use margin='ranks', with ties='interval' if y has ties."
        ]
    return []


@in_float64
def spline_of(pair: Pair) -> SplineCopula:
    """Fit a checked pair whose x is ordinal."""
    (spline,), _ = fit_splines(observe_pair(pair).cells)
    return spline


@in_float64
def fit_columns(
    x: ManyColumns,
    y: ManyColumns,
    weights: ManyColumns | None,
    sampling: ManyColumns | None,
    reading: Reading,
) -> SplineCopula:
    """Do the work of `SplineCopula.from_mixed`."""
    if is_one_column(x) and is_one_column(y):
        pair = read_pair(x, y, reading, weights, sampling)  # type: ignore[arg-type]
        copula = spline_of(pair)
        cautions = spline_cautions(copula, pair.n)
    else:
        columns, _, cautions = line_up(x, y, weights, sampling)
        copula, doubts = _fit_batch(columns, reading)
        if doubts:
            cautions.append(
                doubts[0] + (f" ({len(doubts) - 1} more; see status)" if doubts[1:] else "")
            )
    for caution in cautions:
        warn(caution)
    return copula


def _fit_batch(columns: PairColumns, reading: Reading) -> tuple[SplineCopula, list[str]]:
    def fit_part(part: slice) -> tuple[list[SplineCopula], list[str]]:
        observation, read = observe_chunk(columns.part(part), reading, None)
        fits = {i: unfitted(error.status) for i, error in read.bad.items()}
        if observation is not None:
            splines, _ = fit_splines(observation.cells)
            fits.update(zip(read.positions.tolist(), splines, strict=True))
        doubts = {i: f"was not fitted: {error}" for i, error in read.bad.items()}
        doubts |= {
            i: f"may be wrong: {pair.cautions[0]}"
            for i, pair in read.singly.items()
            if pair.cautions
        }
        return [fits[i] for i in sorted(fits)], [
            f"data set {part.start + i} {doubts[i]}" for i in doubts
        ]

    per_chunk = max(1, _ROWS_PER_CHUNK // max(1, column_lengths(columns.ys).max()))
    parts = map_chunks(fit_part, even_chunks(len(columns.xs), per_chunk))
    doubts = [doubt for _, own in parts for doubt in own]
    return spline_batch([fit for own, _ in parts for fit in own]), doubts
