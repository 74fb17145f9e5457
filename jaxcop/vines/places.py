"""Where each row of a variable lies in (0, 1): in an interval, or at a point, whose width is 0."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.fitting.cells import POINT, Axis, Cells, Intervals, Observed
from jaxcop.fitting.uniforms import are_wide
from jaxcop.numerics.ragged import run_numbers, run_starts
from jaxcop.numerics.types import Floats, Integers


class PlacePair(NamedTuple):
    """The rows of the two variables of an edge."""

    u: Intervals
    v: Intervals


def points_at(odds: Floats) -> Intervals:
    """The points p for which (1 - p) / p is `odds`."""
    return Intervals(1 / (1 + odds), np.zeros(len(odds)), 1 / (1 + 1 / odds))


def places_on(axis: Axis) -> Intervals:
    """Those of the values of an axis."""
    places = points_at(axis.odds)
    put(places, axis.interval != POINT, axis.intervals)
    return places


def put(places: Intervals, rows: np.ndarray, values: Intervals) -> None:
    for share, new in zip(places, values, strict=True):
        share[rows] = new


def without_slivers(places: Intervals) -> Intervals:
    """The places, with each interval that is too narrow to measure made the point in its middle."""
    half = np.where(are_wide(places), 0, places.width / 2)
    return Intervals(places.below + half, places.width - 2 * half, places.above + half)


def widest_first(variables: Sequence[Intervals]) -> list[int]:
    """Their numbers: the ordinal ones, then those with ties that are intervals, then the others."""

    def narrowness(number: int) -> tuple[bool, bool]:
        width = variables[number].width
        return not width.all(), not width.any()

    return sorted(range(len(variables)), key=narrowness)


def batches_of(pairs: Sequence[PlacePair], most_rows: int, most_pairs: int) -> list[list[int]]:
    """The positions of the pairs with rectangles, and then of the others, in batches.

    U is the wider variable of each. Cells of one kind can be searched in one call.
    """
    batches: list[list[int]] = []
    for rectangles in (True, False):
        alike = [i for i, pair in enumerate(pairs) if pair.v.width.any() == rectangles]
        if alike:
            size = int(np.clip(most_rows // len(pairs[0].u.width), 1, most_pairs))
            batches += [alike[start : start + size] for start in range(0, len(alike), size)]
    return batches


def observed_of(pairs: Sequence[PlacePair], counts: Floats | None = None) -> Observed:
    """The cells of several edges, whose log-likelihoods are relative to independence.

    `counts` repeats the rows of all edges in turn.
    """
    sizes = np.array([len(pair.u.width) for pair in pairs])
    x, x_value = _axis([pair.u for pair in pairs])
    y, y_value = _axis([pair.v for pair in pairs])
    order = np.argsort(x_value * len(y.odds) + y_value)
    cells = Cells(
        x_value[order],
        y_value[order],
        np.ones(len(order)) if counts is None else counts[order],
        sizes,
    )
    return Observed(cells.merged(), x, y, ordinal_x=False, given=True)


def _axis(samples: list[Intervals]) -> tuple[Axis, Integers]:
    """The distinct places of each sample in turn, increasing, and the position of each row's."""
    places = Intervals(*map(np.concatenate, zip(*samples, strict=True)))
    sample = run_numbers(np.array([len(own.width) for own in samples]))
    odds = places.middle_odds
    order = np.lexsort((-odds, sample))
    starts = run_starts(sample[order], odds[order], places.width[order])
    value = np.empty(len(order), np.int64)
    value[order] = run_numbers(np.diff(starts, append=len(order)))
    distinct = places.take(order[starts])
    wide = distinct.width > 0
    return Axis.of(odds[order[starts]], wide, distinct.take(wide)), value
