"""From rows to cells: give each value its place in (0, 1), as a point or as an interval."""

from typing import NamedTuple

import numpy as np

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import (
    Place,
    from_logs,
    from_shares,
    logs_of,
)
from jaxcop.data.columns.ties import are_heavy
from jaxcop.numerics.ragged import offsets, run_sums, running_sums
from jaxcop.numerics.types import AnyArray, Flags, Integers
from jaxcop.pairs.margin_laws import MarginKind, Margins, margins_of, rank_points
from jaxcop.pairs.pair import Kind, Kinds, Pair, Ties, scaled_weights
from jaxcop.pairs.samples import Samples, Values


class Observation(NamedTuple):
    """The cells of some samples, and what a result reports of how they were made."""

    cells: Cells
    y_margins: Margins
    interval_rows: Integers  # in each sample, those with a continuous value taken as an interval
    ignored_ties: Flags  # the samples with heavy ties that the margin of y keeps as points


def stand_for_intervals(rows: AnyArray, n: AnyArray, kind: Kind, ties: Ties) -> AnyArray:
    """Which values do, if they hold so many rows of samples of n."""
    if kind != "continuous":
        return rows > 0
    return are_heavy(rows, n) if ties == "auto" else (rows > 1) & (ties == "interval")


def are_intervals(values: Values, kind: Kind, ties: Ties) -> Flags:
    n = np.repeat(run_sums(values.rows, values.sizes), values.sizes)
    return np.asarray(stand_for_intervals(values.rows, n, kind, ties))


def places_of(values: Values, is_interval: Flags, points: Place) -> Place:
    """The ends of an interval are the shares of the weight below its value, and not above it."""
    if not is_interval.any():
        return points
    bounds = offsets(values.sizes)
    up_to = running_sums(values.weight, values.sizes)
    chosen = np.flatnonzero(is_interval)
    sample = np.searchsorted(bounds, chosen, side="right") - 1
    total = up_to[bounds[1:] - 1][sample]
    below = np.where(chosen == bounds[sample], 0, up_to[chosen - 1])
    shares = (part / total for part in (below, values.weight[chosen], total - up_to[chosen]))
    logs = np.array(logs_of(points))
    logs[:, chosen] = logs_of(from_shares(*shares))
    return from_logs(*logs)


def observe(samples: Samples, kinds: Kinds, ties: Ties, margin: MarginKind = None) -> Observation:
    """The cells of `samples`. `margin` is that of y; x always has its ranks."""
    x_kind, y_kind = kinds
    weight = scaled_weights(samples.repeats, samples.sampling_weights, samples.sizes)
    y_values = Values.of(samples.y, samples.repeats, weight, samples.sizes)
    order = samples.order_by_x()
    repeats = samples.repeats[order]
    weight = repeats if samples.sampling_weights is None else weight[order]
    x_values = Values.of(samples.codes[order], repeats, weight, samples.sizes)
    square = None if samples.sampling_weights is None else weight**2 / repeats

    x_wide = are_intervals(x_values, x_kind, ties)
    y_wide = are_intervals(y_values, y_kind, ties)
    ignored_ties = np.zeros(len(samples.sizes), bool)
    if margin is not None:
        # A continuous law gives a single value no width.
        ignored_ties = np.logical_or.reduceat(y_wide, offsets(y_values.sizes)[:-1])
        y_wide[:] = False
    y_margins = margins_of(y_values, margin)
    rows = Cells(
        places_of(x_values, x_wide, rank_points(x_values)),
        places_of(y_values, y_wide, y_margins.points),
        x_values.of_row,
        y_values.of_row[order],
        weight,
        samples.sizes,
        square,
        ordinal_x=x_kind != "continuous",
        y_estimate=y_margins.estimate,
    )

    tied = np.zeros(len(repeats), bool)
    for kind, wide, value in ((x_kind, x_wide, rows.x), (y_kind, y_wide, rows.y)):
        if kind == "continuous" and wide.any():
            tied |= wide[value]
    interval_rows = run_sums(repeats * tied, samples.sizes).astype(np.int64)
    return Observation(rows.merged(), y_margins, interval_rows, ignored_ties)


def observe_pair(pair: Pair, margin: MarginKind = None) -> Observation:
    return observe(Samples.of_pairs([pair]), pair.kinds, pair.ties, margin)
