"""Find a column by what the user calls it."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TypeAlias

from jaxcop.fitting.columns.advice import option
from jaxcop.fitting.columns.spelling import one_line

# The name of a column, which pandas allows to be any hashable value, or its number from 1.
ColumnName: TypeAlias = Hashable


def find_column(names: Sequence[ColumnName], wanted: ColumnName) -> int:
    """Return the position, from 0, of the column among `names` that `wanted` refers to.

    The exact name is tried first, then the name whatever its case and padding, then the column's
    number from 1.
    """
    matches = [i for i, name in enumerate(names) if name == wanted]
    if not matches:
        matches = [i for i, name in enumerate(names) if folded_name(name) == folded_name(wanted)]
    if not matches:
        matches = [i for i, name in enumerate(distinct_names(names)) if name == wanted]
    if len(matches) > 1:
        numbers = [i + 1 for i in matches]
        raise ValueError(f"{wanted!r} names the columns {numbers}; give one by its number")
    if matches:
        return matches[0]
    text = str(wanted)
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return int(text) - 1
    raise ValueError(_explain_absence(names, wanted))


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


def _explain_absence(names: Sequence[ColumnName], wanted: ColumnName) -> str:
    if all(str(name).isdecimal() for name in names):
        return (
            f"there is no column {wanted!r}: the file has no header. "
            f"Give a number from 1 to {len(names)}, or {option('names')}"
        )
    originals = {folded_name(name): name for name in names}
    nearest = difflib.get_close_matches(folded_name(wanted), originals, n=5, cutoff=0)
    suggestions = ", ".join(repr(originals[folded]) for folded in nearest)
    return f"there is no column {wanted!r}. The nearest are {suggestions}"
