"""Compute a result for each of the user's rows, with NaN where there is none to be had."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxcop.fitting.columns.advice import warn
from jaxcop.numerics.types import Floats
from jaxcop.vines.edges import (
    LEAST_SHARE,
)
from jaxcop.vines.recursion import Conditionals

# A result that changes when the floor of the probabilities is raised to this rests on that floor.
_RAISED_FLOOR = 1e-200
_TOLERANCE = 1e-6
_MOST_ROWS_NAMED = 5


def by_row(
    values: Float[np.ndarray, "variables rows"],
    conditionals_of: Callable[[Floats, float], Conditionals],
    function: Callable[[Conditionals, Floats], Floats],
    shape: tuple[int, ...] = (),
    scale: float = 1.0,
) -> Float[np.ndarray, "rows *shape"]:
    """Apply `function` to the complete rows. The others get NaN.

    So, with a warning, does a row whose result depends on a probability that no float can hold.

    Args:
        values: The rows, with NaN where a value is missing.
        conditionals_of: Places some rows in the vine, with a floor on the probabilities.
        function: Takes the conditionals of some rows, and their values.
        shape: The shape of one row's result.
        scale: The size of a result, to which its accuracy is relative.
    """
    result = np.full((values.shape[1], *shape), np.nan)
    complete = np.flatnonzero(~np.isnan(values).any(axis=0))
    if not result[complete].size:
        return result
    conditionals = conditionals_of(values[:, complete], LEAST_SHARE)
    result[complete] = function(conditionals, values[:, complete])

    check = result.copy()
    extreme = complete[conditionals.extreme_rows()]
    if len(extreme):
        raised = conditionals_of(values[:, extreme], _RAISED_FLOOR)
        check[extreme] = function(raised, values[:, extreme])
    change = np.abs(check - result)[complete].reshape(len(complete), -1).max(axis=1)
    lost = complete[~(change <= _TOLERANCE * scale)]
    if len(lost):
        result[lost] = np.nan
        warn(_loss(lost.tolist()))
    return result


def _loss(rows: list[int]) -> str:
    named = ", ".join(map(str, rows[:_MOST_ROWS_NAMED]))
    more = len(rows) - _MOST_ROWS_NAMED
    which = f"the row at position {named}" if len(rows) == 1 else f"the rows at positions {named}"
    return (
        f"the result is NaN for {which}{f' and {more:,} more' if more > 0 else ''}: under the vine, "
        "that combination of values is too unlikely to compute with. Check it for a mistake."
    )
