"""The latent correlation of every pair of a table's columns, and what each row adds to its error."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, ends_of, joined, middle_of
from jaxcop.copulas.registry import GAUSSIAN, parse_families
from jaxcop.copulas.scores import normal_density, scores_at
from jaxcop.data.columns.typed import TypedColumn
from jaxcop.engine import Accuracy, chunks, solve
from jaxcop.numerics.ragged import offsets, run_numbers, run_sums
from jaxcop.numerics.status import Status, succeeded
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.influence import Counted, influence, scores_of
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.mehler import polychoric_correlations
from jaxcop.pairs.observing import observe
from jaxcop.pairs.pair import FEWEST_ROWS, Kind, Ties, scaled_weights
from jaxcop.pairs.samples import Samples
from jaxcop.runtime.haste import is_small
from jaxcop.runtime.progress import Tally
from jaxcop.runtime.threads import map_chunks

# Ties that hide this share of the variance of the normal scores lower their correlation by 0.1%.
_MOST_HIDDEN = 0.002
# The rows that are moved into the empty cell of a 2 by 2 table, as in lavaan.
_CORRECTION = 0.5
# A pair with up to so many possible cells for each row is counted, and any other is sorted.
_CELLS_PER_ROW = 8

# The numbers of two columns.
Ends = tuple[int, int]


class _Counts(NamedTuple):
    """The cells of a pair, by x and then by y."""

    x: Integers  # positions among the column's values
    y: Integers
    rows: Floats
    weight: Floats

    @property
    def fault(self) -> str | None:
        if self.rows.sum() < FEWEST_ROWS:
            return "too_few_rows"
        return "constant" if self.x[0] == self.x[-1] or (self.y == self.y[0]).all() else None


class Estimates(NamedTuple):
    """Symmetric matrices."""

    rho: Float[np.ndarray, "columns columns"]  # NaN where there is none
    n: Int[np.ndarray, "columns columns"]
    status: np.ndarray  # of text


@dataclass(frozen=True)
class CodedTable:
    """Columns as positions among their values. Call its methods in float64."""

    margins: Sequence[Margin]
    codes: Int[np.ndarray, "columns rows"]  # a gap has the position after the last
    repeats: Floats
    weight: Floats  # the repeats times any sampling weights
    ties: Ties
    by_pair: bool  # whether each pair has the margins of its own rows, or those of its columns

    @staticmethod
    def of(
        margins: Sequence[Margin],
        values: Floats,
        repeats: Floats,
        weight: Floats,
        ties: Ties,
    ) -> "CodedTable":
        """Each pair has the margins of its columns."""
        codes = [np.searchsorted(own.values, row) for own, row in zip(margins, values, strict=True)]
        return CodedTable(
            margins, np.reshape(codes, (-1, len(repeats))), repeats, weight, ties, by_pair=False
        )

    @staticmethod
    def of_columns(
        columns: Sequence[TypedColumn],
        repeats: Floats,
        sampling: Floats | None,
        ties: Ties,
        by_pair: bool = True,
    ) -> "CodedTable":
        """Every row has some weight, and every level some row."""
        weight = scaled_weights(repeats, sampling, np.array([len(repeats)]))
        margins = []
        for column in columns:
            known = ~np.isnan(column.values)
            margins.append(Margin.of(column.in_rows(known), ties, repeats[known], weight[known]))
        codes = [
            np.where(own.codes < 0, len(margin.values), own.codes)
            for own, margin in zip(columns, margins, strict=True)
        ]
        return CodedTable(
            margins, np.reshape(codes, (-1, len(repeats))), repeats, weight, ties, by_pair
        )

    @property
    def is_short(self) -> bool:
        """Whether its kernels had best be hasty."""
        pairs = math.comb(len(self.margins), 2)
        return is_small(pairs, pairs * len(self.repeats))

    def estimates(self, done: Tally, accuracy: Accuracy | None = None) -> Estimates:
        """`done` counts the pairs. With a loose `accuracy`, a search counts wherever it ends."""
        count = len(self.margins)
        found = Estimates(
            np.where(np.eye(count), 1.0, np.nan),
            np.diag(np.array([own.rows.sum() for own in self.margins], int)),
            np.full((count, count), "", object),
        )

        def estimate(pairs: list[Ends]) -> None:
            usable, counts = [], []
            for i, j in pairs:
                own = self._counts(i, j)
                found.n[i, j] = found.n[j, i] = round(own.rows.sum())
                fault = own.fault
                corrected = not fault and self._has_empty_cell(i, j, own)
                found.status[i, j] = found.status[j, i] = fault or "empty_cell" * corrected
                if not fault:
                    usable.append((i, j))
                    counts.append(_corrected(own) if corrected else own)
            if usable:
                first, second = np.transpose(usable)
                continuous = not self.margins[first[0]].levels
                rho, status = _correlations(self._cells(usable, counts), continuous, accuracy)
                earlier = found.status[first, second]
                status = np.where(earlier == "", status, earlier)
                found.rho[first, second] = found.rho[second, first] = rho
                found.status[first, second] = found.status[second, first] = status
            done.add(len(pairs))

        map_chunks(estimate, self.batches())
        return found

    def batches(self, pairs: Sequence[Ends] | None = None) -> list[list[Ends]]:
        """Some pairs, by default all, in batches of one kind. The column with the wider places comes first."""
        narrowness = [(not own.levels, not own.has_intervals) for own in self.margins]
        kinds: dict[tuple[object, ...], list[Ends]] = {}
        for i, j in itertools.combinations(range(len(narrowness)), 2) if pairs is None else pairs:
            first, second = (i, j) if narrowness[i] <= narrowness[j] else (j, i)
            kinds.setdefault((narrowness[first], narrowness[second]), []).append((first, second))
        sizes = np.array([len(own.values) for own in self.margins])
        return [
            alike[part]
            for alike in kinds.values()
            for part in chunks(np.minimum(sizes[np.array(alike)].prod(axis=1), len(self.repeats)))
        ]

    def influences(self, pairs: list[Ends], rho: Floats) -> Iterator[Floats]:
        """What each row adds to the error of each correlation of a batch. All of them converged."""
        counts = [self._counts(i, j) for i, j in pairs]
        cells = self._cells(pairs, counts)
        scores = scores_of(Copula(GAUSSIAN.name, rho[:, None]), cells)
        rates = scores.rates[:, 0] / scores.information[:, 0, 0]
        runs = itertools.pairwise(offsets(cells.sizes))
        for (i, j), own, run, rate in zip(pairs, counts, runs, rates, strict=True):
            share = self._shares(self.rows_with(i, j))
            x, y = (
                Counted(
                    value, self.codes[k], share if self.by_pair else self._shares(self._known[k])
                )
                for value, k in ((own.x, i), (own.y, j))
            )
            cell = self._cells_of_rows(i, j, own)
            yield rate * influence(scores.terms.of_cells(slice(*run)), cell, share, x, y)[0]

    def rows_with(self, i: int, j: int) -> np.ndarray:
        return self._known[i] & self._known[j]

    def _cells_of_rows(self, i: int, j: int, counts: _Counts) -> Integers:
        """The position of each row's cell among the counts, or 0 if it has a gap."""
        of_cells, of_rows = (
            self._key(j, counts.x, counts.y),
            self._key(j, self.codes[i], self.codes[j]),
        )
        if not self._is_counted(i, j):
            return np.searchsorted(of_cells, of_rows) * self.rows_with(i, j)
        positions = np.zeros(self._size(i, j), int)
        positions[of_cells] = np.arange(len(of_cells))
        return positions[of_rows]

    def _shares(self, rows: np.ndarray) -> Floats:
        weight = self.weight * rows
        return weight / weight.sum()

    @cached_property
    def _known(self) -> np.ndarray:
        return self.codes < np.array([len(own.values) for own in self.margins])[:, None]

    @cached_property
    def _repeats(self) -> Floats | None:
        """None if all are 1, which is quicker to count."""
        return None if (self.repeats == 1).all() else self.repeats

    @cached_property
    def _is_weighted(self) -> bool:
        return not np.array_equal(self.weight, self.repeats)

    def _size(self, i: int, j: int) -> int:
        return (len(self.margins[i].values) + 1) * (len(self.margins[j].values) + 1)

    def _is_counted(self, i: int, j: int) -> bool:
        return self._size(i, j) <= _CELLS_PER_ROW * len(self.repeats)

    def _key(self, j: int, x: Integers, y: Integers) -> Integers:
        """One number for each pair of codes, where y has those of column j."""
        return x * (len(self.margins[j].values) + 1) + y

    def _counts(self, i: int, j: int) -> _Counts:
        cell = self._key(j, self.codes[i], self.codes[j])
        distinct = None
        if not self._is_counted(i, j):
            distinct, cell = np.unique(cell, return_inverse=True)
        rows = np.bincount(cell, self._repeats).astype(float)
        weight = np.bincount(cell, self.weight).astype(float) if self._is_weighted else rows
        held = rows.nonzero()[0]
        x_gap, y_gap = len(self.margins[i].values), len(self.margins[j].values)
        x, y = np.divmod(held if distinct is None else distinct, y_gap + 1)
        known = (x < x_gap) & (y < y_gap)
        return _Counts(x[known], y[known], rows[held[known]], weight[held[known]])

    def _has_empty_cell(self, i: int, j: int, counts: _Counts) -> bool:
        """Whether it is a 2 by 2 table with one."""
        has_three = len(counts.x) == 3 and bool(self.margins[i].levels and self.margins[j].levels)
        return has_three and len(set(counts.x)) == len(set(counts.y)) == 2

    def _cells(self, pairs: list[Ends], counts: list[_Counts]) -> Cells:
        x, y, rows, weight = map(np.concatenate, zip(*counts, strict=True))
        sizes = np.array([len(own.x) for own in counts])
        if not self.by_pair:
            (x_places, x), (y_places, y) = (
                _held_places([self.margins[pair[side]] for pair in pairs], value, sizes)
                for side, value in enumerate((x, y))
            )
            return Cells(x_places, y_places, x, y, weight, sizes, ordinal_x=False, supplied=True)
        sampling = weight / rows if self._is_weighted else None
        by_y = np.argsort(run_numbers(sizes) * (y.max() + 1) + y, kind="stable")
        samples = Samples(x, y.astype(float), rows, sizes, sampling).take(by_y, sizes)
        first, second = (self._kind(column) for column in pairs[0])
        return observe(samples, (first, second), self.ties).cells._replace(square=None)

    def _kind(self, column: int) -> Kind:
        return "ordinal" if self.margins[column].levels else "continuous"


def _held_places(
    margins: Sequence[Margin], value: Integers, sizes: Integers
) -> tuple[Place, Integers]:
    """The places that the cells of each sample have in its margin, and the position of each cell's."""
    counts = np.array([len(own.values) for own in margins])
    among_all = value + np.repeat(offsets(counts)[:-1], sizes)
    held = np.bincount(among_all, minlength=counts.sum()) > 0
    return joined([own.places for own in margins])[held], (np.cumsum(held) - 1)[among_all]


def _corrected(counts: _Counts) -> _Counts:
    """The 2 by 2 table with a little weight moved into its empty cell, so that the margins stay."""
    x, y = np.unique(counts.x).repeat(2), np.tile(np.unique(counts.y), 2)
    position = 2 * (counts.x > x[0]) + (counts.y > y[0])
    rows, weight = (np.bincount(position, own, 4) for own in (counts.rows, counts.weight))
    diagonal = np.array([1, -1, -1, 1])
    signs = diagonal * diagonal[rows.argmin()]
    moved = min(_CORRECTION, weight[signs < 0].min() / 2)
    return _Counts(x, y, rows + _CORRECTION * signs, weight + moved * signs)


def _correlations(
    cells: Cells, continuous: bool, accuracy: Accuracy | None
) -> tuple[Floats, np.ndarray]:
    """That of each sample, and its status.

    It is the Gaussian copula's, unless both variables are `continuous` and that of their normal scores will do.
    """
    rho, hidden = _score_correlations(cells)
    status = np.where(
        np.abs(rho) > GAUSSIAN.parameters[0].box[1], Status.AT_BOUND, Status.CONVERGED
    )
    fitted = (hidden.sum(axis=0) > _MOST_HIDDEN) | (not continuous)
    if not (cells.x_places.is_point.any() or cells.y_places.is_point.any()):
        # Intervals weaken the scores' correlation by about this.
        rho = polychoric_correlations(cells, rho / np.sqrt(np.prod(1 - hidden, axis=0)))
        fitted = np.isnan(rho)
    if fitted.any():
        own = cells.take(np.flatnonzero(fitted.repeat(cells.sizes)))._replace(
            sizes=cells.sizes[fitted]
        )
        fits = solve(own, parse_families("gaussian"), accuracy=accuracy)[GAUSSIAN]
        status[fitted] = fits.status
        usable = succeeded(fits.status) | (accuracy is not None)
        rho[fitted] = np.where(usable, fits.params[:, 0], np.nan)
    return rho, np.array([code.name.lower() for code in Status], object)[status]


def _score_correlations(cells: Cells) -> tuple[Floats, Float[np.ndarray, "2 samples"]]:
    """That of each sample, and the share of each variable's variance that its intervals hide."""

    def mean(values: Floats) -> Floats:
        return run_sums(cells.weight * values, cells.sizes) / cells.n

    sides = (cells.x_places, cells.x), (cells.y_places, cells.y)
    hidden = np.array([mean(_variances_within(places)[value]) for places, value in sides])
    x, y = (scores_at(middle_of(places))[value] for places, value in sides)
    x, y = (own - mean(own).repeat(cells.sizes) for own in (x, y))
    found = np.clip(mean(x * y) / np.sqrt(mean(x * x) * mean(y * y)), -1, 1)
    return found, hidden


def _variances_within(places: Place) -> Floats:
    """That of a standard normal variable within each place."""
    variances = np.zeros(places.shape)
    if (wide := ~places.is_point).any():
        intervals = places[wide]
        scores = scores_at(ends_of(intervals))
        density = normal_density(scores) / intervals.width
        variances[wide] = (
            1 - np.diff(scores * density, axis=0)[0] - np.diff(density, axis=0)[0] ** 2
        )
    return variances
