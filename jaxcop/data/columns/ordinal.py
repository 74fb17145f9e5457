"""Read a column of levels as *codes*: the positions of its levels in their order, lowest first."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import either, list_option, option
from jaxcop.data.columns.order import Order, infer_order, one_spelling_each
from jaxcop.data.columns.spelling import Level, comma_list, folded, level_text, whole_as_int
from jaxcop.data.columns.suspects import how_to_drop, means_no_answer
from jaxcop.data.columns.values import (
    BadPair,
    Column,
    as_array,
    from_arrow,
    label_codes,
    label_numbers,
    numbers,
    place_of_first,
)
from jaxcop.numerics.types import Integers

# The levels, lowest first. None takes their order from the column.
Levels: TypeAlias = Sequence[Level] | None
# A map from a level to the neighbour that it joins. The usual kinds of key are spelt out because a
# type checker does not accept a dict[str, str] as a Mapping[Level, Level].
Merge: TypeAlias = (
    Mapping[Level, Level] | Mapping[str, Level] | Mapping[int, Level] | Mapping[float, Level] | None
)

MOST_LEVELS = 200
BY_ALPHABET = "by the alphabet, which sets only the sign of its dependence"


class OrdinalCodes(NamedTuple):
    """An ordinal column as positions in `levels`, with -1 where a value is missing."""

    codes: Integers
    levels: list[Level]
    basis: str  # how the order was read from text, or empty
    merged: dict[Level, Level]  # the level in which each ends that was merged away


class LevelOptions(NamedTuple):
    """How messages name the options for one column."""

    prefix: str = ""  # "y_" for y_levels and y_merge
    by_column: bool = False  # whether they take the column's name, as those of `screen` do


PLAIN_OPTIONS = LevelOptions()
BY_COLUMN = LevelOptions(by_column=True)


def ordinal_codes(
    column: Column, name: str, levels: Levels, merge: Merge, options: LevelOptions = PLAIN_OPTIONS
) -> OrdinalCodes:
    """Read an ordinal column, which messages call `name`.

    The order is that of `levels`, else the one that the column's dtype declares, else that of
    `infer_order`. Two texts need none. A level that `merge` joins to another stays in the list, but
    its rows take the other's code.
    """
    index_in_found, found = distinct_levels(column, name)
    if levels is None:
        inferred = _declared_order(column) or infer_order(found)
        if inferred is None and len(one_spelling_each(found)) > 2:
            raise BadPair("unordered_levels", ask_for_order(name, found, options))
        order, basis = inferred or Order(_alphabetical(found), BY_ALPHABET)
    else:
        order = _given_order(levels, label_codes(column), options)
        basis = ""
    return _coded(column, name, (index_in_found, found), Order(order, basis), merge, options)


def nominal_codes(column: Column, name: str, merge: Merge, options: LevelOptions) -> OrdinalCodes:
    """Read a column whose levels have no order, so that any of them may be merged."""
    distinct = _, found = distinct_levels(column, name)
    has_text = any(isinstance(level, str | bytes) for level in found)
    order = (None if has_text else infer_order(found)) or Order(_alphabetical(found))
    return _coded(column, name, distinct, order, merge, options, ordered=False)


def _alphabetical(found: Sequence[Level]) -> list[Level]:
    return sorted(one_spelling_each(found), key=folded)


def _coded(
    column: Column,
    name: str,
    distinct: tuple[Integers, list[Level]],
    ranking: Order,
    merge: Merge,
    options: LevelOptions,
    ordered: bool = True,
) -> OrdinalCodes:
    """`distinct` is what `distinct_levels` gives."""
    index_in_found, found = distinct
    order, basis = ranking
    positions = positions_in(found, order)
    if -1 in positions:
        raise unknown_level(column, name, distinct, positions.index(-1), order)
    for position, level in zip(positions, found, strict=True):
        # A level that was given as "2" or as "agree" is reported as the column holds it.
        if order[position] not in found:
            order[position] = level

    merges = _as_labels(merge, label_codes(column))
    destinations = _merged_positions(order, merges, positions if ordered else [], name, options)
    code_of_found = destinations[np.array(positions, int)]
    # A missing value has the index -1, which picks the -1 that is appended here.
    codes = np.append(code_of_found, -1)[index_in_found]
    merged = {order[i]: order[joined] for i, joined in enumerate(destinations) if joined != i}
    return OrdinalCodes(codes, order, basis, merged)


def unknown_level(
    column: Column,
    name: str,
    distinct: tuple[Integers, list[Level]],
    stranger: int,
    order: list[Level],
) -> BadPair:
    """The error for that one of the column's `distinct_levels`."""
    index_in_found, found = distinct
    place = place_of_first(column, index_in_found == stranger)
    return BadPair(
        "unknown_level",
        f"{name} holds {found[stranger]!r} at {place}, which is not among the levels {order}",
    )


def ask_for_order(name: str, found: Sequence[Level], options: LevelOptions) -> str:
    """Say that the order of these levels is not known, and how to give it."""
    levels = one_spelling_each(found)
    given = list_option(f"{options.prefix}levels", levels, name if options.by_column else None)
    request = (
        "The list that follows is only the order in which they first appear, "
        f"so rearrange it from lowest to highest: {given}"
    )
    non_answers = [level for level in levels if means_no_answer(level) or not folded(level)]
    if non_answers:
        dropping = how_to_drop(name, non_answers)
        request = (
            f"If {comma_list(non_answers)} means no answer, {dropping} and try again. "
            f"Otherwise give the order. {request}"
        )
    unordered = either(
        flag="--nominal", python="nominal=" if options.by_column else "'nominal' in kinds="
    )
    return f"{name} has text levels with no certain order. If they have none, say so with {unordered}. {request}"


def distinct_levels(
    column: Column, name: str, most: float = MOST_LEVELS
) -> tuple[Integers, list[Level]]:
    """The levels in the order of their first rows, and the index of each row among them."""
    values = as_array(column, name)
    if values.dtype.kind == "f":
        # This refuses infinite values.
        values = numbers(column, name)
    index_in_found, distinct = pd.factorize(values)
    if len(distinct) > most:
        raise BadPair(
            "too_many_levels",
            f"{name} has {len(distinct):,} levels, more than the {MOST_LEVELS} of an ordinal "
            "variable. Are the columns swapped? If this one is continuous, say so with "
            + either(flag="--continuous.", python="kinds= of fit, or continuous= of screen."),
        )
    return index_in_found, [_plain_level(level) for level in distinct]


def _plain_level(level: Level) -> Level:
    """Turn a NumPy scalar into one that prints well."""
    if isinstance(level, np.datetime64):
        return pd.Timestamp(level)
    if isinstance(level, np.generic):
        level = level.item()
    return whole_as_int(level)


def _declared_order(column: Column) -> Order | None:
    """Return the levels of an ordered Categorical, an Enum or an ordered dictionary, or else None."""
    series = from_arrow(column)
    dtype = getattr(column if series is None else series, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return Order(dtype.categories.tolist())
    # Value labels that were declared nominal can still be used by their numbers.
    of_label = label_numbers(column)
    if isinstance(dtype, pd.CategoricalDtype) and of_label:
        labels = pd.Series(dtype.categories)
        in_numbers = pd.to_numeric(labels.map(lambda label: of_label.get(label, label)), "coerce")
        if in_numbers.notna().all():
            return Order(labels[in_numbers.argsort()].tolist())
    return None


def _given_order(
    levels: Sequence[Level], of_label: Mapping[Level, Level], options: LevelOptions
) -> list[Level]:
    name = option(f"{options.prefix}levels").removesuffix("=")
    if isinstance(levels, str):
        raise ValueError(f"{name} must be a list, lowest first, not the text {levels!r}")
    order = [level.item() if isinstance(level, np.str_) else level for level in levels]
    if len(set(map(level_text, order))) < len(order):
        raise ValueError(f"{name} repeats a level: {order}")
    return _labels_for(order, of_label)


def _labels_for(given: list[Level], of_label: Mapping[Level, Level]) -> list[Level]:
    """Replace codes by their value labels, unless all that were given are labels already."""
    if set(map(folded, given)) <= set(map(folded, of_label)):
        return given
    label_of = {folded(code): label for label, code in of_label.items()}
    return [label_of.get(folded(level), level) for level in given]


def _as_labels(merge: Merge, of_label: Mapping[Level, Level]) -> list[tuple[Level, Level]]:
    if not isinstance(merge, Mapping | None):
        raise ValueError(
            f"merge must map levels to their neighbours, as in {{3: 4}}, not {merge!r}"
        )
    ends = _labels_for([level for pair in (merge or {}).items() for level in pair], of_label)
    return list(zip(ends[::2], ends[1::2], strict=True))


def positions_in(levels: Sequence[Level], order: list[Level]) -> list[int]:
    """Find each level in `order` by its value, or else by its spelling; -1 where it is not there."""
    exact = {level: position for position, level in enumerate(order)}
    if all(level in exact for level in levels):
        return [exact[level] for level in levels]
    spelt = {folded(level): position for position, level in enumerate(order)}
    return [exact.get(level, spelt.get(folded(level), -1)) for level in levels]


def _merged_positions(
    order: list[Level],
    merges: list[tuple[Level, Level]],
    present: list[int],
    name: str,
    options: LevelOptions,
) -> Integers:
    """Return the position that each level ends in. Chains such as {1: 2, 2: 3} are followed.

    `present` holds the positions of the levels that occur in the column. Merging must keep these in
    order, but it may pass over a level that has no rows.
    """
    merge = option(f"{options.prefix}merge").removesuffix("=")
    destinations = np.arange(len(order))
    for pair in merges:
        positions = positions_in(pair, order)
        if -1 in positions:
            raise BadPair(
                "unknown_level",
                f"{merge} names {pair[positions.index(-1)]!r}, but the levels of {name} are {order}",
            )
        moved, neighbour = destinations[positions]
        destinations[destinations == moved] = neighbour
    if (np.diff(destinations[sorted(present)]) < 0).any():
        raise BadPair(
            "bad_merge", f"{merge} must join neighbouring levels; those of {name} are {order}"
        )
    return destinations
