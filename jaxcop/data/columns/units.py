"""The words that follow a number in a band, as in "6 months" or "20k"."""

import re
from typing import NamedTuple

_DAY = 86_400
_YEAR = 365.25 * _DAY
_MULTIPLIERS = {"k": 1e3, "thousand": 1e3, "mn": 1e6, "million": 1e6, "bn": 1e9, "billion": 1e9}
# For each dimension, the sizes of its units. Words are in the singular.
_SIZES: dict[str, dict[tuple[str, ...], float]] = {
    "time": {
        ("second", "sec"): 1,
        ("minute", "min"): 60,
        ("hour", "hr", "h"): 3600,
        ("day", "d"): _DAY,
        ("week", "wk"): 7 * _DAY,
        ("month", "mo", "mth"): _YEAR / 12,
        ("year", "yr", "y"): _YEAR,
    },
    "mass": {("mg",): 1, ("g", "gram"): 1e3, ("kg", "kilogram"): 1e6},
    "length": {("mm",): 1, ("cm",): 10, ("m", "metre", "meter"): 1e3, ("km",): 1e6},
    "volume": {("ml",): 1, ("l", "litre", "liter"): 1e3},
}
_KNOWN = {
    word: (dimension, size)
    for dimension, sizes in _SIZES.items()
    for words, size in sizes.items()
    for word in words
}
_SINGULARS = {"children": "child", "people": "person", "feet": "foot"}
# These add nothing to a number: "2nd", "18 years old".
_IDLE = re.compile(r"^(?:st|nd|rd|th)\b|\b(?:old|of age)$")


class Unit(NamedTuple):
    """Numbers can be compared, once multiplied by `size`, if their units have the same `meaning`."""

    size: float
    meaning: tuple[str, ...]  # ("time", "a", "day") for "hours a day"; empty for a plain number


def read_unit(text: str, m_is_million: bool = False) -> Unit:
    """Read folded words. Those that are not known are kept, so that they must agree to the letter."""
    words = [_singular(word) for word in _IDLE.sub("", text.strip()).replace(".", " ").split()]
    multipliers = _MULTIPLIERS | {"m": 1e6} if m_is_million else _MULTIPLIERS
    size = 1.0
    if words and words[0] in multipliers:
        size = multipliers[words.pop(0)]
    if words and words[0] in _KNOWN:
        words[0], own_size = _KNOWN[words[0]]
        size *= own_size
    return Unit(size, tuple(words))


def begins_with_unit(text: str) -> bool:
    """Whether folded text begins with a known unit or multiplier."""
    word = _singular(re.split(r"[\W_]", text, maxsplit=1)[0])
    return word in _KNOWN or word in _MULTIPLIERS


def _singular(word: str) -> str:
    return _SINGULARS.get(word, word.removesuffix("s") if len(word) > 2 else word)
