"""One checked sample of a mixed pair."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcop.fitting.columns import (
    BadPair,
    Column,
    Level,
    Levels,
    Merge,
    name_of,
    numbers,
    ordinal_codes,
)
from jaxcop.numerics.types import Floats, Integers

FEWEST_ROWS = 4
# Ranks are sums of weights, and must stay exact.
LARGEST_WEIGHT = 1e12


@dataclass(frozen=True)
class Pair:
    """The complete rows, in their given order. Every level has at least one."""

    codes: Integers
    y: Floats
    weights: Floats  # whole numbers, which count repeated rows
    levels: list[Level]
    dropped: int
    x_name: str
    y_name: str

    @property
    def n(self) -> int:
        return int(self.weights.sum())

    @property
    def counts(self) -> Integers:
        """The rows in each level."""
        return np.bincount(self.codes, self.weights).astype(np.int64)

    @property
    def cutpoints(self) -> Floats:
        """0, the cumulative shares, and 1."""
        return np.concatenate([[0], np.cumsum(self.counts) / self.n])

    def repeated(self) -> "Pair":
        """A row for each unit of weight."""
        row = np.repeat(np.arange(len(self.y)), self.weights.astype(np.int64))
        return replace(self, codes=self.codes[row], y=self.y[row], weights=np.ones(len(row)))

    def y_quantile(self, v: Floats) -> Floats:
        """The inverse of rank / (n + 1), linear between order statistics."""
        return np.interp(v * (self.n + 1), np.arange(1, self.n + 1), np.sort(self.repeated().y))


def read_pair(
    x: Column, y: Column, weights: Column | None = None, levels: Levels = None, merge: Merge = None
) -> Pair:
    """Check the user's columns, and drop the rows that have a missing value. Raises `BadPair`."""
    x_name = name_of(x, "x")
    y_name = name_of(y, "y")
    codes, order = ordinal_codes(x, x_name, levels, merge)
    values = numbers(y, y_name)
    counts = np.ones(len(values)) if weights is None else numbers(weights, "weights")
    for name, column in ((y_name, values), ("weights", counts)):
        if len(column) != len(codes):
            raise BadPair(
                "unequal_lengths",
                f"unequal lengths: {x_name} has {len(codes)} values and {name} has {len(column)}",
            )
    _check_weights(counts)

    complete = (codes >= 0) & ~np.isnan(values) & ~np.isnan(counts)
    dropped = int((~complete).sum())
    kept = complete & (counts > 0)
    if not kept.all():
        codes = codes[kept]
        values = values[kept]
        counts = counts[kept]
    if counts.sum() < FEWEST_ROWS:
        raise BadPair(
            "too_few_rows",
            f"too few rows: {counts.sum():g} are complete ({dropped} dropped), and a fit needs {FEWEST_ROWS}",
        )
    present = np.bincount(codes) > 0
    used = [order[i] for i in np.flatnonzero(present)]
    if len(used) < 2:
        raise BadPair("one_category", f"{x_name} is constant: it has one category, {used[0]!r}")
    if values.min() == values.max():
        raise BadPair("constant_y", f"{y_name} is constant: every value is {values[0]:g}")
    return Pair((np.cumsum(present) - 1)[codes], values, counts, used, dropped, x_name, y_name)


def _check_weights(counts: Floats) -> None:
    faults = {
        "not be negative": counts < 0,
        "be whole numbers, since they count repeated rows": counts > np.floor(counts),
        f"not exceed {LARGEST_WEIGHT:g}": counts > LARGEST_WEIGHT,
    }
    for rule, wrong in faults.items():
        if wrong.any():
            raise BadPair(
                "bad_weights",
                f"weights must {rule}, but is {counts[wrong][0]:g} at position {wrong.argmax()}",
            )
