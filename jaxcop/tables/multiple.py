"""Recognise the answers to a question that allows several, as in "1,3" or "Email;Phone"."""

import re
from collections.abc import Iterable
from itertools import pairwise

import pandas as pd

from jaxcop.fitting.columns import numerals

_SEPARATOR = re.compile(r" ?[,;|] ?")
_OPTION_NUMBER = re.compile(r"[1-9]\d?")
# Free text and measurements have more distinct cells than are worth splitting.
_MOST_DISTINCT = 2000


def may_list_options(distinct: Iterable[str]) -> bool:
    """Whether every cell with a comma between digits could be an increasing list, as "1,3" is."""
    lists = [cell.split(",") for cell in distinct if re.fullmatch(r"[\d,]*,\d+", cell)]
    return bool(lists) and all(
        all(map(_OPTION_NUMBER.fullmatch, parts))
        and all(int(a) < int(b) for a, b in pairwise(parts))
        for parts in lists
    )


def lists_answers(cells: pd.Series, comma_is_decimal: bool | None) -> str | None:
    """Return a cell that shows the column to hold lists of answers, or else None.

    `comma_is_decimal` is what the user or the other columns say, if they say anything.
    """
    distinct = cells.unique()
    if len(distinct) > _MOST_DISTINCT:
        return None
    split = {cell: _SEPARATOR.split(cell) for cell in distinct}
    lists = {cell: parts for cell, parts in split.items() if len(parts) > 1}
    alone = set(split) - set(lists)
    if not lists or any(len(set(parts)) < len(parts) for parts in lists.values()):
        return None
    if not all(_OPTION_NUMBER.fullmatch(part) for parts in split.values() for part in parts):
        words = (cell for cell in lists if not numerals.is_number([cell])[0])
        return next((cell for cell in words if alone.issuperset(lists[cell])), None)

    numeric = numerals.is_number(list(lists))
    if not numeric.all():
        return list(lists)[numeric.argmin()]
    # "1,2" may be a decimal. Lists are increasing, and their last answer is also given alone.
    if comma_is_decimal or not may_list_options(lists):
        return None
    lasts = {last for _, last in lists.values()}
    is_list = comma_is_decimal is False or (lasts <= alone and lasts != {"5"})
    return next(iter(lists)) if is_list else None
