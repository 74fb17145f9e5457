"""The rows of many pairs, end to end, and the distinct values and cells that they make."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.fitting.pair import Pair
from jaxcop.numerics.ragged import offsets, run_starts, run_sums, running_sums
from jaxcop.numerics.types import Flags, Floats, Integers


class Values(NamedTuple):
    """The distinct values of y in each sample, increasing."""

    y: Floats
    weight: Floats  # the rows that hold each
    sizes: Integers  # the values in each sample
    of_row: Integers

    def ranks(self) -> Floats:
        """Within each sample, with ties averaged."""
        return running_sums(self.weight, self.sizes) - (self.weight - 1) / 2


class Cells(NamedTuple):
    """Rows that share their category and their y, by sample, then category, then y.

    A group is the cells of one category of one sample.
    """

    value: Integers  # a position among the Values
    weight: Floats
    group_sizes: Integers  # the cells in each group
    categories: Integers  # the groups in each sample

    @staticmethod
    def merging(
        value: Integers, weight: Floats, group: np.ndarray, sample_sizes: Integers
    ) -> "Cells":
        """The cells of rows that are in order. `group` changes from each group to the next."""
        group_starts = run_starts(group)
        categories = np.diff(np.searchsorted(group_starts, offsets(sample_sizes)))
        starts = run_starts(group, value)
        group_sizes = np.diff(np.searchsorted(starts, group_starts), append=len(starts))
        if len(starts) == len(value):
            return Cells(value, weight, group_sizes, categories)
        return Cells(value[starts], np.add.reduceat(weight, starts), group_sizes, categories)

    def separated(self) -> Flags:
        """The samples in which y alone tells the category, in order, with no overlap."""
        bounds = offsets(self.group_sizes)
        least = self.value[bounds[:-1]]
        most = self.value[bounds[1:] - 1]
        # Each group is compared with the next, which for the last of a sample does not count.
        last = offsets(self.categories)[1:] - 1
        rising = most < np.roll(least, -1)
        falling = least > np.roll(most, -1)
        rising[last] = falling[last] = True
        firsts = offsets(self.categories)[:-1]
        return np.logical_and.reduceat(rising, firsts) | np.logical_and.reduceat(falling, firsts)


class Samples(NamedTuple):
    """Checked rows, by sample and then by y. Codes order the categories, and may skip numbers."""

    codes: np.ndarray
    y: Floats
    weights: Floats
    sizes: Integers  # the rows in each sample

    @staticmethod
    def of_pairs(pairs: Sequence[Pair]) -> "Samples":
        def one(pair: Pair) -> Samples:
            order = np.argsort(pair.y)
            return Samples(
                pair.codes[order], pair.y[order], pair.weights[order], np.array([len(order)])
            )

        return Samples.join([one(pair) for pair in pairs])

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        if len(parts) == 1:
            return parts[0]
        return Samples(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))

    def where(self, kept: Flags) -> "Samples":
        rows = np.repeat(kept, self.sizes)
        return Samples(self.codes[rows], self.y[rows], self.weights[rows], self.sizes[kept])

    def can_be_fitted(self, fewest_rows: int) -> Flags:
        """The samples that have enough rows, and neither column constant."""
        bounds = offsets(self.sizes)
        starts = bounds[:-1]
        x_varies = np.minimum.reduceat(self.codes, starts) < np.maximum.reduceat(self.codes, starts)
        y_varies = self.y[starts] < self.y[bounds[1:] - 1]
        return x_varies & y_varies & (run_sums(self.weights, self.sizes) >= fewest_rows)

    def values(self) -> Values:
        new = np.ones(len(self.y), bool)
        np.not_equal(self.y[1:], self.y[:-1], out=new[1:])
        bounds = offsets(self.sizes)
        new[bounds[:-1]] = True
        if new.all():
            return Values(self.y, self.weights, self.sizes, np.arange(len(new)))
        starts = np.flatnonzero(new)
        sizes = np.diff(np.searchsorted(starts, bounds))
        return Values(
            self.y[starts], np.add.reduceat(self.weights, starts), sizes, np.cumsum(new) - 1
        )

    def cells(self, values: Values) -> Cells:
        width = int(self.codes.max()) + 1
        # NumPy sorts integers of up to 16 bits in linear time.
        kind = np.min_scalar_type(width * len(self.sizes))
        first_group = (width * np.arange(len(self.sizes))).astype(kind)
        group = np.repeat(first_group, self.sizes) + self.codes.astype(kind)
        order = np.argsort(group, kind="stable")
        return Cells.merging(values.of_row[order], self.weights[order], group[order], self.sizes)


def is_separated(pair: Pair) -> bool:
    """Whether y alone tells the category."""
    sample = Samples.of_pairs([pair])
    return bool(sample.cells(sample.values()).separated().item())
