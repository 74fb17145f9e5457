"""`places`: the places that a fit gives to two columns, for use with `log_prob`."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcop.copulas.place import Place, from_shares, where
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.data.columns.values import Column
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.types import Floats
from jaxcop.pairs.margin import row_places
from jaxcop.pairs.observing import stand_for_intervals
from jaxcop.pairs.pair import FEWEST_ROWS, MIXED, Kind, Kinds, Reading, Ties, read_pair
from jaxcop.pairs.pairing import is_one_column
from jaxcop.runtime.arrays import FloatArray, array_module, as_floats, is_traced, require


def places(
    x: Column,
    y: Column,
    kinds: Kinds | None = None,
    ties: Ties = "auto",
    *,
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
) -> tuple[Place, Place]:
    """Give each row of two columns its places in (0, 1), by their ranks, as `fit` does.

    A row with a missing value keeps its position. Both its places are the whole of (0, 1), so its
    `log_prob` is 0. For an ordinal x, the sum of `log_prob` is then the `loglik` of `fit`.

    Args:
        x: The first column, as in `fit`. It may also be an array of numbers with the rows on its last
            axis and a batch before it, and may then be traced.
        y: The second. In a batch, the two broadcast together.
        kinds: As in `fit`. By default x is ordinal and y is continuous.
        ties: As in `fit`.
        levels: As in `fit`. Like the options below, it is not for a batch or a traced array.
        merge: As in `fit`.
        y_levels: As in `fit`.
        y_merge: As in `fit`.

    Returns:
        The places u of x and v of y, each in the shape of the columns.

    Examples:
        >>> u, v = jc.places([0, 0, 1, 2], [3.1, 2.5, 7.0, 9.4])
        >>> u
        Place(lower=[0, 0, 0.5, 0.75], upper=[0.5, 0.5, 0.75, 1])
        >>> v.lower.round(1)
        array([0.4, 0.2, 0.6, 0.8])
    """
    orders = {"levels": levels, "merge": merge, "y_levels": y_levels, "y_merge": y_merge}
    reading = Reading(kinds=MIXED if kinds is None else kinds, ties=ties, **orders)  # type: ignore[arg-type]
    if isinstance(x, pd.DataFrame) or isinstance(y, pd.DataFrame):
        raise ValueError("give columns, not a data frame; a batch has its rows on the last axis")
    if not is_traced((x, y)) and is_one_column(x) and is_one_column(y):
        return _of_columns(x, y, reading)
    if any(order is not None for order in orders.values()):
        raise ValueError(
            "levels and merge are for single columns; give a batch as numbers in order"
        )
    if "nominal" in reading.kinds:
        raise ValueError(
            "a nominal column is ordered from its data, so it cannot be a batch or traced"
        )
    return _of_arrays(x, y, reading)


def _of_columns(x: Column, y: Column, reading: Reading) -> tuple[Place, Place]:
    pair = read_pair(x, y, reading)
    row = np.cumsum(pair.kept) - 1
    u, v = (where(pair.kept, own[row], Place(0, 1)) for own in row_places(pair))
    return u, v


@lenient()
def _of_arrays(x: Column, y: Column, reading: Reading) -> tuple[Place, Place]:
    """The same by sorting alone, which JAX can trace."""
    xp = jnp if is_traced((x, y)) else np
    (first, x_missing), (second, y_missing) = _sortable("x", x), _sortable("y", y)
    *columns, missing = xp.broadcast_arrays(first, second, x_missing | y_missing)
    if missing.shape[-1:] < (FEWEST_ROWS,):
        raise ValueError(
            f"the rows lie on the last axis, and must be at least {FEWEST_ROWS}, but the shape is {missing.shape}"
        )

    def of_column(column: Floats, kind: Kind) -> Place:
        of_one = xp.vectorize(
            partial(_shares, kind, reading.ties), signature="(n),(n)->(n),(n),(n)"
        )
        return from_shares(*of_one(column, missing))

    u, v = map(of_column, columns, reading.kinds)
    return u, v


def _sortable(name: str, column: Column) -> tuple[FloatArray, FloatArray]:
    """Numbers in the order of the column, and where it is missing."""
    if is_traced(column):
        return jnp.asarray(column), jnp.isnan(jnp.asarray(column))
    floats = as_floats(name, column)  # type: ignore[arg-type]
    require(name, floats, lambda own: ~np.isinf(own), "be finite", where="at index")
    # Under a trace JAX may narrow the values to 32 bits, which would disorder them. It cannot harm ranks.
    exact = np.asarray(column) if np.asarray(column).dtype.kind in "iu" else floats
    return np.unique(exact, return_inverse=True)[1].reshape(floats.shape), np.isnan(floats)


def _shares(kind: Kind, ties: Ties, values: Floats, missing: Floats) -> tuple[Floats, ...]:
    """Those below, within and above the place of each row of one sample."""
    xp = array_module((values, missing))
    n = xp.maximum(len(values) - missing.sum(), 1)
    # The missing rows sort last.
    ordered = xp.sort(xp.where(missing, xp.nanmax(values), values))
    below = xp.searchsorted(ordered, values, side="left")
    up_to = xp.minimum(xp.searchsorted(ordered, values, side="right"), n)
    wide = stand_for_intervals(up_to - below, n, kind, ties)
    rank = (below + up_to + 1) / 2
    of_interval = xp.stack([below, up_to - below, n - up_to]) / n
    of_point = xp.stack([rank, 0 * rank, n + 1 - rank]) / (n + 1)
    return tuple(
        xp.where(missing, np.array([[0], [1], [0]]), xp.where(wide, of_interval, of_point))
    )
