"""Rank a rectangular batch on the device, where the rows then stay.

It serves the plain pairs: a few levels of x, a y without heavy ties, and nothing to warn of. The
host reads the others, and words their errors and warnings.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcop.copulas.cells import DeviceRows
from jaxcop.data.columns.suspects import may_hold_codes, suspect_numbers
from jaxcop.data.columns.ties import are_close, may_split_ties
from jaxcop.numerics.types import Flags, Integers
from jaxcop.pairs.observing import Observation, observe, stand_for_intervals
from jaxcop.pairs.pair import FEWEST_ROWS, MIXED, Ties
from jaxcop.pairs.samples import Samples
from jaxcop.runtime.devices import current_device, fetch
from jaxcop.runtime.kernels import kernel

_MOST_LEVELS = 20
# Whole numbers up to this are exact as floats.
_LARGEST_LEVEL = 2.0**53


class _Summary(NamedTuple):
    """All that the host learns of each pair. It counts the complete rows."""

    level: Float[Array, "pairs levels"]  # NaN beyond the last
    counts: Int[Array, "pairs levels"]
    rank_range: Float[Array, "pairs levels 2"]  # the least and the greatest rank of y in each level
    x_range: Float[Array, "pairs 2"]  # over all rows, as is the next
    y_range: Float[Array, "pairs 2"]
    plain: Bool[Array, " pairs"]


@kernel(static=1)
def _ranked(ties: Ties, x: Array, y: Array) -> tuple[Float[Array, " rows"], _Summary]:
    """The odds of each row's rank, by pair, then by x, then by y. Incomplete rows come last."""
    x, y = x.astype(float), y.astype(float)
    x_range, y_range = (jnp.stack([jnp.nanmin(own, 1), jnp.nanmax(own, 1)], 1) for own in (x, y))
    missing = jnp.isnan(x) | jnp.isnan(y)
    n = jnp.sum(~missing, axis=1, keepdims=True)
    y, x = lax.sort([jnp.where(missing, jnp.inf, own) for own in (y, x)], num_keys=1)

    position = jnp.arange(y.shape[1])[None]
    complete = position < n
    gaps = jnp.diff(y, axis=1, append=jnp.inf)
    ends_run = gaps != 0
    first = lax.cummax(jnp.where(jnp.roll(ends_run, 1, axis=1), position, 0), axis=1)
    last = lax.cummin(jnp.where(ends_run, position, y.shape[1]), axis=1, reverse=True)
    wide = stand_for_intervals(last - first + 1, n, "continuous", ties)
    split = are_close(gaps, jnp.abs(y_range).max(axis=1, keepdims=True))
    x, rank = lax.sort([x, (first + last) / 2 + 1], num_keys=2)

    level = jnp.cumsum(x != jnp.roll(x, 1, axis=1).at[:, 0].set(x[:, 0]), axis=1)
    numbers = jnp.arange(_MOST_LEVELS)[None, :, None]
    count = jnp.sum(complete[:, None] & (level[:, None] == numbers), axis=2)
    stop = jnp.cumsum(count, axis=1)
    start = stop - count

    def at(rows: Array, index: Array) -> Array:
        return jnp.take_along_axis(rows, index, axis=1, mode="clip")

    plain = ~jnp.any(complete & (wide | split), axis=1) & (stop[:, -1] == n[:, 0])
    summary = _Summary(
        level=jnp.where(count > 0, at(x, start), jnp.nan),
        counts=count,
        rank_range=jnp.stack([at(rank, start), at(rank, stop - 1)], axis=2),
        x_range=x_range,
        y_range=y_range,
        plain=plain,
    )
    return jnp.where(complete, (n + 1 - rank) / rank, 1).ravel(), summary


def _passes_checks(summary: _Summary, rows: int) -> Flags:
    """The pairs in which `check_pair` would find nothing to refuse or to warn of."""
    level, count, rank_range, x_range, y_range, good = map(np.array, summary)
    n = count.sum(axis=1)
    good &= (np.abs(x_range) < _LARGEST_LEVEL).all(axis=1) & np.isfinite(y_range).all(axis=1)
    # If y is constant, every rank is the middle one.
    y_varies = ((rank_range != (n[:, None, None] + 1) / 2) & (count[..., None] > 0)).any(
        axis=(1, 2)
    )
    good &= (n >= FEWEST_ROWS) & (count[:, 1] > 0) & y_varies
    good &= ~may_hold_codes(y_range) & ~may_split_ties(level)
    for i in np.flatnonzero(good & may_hold_codes(x_range)):
        good[i] = n[i] == rows and not suspect_numbers(np.repeat(level[i], count[i]), {})
    return good


def _outline(count: Integers, rank_range: np.ndarray) -> Samples:
    """Two rows for each level: its least y, and its greatest with the rest of its weight.

    They have the margin of x and the overlaps between levels that all the rows have. The host needs
    no more to lay out the tables and to test for separation.
    """
    repeats = np.stack([np.minimum(count, 1), count - 1], axis=2)
    sample, code, _ = index = np.nonzero(repeats > 0)
    rows = Samples(code, rank_range[index], repeats[index].astype(float), np.bincount(sample))
    return rows.take(np.lexsort((rows.y, sample)), rows.sizes)


def observe_on_device(
    x: np.ndarray | Array, y: np.ndarray | Array, ties: Ties
) -> tuple[Observation | None, Integers]:
    """The cells of the plain pairs among these rows of two arrays, and their positions."""
    odds, summary = _ranked(ties, *jax.device_put((x, y), current_device()))
    summary = fetch(summary)
    rows = x.shape[1]
    plain = np.flatnonzero(_passes_checks(summary, rows))
    if not len(plain):
        return None, plain
    outline = _outline(np.asarray(summary.counts)[plain], np.asarray(summary.rank_range)[plain])
    observation = observe(outline, MIXED, "midrank")
    cells = observation.cells._replace(rows=DeviceRows(odds, rows * plain))
    return observation._replace(cells=cells), plain
