"""Columns as people hold them, turned into numbers and ordered levels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

MOST_LEVELS = 200
_LEADING_NUMBER = re.compile(r"\s*([-+]?\d+(?:\.\d+)?)(?![\d,]*\d)")


class BadPair(ValueError):
    """Data that cannot be fitted. `status` is what `fit_many` reports in place of the error."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


def name_of(column: Any, default: str) -> str:
    name = getattr(column, "name", None)
    return default if name is None or name == "" else str(name)


def _as_array(column: Any, name: str) -> np.ndarray:
    if isinstance(column, np.ma.MaskedArray):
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


def numbers(column: Any, name: str) -> np.ndarray:
    """float64, with NaN where a value is missing."""
    values = _as_array(column, name)
    if values.dtype.kind in "mM":
        return np.where(np.isnat(values), np.nan, values.astype(np.int64))
    if values.dtype.kind not in "biuf":
        try:
            values = np.where(pd.isna(values), np.nan, values.astype(object)).astype(float)
        except (TypeError, ValueError) as error:
            raise BadPair("not_numeric", f"{name} must be numeric: {error}") from None
    if np.isinf(values).any():
        raise BadPair(
            "infinite_values", f"{name} is infinite at position {np.isinf(values).argmax()}"
        )
    return values.astype(float)


def level_text(level: Any) -> str:
    whole = isinstance(level, float) and level.is_integer()
    return str(int(level) if whole else level)


def _declared_order(column: Any) -> list[Any] | None:
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype.categories.tolist() if dtype.ordered else None
    # A polars Enum is ordered; a polars Categorical is not.
    return list(dtype.categories) if type(dtype).__name__ == "Enum" else None  # type: ignore[union-attr]


def natural_order(found: list[Any]) -> list[Any] | None:
    """By value, or by a leading number as in "1. Low". Never by the alphabet."""
    if not any(isinstance(level, str | bytes) for level in found):
        return sorted(found)
    matches = [_LEADING_NUMBER.match(str(level)) for level in found]
    keys = [float(match[1]) for match in matches if match]
    if len(set(keys)) < len(found):
        return None
    # "2 weeks" and "1 year" begin with numbers that do not order them.
    rests = [
        str(level)[match.end() :] for level, match in zip(found, matches, strict=True) if match
    ]
    numbered = all(re.match(r"$|\s*[.):=_+%\u2013-]", rest) for rest in rests)
    one_unit = len({re.sub(r"[\W\d]|s\b", "", rest) for rest in rests}) == 1
    return [found[i] for i in np.argsort(keys)] if numbered or one_unit else None


def _position(level: Any, order: list[Any]) -> int | None:
    """Where a level stands, whether it is given as a value or, from a command line, as text."""
    texts = [level_text(known) for known in order]
    if level in order:
        return order.index(level)
    return texts.index(level_text(level)) if level_text(level) in texts else None


def ordinal_codes(
    column: Any, name: str, levels: Sequence[Any] | None, merge: Mapping[Any, Any] | None
) -> tuple[np.ndarray, list[Any]]:
    """The position of each value in the returned levels, or -1 where it is missing."""
    values = _as_array(column, name)
    if values.dtype.kind == "f":
        values = numbers(values, name)
    codes, distinct = pd.factorize(values)
    found = [level.item() if isinstance(level, np.generic) else level for level in distinct]
    found = [
        int(level) if isinstance(level, float) and level.is_integer() else level for level in found
    ]
    if len(found) > MOST_LEVELS:
        raise BadPair(
            "too_many_levels",
            f"{name} has {len(found):,} levels, more than the {MOST_LEVELS} of an ordinal variable. "
            "Are the columns swapped? The ordinal one comes first.",
        )
    if isinstance(levels, str):
        raise ValueError(f"levels must be a list, lowest first, not the text {levels!r}")
    order = list(levels) if levels is not None else _declared_order(column) or natural_order(found)
    if order is None:
        raise BadPair(
            "unordered_levels",
            f"{name} has text levels with no order: {found}. Give them lowest first, as in "
            f"levels={found} or, on the command line, --levels {','.join(map(str, found))}",
        )
    if len(set(map(level_text, order))) < len(order):
        raise ValueError(f"levels repeats a level: {order}")
    places = [_position(level, order) for level in found]
    if None in places:
        raise BadPair(
            "unknown_level",
            f"{name} holds {found[places.index(None)]!r}, which is not among the levels {order}",
        )
    for place, level in zip(places, found, strict=True):
        order[place] = level  # type: ignore[index]
    target = _merged(order, merge or {}, set(places), name)
    return np.append(target[np.array(places, int)], -1)[codes], order


def _merged(order: list[Any], merge: Mapping[Any, Any], present: set[Any], name: str) -> np.ndarray:
    """The position that each level ends in. Chains such as {1: 2, 2: 3} are followed."""
    target = np.arange(len(order))
    for pair in merge.items():
        source, sink = (_position(level, order) for level in pair)
        if source is None or sink is None:
            raise BadPair(
                "unknown_level",
                f"merge names {pair[source is not None]!r}, but the levels of {name} are {order}",
            )
        target[target == target[source]] = target[sink]
    if (np.diff(target[sorted(present)]) < 0).any():
        raise BadPair(
            "bad_merge", f"merge must join neighbouring levels; those of {name} are {order}"
        )
    return target
