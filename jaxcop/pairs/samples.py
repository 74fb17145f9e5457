"""The rows of many pairs, end to end, and the distinct values that they hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.numerics.ragged import (
    offsets,
    run_starts,
    run_sums,
    running_sums,
    runs_from,
    sums_by,
)
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.pairs.pair import Pair


class Values(NamedTuple):
    """The distinct values of one variable in each sample, increasing."""

    value: np.ndarray
    rows: Floats  # that hold each, with their repeats
    weight: Floats  # the same, with sampling weights
    sizes: Integers  # the values in each sample
    of_row: Integers

    @staticmethod
    def of(column: np.ndarray, rows: Floats, weight: Floats, sizes: Integers) -> "Values":
        """Those of a column that increases within each sample."""
        bounds = offsets(sizes)
        starts = run_starts(column, also=bounds[:-1])
        if len(starts) == len(column):
            return Values(column, rows, weight, sizes, starts)
        of_row = runs_from(starts, len(column))
        value_rows = sums_by(of_row, rows)
        value_weight = value_rows if weight is rows else sums_by(of_row, weight)
        value_counts = np.diff(np.searchsorted(starts, bounds))
        return Values(column[starts], value_rows, value_weight, value_counts, of_row)

    def ranks(self) -> Floats:
        """Within each sample, with ties averaged."""
        return running_sums(self.weight, self.sizes) - (self.weight - 1) / 2


class Samples(NamedTuple):
    """Checked rows, by sample and then by y. Codes order the values of x, and may skip numbers."""

    codes: np.ndarray
    y: Floats
    repeats: Floats  # the frequency weights
    sizes: Integers  # the rows in each sample
    sampling_weights: Floats | None = None  # on any scale

    @staticmethod
    def of_pairs(pairs: Sequence[Pair]) -> "Samples":
        def one(pair: Pair) -> Samples:
            size = np.array([len(pair.weights)])
            rows = Samples(pair.x.codes, pair.y.values, pair.weights, size, pair.sampling_weights)
            return rows.take(np.argsort(rows.y), size)

        return Samples.join([one(pair) for pair in pairs])

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        if len(parts) == 1:
            return parts[0]
        return Samples._make(
            None if fields[0] is None else np.concatenate(fields)
            for fields in zip(*parts, strict=True)
        )

    def take(self, rows: Integers | Flags, sizes: Integers) -> "Samples":
        sampling = None if self.sampling_weights is None else self.sampling_weights[rows]
        return Samples(self.codes[rows], self.y[rows], self.repeats[rows], sizes, sampling)

    def where(self, kept: Flags) -> "Samples":
        return self.take(np.repeat(kept, self.sizes), self.sizes[kept])

    def can_be_fitted(self, fewest_rows: int) -> Flags:
        """The samples that have enough rows, and neither column constant."""
        bounds = offsets(self.sizes)
        starts = bounds[:-1]
        x_varies = np.minimum.reduceat(self.codes, starts) < np.maximum.reduceat(self.codes, starts)
        y_varies = self.y[starts] < self.y[bounds[1:] - 1]
        return x_varies & y_varies & (run_sums(self.repeats, self.sizes) >= fewest_rows)

    def order_by_x(self) -> Integers:
        """The rows by sample, then by x, then by y."""
        width = int(self.codes.max()) + 1
        # NumPy sorts integers of up to 16 bits in linear time.
        kind = np.min_scalar_type(width * len(self.sizes))
        first = (width * np.arange(len(self.sizes))).astype(kind)
        key = np.repeat(first, self.sizes) + self.codes.astype(kind)
        if kind.itemsize != 4:
            return np.argsort(key, kind="stable")
        # A plain sort is several times faster than a stable one, so the key takes the row along.
        with_row = (key.astype(np.uint64) << 32) | np.arange(len(key), dtype=np.uint64)
        return (np.sort(with_row) & (2**32 - 1)).astype(np.int64)
