"""Infer the order of levels, where it is certain.

Texts are never sorted by the alphabet, which would put "high" before "low".
"""

import re
from collections.abc import Sequence
from typing import NamedTuple, cast

from jaxcop.fitting.columns.bands import rank_bands
from jaxcop.fitting.columns.scales import match_scale
from jaxcop.fitting.columns.spelling import Level, folded
from jaxcop.fitting.columns.units import begins_with_unit

# A number and a label, as in "1. Low", "(2) Mid", "3 = High", "4 - Top" or "5 (best)".
_NUMBERED = re.compile(
    r"[(\[]?(?P<number>[-+]?\d+(?:\.\d+)?)"
    r"(?:$| ?(?P<mark>[)\]=_(-]|[.:](?!\d)) ?| (?=\D))(?P<label>.*)"
)
_ISO_DATE = re.compile(r"\d{4}-(?:0[1-9]|1[0-2])(?:-\d\d(?:[ t][\d:]+)?)?")
# The points of a rating scale, whose ends may be labelled, lie within this of zero.
_LARGEST_POINT = 11


class Order(NamedTuple):
    """Levels, lowest first, and how their order is known."""

    levels: list[Level]
    basis: str = ""  # such as "as the usual agreement scale"; empty if it was not read from text


class Numbered(NamedTuple):
    """A level such as "1. Low". The mark, or both it and the label, may be empty."""

    number: float
    mark: str
    label: str


def infer_order(found: Sequence[Level]) -> Order | None:
    """Put distinct levels in order, or return None. Of several spellings, the first is kept."""
    if not any(isinstance(level, str | bytes) for level in found):
        # Levels that are not texts are numbers, or things like dates that compare as numbers do.
        return Order([*sorted(cast("Sequence[float]", found))])

    levels = one_spelling_each(found)
    texts = [folded(level) for level in levels]
    if all(map(_ISO_DATE.fullmatch, texts)):
        return Order(sorted(levels, key=folded), "as dates")
    if ranking := rank_bands(texts):
        return Order([levels[i] for i in ranking], "by their values")
    if ranking := _rank_numbered(texts):
        return Order([levels[i] for i in ranking], "by their leading numbers")
    if scale := match_scale(texts):
        return Order([levels[i] for i in scale.ranking], f"as the usual {scale.name} scale")
    return None


def one_spelling_each(found: Sequence[Level]) -> list[Level]:
    first: dict[str, Level] = {}
    for level in found:
        first.setdefault(folded(level), level)
    return list(first.values())


def read_numbered(text: str) -> Numbered | None:
    """Split a folded text after its leading number."""
    match = _NUMBERED.fullmatch(text)
    return match and Numbered(float(match["number"]), match["mark"] or "", match["label"])


def _rank_numbered(texts: list[str]) -> list[int] | None:
    # Accountants write -500 as (500).
    if any(re.fullmatch(r"\([\d.]+\)", text) for text in texts):
        return None
    parts = [part for part in map(read_numbered, texts) if part is not None]
    if len({part.number for part in parts}) < len(texts) or not _numbers_are_ranks(parts):
        return None
    return sorted(range(len(parts)), key=lambda i: parts[i].number)


def _numbers_are_ranks(parts: list[Numbered]) -> bool:
    """Whether the numbers count off the levels. Those of "2 weeks" and "1-year" are amounts."""
    if any(part.mark in ("", "-", "_", "(") and begins_with_unit(part.label) for part in parts):
        return False
    # Among bare numbers, "15-" is a ledger's -15, or a grade just under 15.
    if any(part.mark == "-" for part in parts) and not any(part.label for part in parts):
        return False
    if any(re.match(r"(?:or|and|to|plus)\b|\+", part.label) for part in parts):
        return False

    # "2 - 1 to 3 times" could be a range, unless it stands in a row with the like of "1 - Never".
    dashed = [part for part in parts if part.mark == "-"]
    ranges = [part for part in dashed if re.match(r"\W*\d", part.label)]
    numbers = [part.number for part in parts]
    in_a_row = max(numbers) - min(numbers) == len(parts) - 1
    if ranges and not (in_a_row and len(ranges) < len(dashed)):
        return False

    # With only a space after the number, the words must be a known scale, or label a rating's ends.
    unmarked = [part for part in parts if part.label and not part.mark]
    if not unmarked or (len(unmarked) > 1 and match_scale([part.label for part in unmarked])):
        return True
    is_rating = any(not part.label for part in parts) and max(map(abs, numbers)) <= _LARGEST_POINT
    return is_rating and all(part.number in (min(numbers), max(numbers)) for part in unmarked)
