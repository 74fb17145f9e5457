"""Find a column by what the user calls it."""

import difflib
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import TypeAlias

from jaxcop.data.columns.advice import option
from jaxcop.data.columns.spelling import one_line

# The name of a column, which pandas allows to be any hashable value, or its number from 1.
ColumnName: TypeAlias = Hashable


class ColumnIndex:
    """The names of a table's columns, indexed so that finding them all takes linear time."""

    def __init__(self, names: Iterable[ColumnName]) -> None:
        self.names = list(names)
        self._exact = _positions(self.names)

    @cached_property
    def distinct(self) -> list[str]:
        return distinct_names(self.names)

    def has(self, name: str) -> bool:
        """Whether `find` takes this for the name of a column."""
        return name in self._exact or folded_name(name) in self._folded or name in self._numbered

    def find(self, wanted: ColumnName, by_number: bool = True) -> int:
        """Return the position, from 0, of the column that `wanted` refers to.

        The exact name is tried first, then the name whatever its case and padding, then
        `by_number` the column's number from 1.
        """
        key = wanted if isinstance(wanted, Hashable) else str(wanted)
        matches = (
            self._exact.get(key) or self._folded.get(folded_name(key)) or self._numbered.get(key)
        )
        if matches and len(matches) > 1:
            numbers = [i + 1 for i in matches]
            raise ValueError(f"{wanted!r} names the columns {numbers}; give one by its number")
        if matches:
            return matches[0]
        text = str(wanted)
        if by_number and text.isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        if by_number and all(str(name).isdecimal() for name in self.names):
            raise ValueError(
                f"there is no column {wanted!r}: the file has no header. "
                f"Give a number from 1 to {len(self.names)}, or {option('names')}"
            )
        originals = {folded_name(name): name for name in self.names}
        nearest = difflib.get_close_matches(folded_name(wanted), originals, n=5, cutoff=0)
        suggestions = ", ".join(repr(originals[folded]) for folded in nearest)
        raise ValueError(f"there is no column {wanted!r}. The nearest are {suggestions}")

    @cached_property
    def _folded(self) -> dict[ColumnName, list[int]]:
        return _positions(map(folded_name, self.names))

    @cached_property
    def _numbered(self) -> dict[ColumnName, list[int]]:
        return _positions(self.distinct)


def _positions(names: Iterable[ColumnName]) -> dict[ColumnName, list[int]]:
    positions = defaultdict(list)
    for position, name in enumerate(names):
        positions[name].append(position)
    return positions


def find_column(names: Sequence[ColumnName], wanted: ColumnName) -> int:
    """Find one column, as `ColumnIndex.find` does."""
    return ColumnIndex(names).find(wanted)


def distinct_names(names: Sequence[ColumnName]) -> list[str]:
    """Return the names as text, adding the column's number to a name that is used twice."""
    texts = [str(name) for name in names]
    uses = Counter(texts)
    return [
        f"{text} ({number})" if uses[text] > 1 else text
        for number, text in enumerate(texts, start=1)
    ]


def folded_name(name: ColumnName) -> str:
    """Return the name without differences of case, quotes, spacing or the storing of accents."""
    text = unicodedata.normalize("NFC", one_line(str(name)))
    return text.strip(" '\"").casefold()
