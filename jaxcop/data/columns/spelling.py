"""How levels are written, and which spellings mean the same."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from datetime import datetime
from typing import TypeAlias

# A value of an ordinal column: usually a number or a text, but perhaps a date or an interval.
Level: TypeAlias = Hashable

# Word processors and spreadsheets put these in place of a typed apostrophe or hyphen.
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u2010\u2011\u2013\u2014\u2212", "''-----")
# East Asian keyboards type a wide form of each ASCII character.
_TYPOGRAPHY |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
# Text that runs from right to left comes with these unseen marks of its direction.
_DIRECTION_MARKS = re.compile("[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]")
_FULL_STOP = re.compile(r"(?<=[^\W\d])\.$")
_WHOLE_WITH_ZEROS = re.compile(r"(-?\d+)\.0+")


def whole_as_int(level: Level) -> Level:
    """Turn 2.0 into 2, since one missing value makes floats of a whole column."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


def level_text(level: Level) -> str:
    """Write a level as a person would type it, so that 2.0 is "2" and a date has no 00:00:00."""
    if isinstance(level, datetime):
        return str(level).removesuffix(" 00:00:00")
    return str(whole_as_int(level))


def one_line(level: Level) -> str:
    """Write a level with single spaces and no marks of direction, so that it can be pasted."""
    return " ".join(_DIRECTION_MARKS.sub("", level_text(level)).split())


def folded(level: Level) -> str:
    """Return a text that is the same for all spellings of a level, whatever their case or spacing."""
    text = unicodedata.normalize("NFC", one_line(level)).translate(_TYPOGRAPHY)
    text = _FULL_STOP.sub("", text.casefold())
    whole = _WHOLE_WITH_ZEROS.fullmatch(text)
    return whole[1] if whole else text


def comma_list(levels: Iterable[Level], separator: str = ", ") -> str:
    """List levels on one line. One that is blank or holds a comma goes in double quotes."""
    return separator.join(_quoted(one_line(level)) for level in levels)


def _quoted(text: str) -> str:
    if not text or "," in text or '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text
