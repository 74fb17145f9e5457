"""A checked sample of a mixed pair, and its cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxcop.engine.cells import Cells, units_of_masses
from jaxcop.fitting.columns import BadPair, name_of, numbers, ordinal_codes
from jaxcop.numerics.ragged import run_starts

FEWEST_ROWS = 4


@dataclass(frozen=True)
class Pair:
    """The complete rows, in their given order. Every level has at least one."""

    codes: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    levels: list[Any]
    dropped: int
    x_name: str
    y_name: str

    @property
    def n(self) -> int:
        return int(self.weights.sum())

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, self.weights).astype(np.int64)

    @property
    def cutpoints(self) -> np.ndarray:
        """0, the cumulative shares, and 1."""
        return np.concatenate([[0], np.cumsum(self.counts) / self.n])

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct values of y, their average ranks, and each row's place among them."""
        values, place = np.unique(self.y, return_inverse=True)
        tied = np.bincount(place, self.weights)
        return values, np.cumsum(tied) - (tied - 1) / 2, place

    @property
    def ranks(self) -> np.ndarray:
        return self.distinct[1][self.distinct[2]]

    @cached_property
    def merged(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tied rows as one cell, by category and then y: category, place of y, and weight."""
        count = len(self.distinct[0])
        keys, cell = np.unique(self.codes * count + self.distinct[2], return_inverse=True)
        return *np.divmod(keys, count), np.bincount(cell, self.weights)

    @property
    def separated(self) -> bool:
        """Whether y alone tells the category, in order, with no overlap."""
        category, place, _ = self.merged
        starts = run_starts(category)
        least, most = place[starts], np.maximum.reduceat(place, starts)
        return bool((most[:-1] < least[1:]).all() or (least[:-1] > most[1:]).all())

    def repeated(self) -> "Pair":
        """A row for each unit of weight."""
        codes, y = (
            np.repeat(column, self.weights.astype(np.int64)) for column in (self.codes, self.y)
        )
        return Pair(codes, y, np.ones(len(y)), self.levels, self.dropped, self.x_name, self.y_name)

    def y_quantile(self, v: np.ndarray) -> np.ndarray:
        """The inverse of rank / (n + 1), linear between order statistics."""
        return np.interp(v * (self.n + 1), np.arange(1, self.n + 1), np.sort(self.repeated().y))


def read_pair(
    x: Any,
    y: Any,
    weights: Any = None,
    levels: Sequence[Any] | None = None,
    merge: Mapping[Any, Any] | None = None,
) -> Pair:
    x_name, y_name = name_of(x, "x"), name_of(y, "y")
    (codes, order), values = ordinal_codes(x, x_name, levels, merge), numbers(y, y_name)
    counts = np.ones(len(values)) if weights is None else numbers(weights, "weights")
    for name, column in ((y_name, values), ("weights", counts)):
        if len(column) != len(codes):
            raise BadPair(
                "unequal_lengths",
                f"unequal lengths: {x_name} has {len(codes)} values and {name} has {len(column)}",
            )
    for wrong, rule in (
        (counts < 0, "not be negative"),
        (counts % 1 > 0, "be whole numbers, since they count repeated rows"),
    ):
        if wrong.any():
            raise BadPair(
                "bad_weights",
                f"weights must {rule}, but is {counts[wrong][0]:g} at position {wrong.argmax()}",
            )
    complete = (codes >= 0) & ~np.isnan(values) & ~np.isnan(counts)
    kept, dropped = complete & (counts > 0), int((~complete).sum())
    codes, values, counts = codes[kept], values[kept], counts[kept]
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


def rank_masses(pair: Pair) -> np.ndarray:
    """(2, distinct values): v and 1 - v by ranks, each times n + 1."""
    return np.stack([pair.distinct[1], pair.n + 1 - pair.distinct[1]])


def cells_of(pairs: Sequence[Pair], masses: Sequence[np.ndarray]) -> Cells:
    """One table a pair. `masses` holds the mass below and above each distinct y."""
    below, above = np.hstack(
        [mass[:, pair.merged[1]] for pair, mass in zip(pairs, masses, strict=True)]
    )
    weight = np.concatenate([pair.merged[2] for pair in pairs])
    group_sizes = np.concatenate([np.bincount(pair.merged[0]) for pair in pairs])
    table_sizes = np.array([len(pair.levels) for pair in pairs])
    return Cells.from_categories(units_of_masses(below, above), weight, group_sizes, table_sizes)
