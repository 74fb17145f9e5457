"""Columns as people hold them, turned into numbers and ordered levels.

A *level* is one of the distinct values of an ordinal column, such as 3 or "Agree". A *code* is the
position of a level in the list of levels, lowest first.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxcop.numerics.types import Floats, Integers


class _ConvertsToArray(Protocol):
    def __array__(self) -> np.ndarray: ...


# A list or a tuple, or an array or a series of NumPy, JAX, pandas or polars.
Column: TypeAlias = _ConvertsToArray | Sequence[object]
# A value of an ordinal column: usually a number or a text, but perhaps a date or an interval.
Level: TypeAlias = Hashable
# The levels, lowest first. None takes their order from the column.
Levels: TypeAlias = Sequence[Level] | None
# A map from a level to the neighbour that it joins. The usual kinds of key are spelt out because a
# type checker does not accept a dict[str, str] as a Mapping[Level, Level].
Merge: TypeAlias = (
    Mapping[Level, Level] | Mapping[str, Level] | Mapping[int, Level] | Mapping[float, Level] | None
)

MOST_LEVELS = 200

# The number at the start of a text. That of "1,000" is refused, since it would be read as 1.
_LEADING_NUMBER = re.compile(r"\s*([-+]?\d+(?:\.\d+)?)(?![\d,]*\d)")
# What follows a number that labels a level or opens a range, as in "1. Low", "18-24" and "65+".
_AFTER_A_LABEL = re.compile(r"$|\s*[.):=_+%\u2013-]")
# What is no part of a unit's name: punctuation, spaces, digits and the s of a plural.
_NOT_THE_UNIT = re.compile(r"[\W\d]|s\b")


class BadPair(ValueError):
    """Data that cannot be fitted. `status` is what `fit_many` reports in place of the error."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class OrdinalCodes(NamedTuple):
    """An ordinal column as positions in `levels`, with -1 where a value is missing."""

    codes: Integers
    levels: list[Level]


def name_of(column: Column, default: str) -> str:
    """Return the name that a series carries, or `default` if it has none."""
    name = getattr(column, "name", None)
    return default if name is None or name == "" else str(name)


def numbers(column: Column, name: str) -> Floats:
    """Read a column as float64, with NaN where a value is missing.

    Dates and durations become counts of their own unit of time. Values that are infinite or not
    numeric raise `BadPair`, with a message that calls the column `name`.
    """
    values = _as_array(column, name)
    is_time = values.dtype.kind in "mM"
    if is_time:
        return np.where(np.isnat(values), np.nan, values.astype(np.int64))

    is_numeric = values.dtype.kind in "biuf"
    if not is_numeric:
        try:
            values = np.where(pd.isna(values), np.nan, values.astype(object)).astype(float)
        except (TypeError, ValueError) as error:
            raise BadPair("not_numeric", f"{name} must be numeric: {error}") from None

    infinite = np.isinf(values)
    if infinite.any():
        raise BadPair("infinite_values", f"{name} is infinite at position {infinite.argmax()}")
    return values.astype(float)


def ordinal_codes(
    column: Column, name: str, levels: Levels, merge: Merge, prefix: str = ""
) -> OrdinalCodes:
    """Read an ordinal column as codes, and the list of levels that they refer to.

    The order is that of `levels`, else the one that the column's dtype declares, else that of
    `natural_order`. A level that `merge` joins to another stays in the list, but its rows take the
    other's code. Messages call the column `name`, and put `prefix` before the options' names.
    """
    values = _as_array(column, name)
    if values.dtype.kind == "f":
        # This refuses infinite values.
        values = numbers(values, name)
    index_in_found, distinct = pd.factorize(values)
    found = [_plain_level(level) for level in distinct]
    if len(found) > MOST_LEVELS:
        raise BadPair(
            "too_many_levels",
            f"{name} has {len(found):,} levels, more than the {MOST_LEVELS} of an ordinal variable. "
            "Are the columns swapped? If this one is continuous, say so with kinds= of fit, or with "
            "--continuous.",
        )

    order = _order_of_levels(column, name, levels, found, prefix)
    positions = _positions_of_found(found, order, name)
    # A level that was given as text, such as "2", is reported as the column holds it.
    for position, level in zip(positions, found, strict=True):
        order[position] = level

    destinations = _merged_positions(order, merge, positions, name, prefix)
    code_of_found = destinations[np.array(positions, int)]
    # A missing value has the index -1, which picks the -1 that is appended here.
    return OrdinalCodes(np.append(code_of_found, -1)[index_in_found], order)


def level_text(level: Level) -> str:
    """Write a level as a person would type it, so that 2.0 is "2"."""
    return str(_whole_as_int(level))


def natural_order(found: Sequence[Level]) -> list[Level] | None:
    """Sort levels by value, or texts by a leading number as in "1. Low".

    Texts that have no such order give None. They are never sorted by the alphabet, which would put
    "high" before "low".
    """
    if not any(isinstance(level, str | bytes) for level in found):
        # Levels that are not texts are numbers, or things like dates that compare as numbers do.
        return [*sorted(cast("Sequence[float]", found))]

    leading_numbers = []
    remainders = []
    for text in map(str, found):
        match = _LEADING_NUMBER.match(text)
        if match is None:
            return None
        leading_numbers.append(float(match[1]))
        remainders.append(text[match.end() :])
    if len(set(leading_numbers)) < len(found):
        return None

    # "2 weeks" and "1 year" begin with numbers that do not order them.
    numbers_are_labels = all(_AFTER_A_LABEL.match(remainder) for remainder in remainders)
    units = {_NOT_THE_UNIT.sub("", remainder) for remainder in remainders}
    if numbers_are_labels or len(units) == 1:
        return [found[i] for i in np.argsort(leading_numbers)]
    return None


def _as_array(column: Column, name: str) -> np.ndarray:
    """Convert a column to a one-dimensional array, in which missing values are still missing."""
    if isinstance(column, np.ma.MaskedArray):
        # The list holds None for each masked value, where np.asarray would drop the mask.
        column = np.array(column.tolist(), object)
    try:
        values = np.asarray(column)
    except ValueError:
        raise BadPair("bad_shape", f"{name} must be one column of values") from None
    if values.dtype.kind in "US" and isinstance(column, list | tuple):
        # NumPy would have turned a NaN among the words into the word "nan".
        values = np.array(column, object)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise BadPair(
            "bad_shape", f"{name} must be one column of values, but has shape {values.shape}"
        )
    return values


def _whole_as_int(level: Level) -> Level:
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _plain_level(level: Level) -> Level:
    """Turn a NumPy scalar into Python's, and 2.0 into 2: one NaN makes floats of a whole column."""
    if isinstance(level, np.generic):
        level = level.item()
    return _whole_as_int(level)


def _declared_order(column: Column) -> list[Level] | None:
    """Return the levels of an ordered pandas Categorical or a polars Enum, or else None."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype.categories.tolist() if dtype.ordered else None
    # Polars is optional, so its Enum is known by name. A polars Categorical has no order.
    if dtype is not None and type(dtype).__name__ == "Enum":
        return list(dtype.categories)
    return None


def _order_of_levels(
    column: Column, name: str, levels: Levels, found: list[Level], prefix: str
) -> list[Level]:
    """Return a new list of the levels, lowest first. `found` are those that the column holds."""
    if isinstance(levels, str):
        raise ValueError(f"{prefix}levels must be a list, lowest first, not the text {levels!r}")
    order: list[Level] | None
    if levels is None:
        order = _declared_order(column) or natural_order(found)
    else:
        order = [level.item() if isinstance(level, np.str_) else level for level in levels]
    if order is None:
        raise BadPair(
            "unordered_levels",
            f"{name} has text levels with no order: {found}. Put them in order, and give that as "
            f"{prefix}levels=[LOWEST, ..., HIGHEST] or, on the command line, "
            f"--{prefix.replace('_', '-')}levels LOWEST,...,HIGHEST",
        )
    if len(set(map(level_text, order))) < len(order):
        raise ValueError(f"{prefix}levels repeats a level: {order}")
    return order


def _position(level: Level, order: list[Level]) -> int | None:
    """Find a level in `order`, whether it is given as a value or, from a command line, as text."""
    if level in order:
        return order.index(level)
    texts = [level_text(known) for known in order]
    text = level_text(level)
    return texts.index(text) if text in texts else None


def _positions_of_found(found: list[Level], order: list[Level], name: str) -> list[int]:
    """Find in `order` each level that the column holds."""
    positions = []
    for level in found:
        position = _position(level, order)
        if position is None:
            raise BadPair(
                "unknown_level", f"{name} holds {level!r}, which is not among the levels {order}"
            )
        positions.append(position)
    return positions


def _merged_positions(
    order: list[Level], merge: Merge, present: list[int], name: str, prefix: str
) -> Integers:
    """Return the position that each level ends in. Chains such as {1: 2, 2: 3} are followed.

    `present` holds the positions of the levels that occur in the column. Merging must keep these in
    order, but it may pass over a level that has no rows.
    """

    def position_of(level: Level) -> int:
        position = _position(level, order)
        if position is None:
            raise BadPair(
                "unknown_level",
                f"{prefix}merge names {level!r}, but the levels of {name} are {order}",
            )
        return position

    destinations = np.arange(len(order))
    for level, neighbour in (merge or {}).items():
        moving = destinations == destinations[position_of(level)]
        destinations[moving] = destinations[position_of(neighbour)]
    if (np.diff(destinations[sorted(present)]) < 0).any():
        raise BadPair(
            "bad_merge", f"{prefix}merge must join neighbouring levels; those of {name} are {order}"
        )
    return destinations
