"""Read a column as ordinal, nominal or continuous. Pairs, screenings and vines all take this route."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.data.columns.ordinal import (
    BY_COLUMN,
    LevelOptions,
    Levels,
    Merge,
    nominal_codes,
    ordinal_codes,
)
from jaxcop.data.columns.spelling import Level, comma_list
from jaxcop.data.columns.suspects import code_cautions, suspect_levels, suspect_numbers
from jaxcop.data.columns.ties import split_level_cautions, split_tie_cautions
from jaxcop.data.columns.values import (
    Column,
    Notation,
    as_array,
    as_times,
    label_numbers,
    notation_of,
    numbers,
)
from jaxcop.numerics.types import Flags, Floats, Integers

Kind: TypeAlias = Literal["ordinal", "nominal", "continuous"]


@dataclass(frozen=True, kw_only=True)
class TypedColumn:
    """A column as numbers, with all that reading it settled."""

    name: str
    values: Floats  # NaN where one is missing. Levels have the numbers of `level_numbers`.
    levels: list[Level]  # lowest first; none if it is continuous
    notation: Notation
    notes: list[str]  # how the order of text levels was inferred
    cautions: list[str]  # what may be wrong with it
    nominal: bool = False  # whether the order of its levels is one of convenience

    @property
    def kind(self) -> Kind:
        return "nominal" if self.nominal else "ordinal" if self.levels else "continuous"

    @cached_property
    def codes(self) -> Integers:
        """The position of each row's value among the levels, or else among the distinct values; or -1."""
        if self.levels:
            positions = np.searchsorted(level_numbers(self.levels), self.values)
        else:
            _, positions = np.unique(self.values, return_inverse=True)
        return np.where(np.isnan(self.values), -1, positions)

    def as_categorical(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, self.levels, ordered=not self.nominal)

    def in_rows(self, rows: Flags | slice) -> "TypedColumn":
        """The column in some of its rows, with only the levels that those hold."""
        if not self.levels:
            return replace(self, values=self.values[rows])
        held = np.flatnonzero(np.bincount(self.codes[rows] + 1)[1:])
        if len(held) == len(self.levels):
            values = self.values[rows]
            return self if len(values) == len(self.values) else replace(self, values=values)
        return replace(self, values=self.values[rows]).with_levels(held)

    def with_levels(self, positions: Integers) -> "TypedColumn":
        """The column with the levels at these positions, in that order."""
        levels = [self.levels[code] for code in positions]
        # The code -1 picks the last of these, which stays NaN.
        renumbered = np.full(len(self.levels) + 1, np.nan)
        renumbered[positions] = level_numbers(levels)
        return replace(self, values=renumbered[self.codes], levels=levels)


def read_column(
    column: Column,
    name: str,
    kind: Kind,
    levels: Levels = None,
    merge: Merge = None,
    options: LevelOptions = BY_COLUMN,
) -> TypedColumn:
    """Read a column, which messages call `name`. Raises `BadPair`."""
    if kind == "continuous":
        return _read_continuous(column, name)
    if kind == "nominal":
        codes, order, basis, merged = nominal_codes(column, name, merge, options)
    else:
        codes, order, basis, merged = ordinal_codes(column, name, levels, merge, options)
    counts = np.bincount(codes + 1, minlength=len(order) + 1)[1:]
    held = [order[code] for code in np.flatnonzero(counts)]
    suspects = suspect_levels(order, counts, label_numbers(column))
    return TypedColumn(
        name=name,
        values=np.append(level_numbers(order), np.nan)[codes],
        levels=order,
        notation=replace(notation_of(column), merged=merged),
        notes=[f"The levels of {name} were ordered {basis}: {comma_list(held)}."] if basis else [],
        cautions=code_cautions(name, suspects) + split_level_cautions(name, held),
        nominal=kind == "nominal",
    )


def _read_continuous(column: Column, name: str) -> TypedColumn:
    values = numbers(column, name)
    times = as_times(as_array(column, name))
    notation = notation_of(column)
    # "<2" stands just below 2, and is no rounding error. Nor is "99+" a code for a missing answer.
    stand_ins = list(notation.open_ends.values())
    written = values[~np.isin(values, stand_ins)] if stand_ins else values
    suspects = suspect_numbers(written, label_numbers(column))
    return TypedColumn(
        name=name,
        values=values,
        levels=[],
        notation=replace(notation, time_unit=None if times is None else str(times.dtype)),
        notes=[],
        cautions=code_cautions(name, suspects) + split_tie_cautions(name, written),
    )


def level_numbers(levels: list[Level]) -> Floats:
    """The levels themselves if they are increasing numbers, or else 1, 2, ..."""
    if all(isinstance(level, Real) for level in levels):
        values = np.array(levels, float)
        if (np.diff(values) > 0).all():
            return values
    return np.arange(1.0, len(levels) + 1)
