"""Find the missing values of a column: the usual marks, and the codes that the user lists."""

import math
import re
import string
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxcop.data.columns import numerals
from jaxcop.data.columns.numerals import TEXT
from jaxcop.data.columns.spelling import Level, folded, level_text
from jaxcop.data.files.names import ColumnIndex
from jaxcop.numerics.types import Flags, Floats

# The cells that always mean a missing value. SPSS exports #NULL!, and Stata .a to .z.
MISSING = (
    *("", "NA", "?", ".", "N/A", "n/a", "#N/A", "#NULL!", "NaN", "nan", "NULL", "null", "<NA>"),
    *(f".{letter}" for letter in string.ascii_lowercase),
)

_Codes: TypeAlias = Level | Iterable[Level]
_ByColumn: TypeAlias = Mapping[str, _Codes] | Mapping[int, _Codes]
# What users may pass: codes for all columns, a dict of codes by column, or a list with both.
Missing: TypeAlias = _Codes | _ByColumn | Sequence[Level | _ByColumn]


class MissingCode(NamedTuple):
    """A number or a text that stands for a missing value."""

    value: Level
    position: int | None  # of its column; None for all columns


def missing_codes(missing: Missing, columns: ColumnIndex) -> list[MissingCode]:
    """List the codes that the user gave for a table with these columns."""
    codes = []
    for item in _listed(missing):
        if not isinstance(item, Mapping):
            codes.append(MissingCode(cast("Level", item), None))
            continue
        for name, own in item.items():
            position = columns.find(name)
            codes += [MissingCode(cast("Level", value), position) for value in _listed(own)]
    return codes


def _listed(given: object) -> list[object]:
    if given is None:
        return []
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [given]
    return [item.item() if isinstance(item, np.generic) else item for item in given]


def _labelled(code: Level, labels: Mapping[Level, str]) -> list[Level]:
    """The values that a code names. Where the label "4" names the number 5, the label is what users see."""
    by_label = [value for value, label in labels.items() if folded(label) == folded(code)]
    return by_label or [value for value in labels if folded(value) == folded(code)]


def spellings_of(code: Level, labels: Mapping[Level, str]) -> list[Level]:
    """Return a code as a number or a text or, if it names a labelled value, that value and its label."""
    named = _labelled(code, labels)
    spellings = [*named, *(labels[value] for value in named)] or [code]
    return [
        own if isinstance(own, int | float) and math.isfinite(own) else level_text(own)
        for own in spellings
    ]


class CodeFinder:
    """Finds codes in one column: by value, by spelling, or by the label of a value."""

    def __init__(self, column: pd.Series, labels: Mapping[Level, str], decimal: str | None) -> None:
        """`decimal` is the mark for cells that read both ways, as 1,000 does."""
        self._index_in_distinct, distinct = pd.factorize(column)
        self._distinct = pd.Series(np.asarray(distinct))
        self._labels = labels
        self._holds_labels = isinstance(column.dtype, pd.CategoricalDtype)
        self._decimal = decimal or "."

    def rows_with(self, code: Level) -> Flags:
        values = _labelled(code, self._labels)
        # A column may hold the labels in place of their numbers.
        if self._holds_labels:
            values = [self._labels[value] for value in values]
        hit = np.zeros(len(self._distinct), bool)
        for value in values or [code]:
            number = as_number(value)
            if number is None:
                hit[self._words.get(folded(value), [])] = True
            else:
                hit |= self._numbers == number
                if abs(number) < 1e6:
                    # The file may hold 99.9 in single precision.
                    hit |= self._numbers == float(np.float32(number))
        # A missing value has the index -1, which picks what is appended here.
        return np.append(hit, False)[self._index_in_distinct]

    @cached_property
    def _numbers(self) -> Floats:
        """The number that each distinct cell is, or NaN."""
        if self._distinct.dtype.kind in "iuf":
            return self._distinct.to_numpy(float)
        texts = numerals.without_symbols(self._distinct.astype(TEXT).str.strip())
        found = np.full(len(texts), np.nan)
        other_mark = "," if self._decimal == "." else "."
        for mark in (other_mark, self._decimal):
            readable = numerals.reads_as(texts, mark)
            found[readable] = numerals.to_numbers(texts[readable], mark)
        return found

    @cached_property
    def _words(self) -> dict[str, list[int]]:
        """The positions of the distinct cells that are no numbers, by their folded text."""
        positions: dict[str, list[int]] = {}
        for position, cell in self._distinct[np.isnan(self._numbers)].items():
            positions.setdefault(folded(cell), []).append(position)
        return positions


def as_number(code: Level) -> float | None:
    text = re.sub(numerals.SYMBOL, "", level_text(code)).strip()
    for mark in ".,":
        if numerals.reads_as(pd.Series([text], dtype=TEXT), mark)[0]:
            return numerals.to_number(text, mark)
    return None
