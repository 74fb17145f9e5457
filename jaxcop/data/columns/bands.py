"""Order levels that are numbers or ranges of them: "0-6 months", "$1,000 or more", "(5, 10]".

A level counts only if every character of it is understood, and the bands must not overlap.
"""

import itertools
import math
import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from jaxcop.data.columns.numerals import SYMBOL, number_pattern, to_number
from jaxcop.data.columns.units import Unit, read_unit

_SYMBOL = re.compile(rf"{SYMBOL}|\b(?:usd|eur|gbp)\b")
_ZERO_WORDS = ("none", "zero", "nothing")
# Other ways to write a number or a range, and the plain form of each.
_REWRITES = (
    (r"^age[ds]? ", ""),
    (r"\b(than|under|over|least|to) (?:an?|one) (?=[a-z])", r"\1 1 "),
    (r"^once\b(?! an? | per | or twice)", "1 time"),
    (r"^twice$", "2 times"),
    (r"^((?:19|20))(\d\d)[-/](\d\d)$", r"\1\2-\1\3"),  # a season, such as 2019/20
    (r"\b(\d\d?):(\d\d)\b", r"\1.\2"),  # a time of day keeps its order as a decimal
    ("≤", "<="),
    ("≥", ">="),
)
# Twelve o'clock comes before one.
_NOON_OR_MIDNIGHT = re.compile(r"\b12\b.*\b[ap]\.?m\b|\b12[ap]m\b")
_HOUR = re.compile(r"\b(\d\d?):\d\d\b")
_THOUSANDS_TO_MILLIONS = re.compile(r"\d ?k\b.*\d ?m\b")

_BELOW = r"<(?!=)|under|below|(?:less|fewer|lower|younger|shorter) than"
_ABOVE = r">(?!=)|over|above|(?:more|greater|higher|older|longer) than"
_AT_MOST = r"<=|up to|at most|no more than"
_AT_LEAST = r">=|at least"
_OR_LESS = r"(?:or|and|&) (?:less|fewer|under|below|lower|younger)"
_OR_MORE = r"\+|plus|(?:or|and|&) (?:more|over|above|up|higher|older|greater|longer)"
_WORDS = r"[^\d<>=+,;()\-]*?"
_END = r"[-+]?(?:inf|[\d.]+(?:e[-+]?\d+)?)"
# What pandas.cut and R's cut write.
_BRACKETS = re.compile(rf"(?P<left>[(\[])(?P<low>{_END}), ?(?P<high>{_END})(?P<right>[)\]])")


class Band(NamedTuple):
    """The numbers from `low` to `high`. An end that is *strict* is not itself in the band."""

    low: float
    high: float
    strict_low: bool = False
    strict_high: bool = False
    meaning: tuple[str, ...] = ()  # of its unit

    @property
    def is_open_ended(self) -> bool:
        return math.isinf(self.low) or math.isinf(self.high)


def rank_bands(texts: Sequence[str]) -> list[int] | None:
    """Return the positions of these folded texts from the lowest band up, or None if in doubt."""
    symbols = {symbol for text in texts for symbol in _SYMBOL.findall(text)}
    if len(symbols) > 1 or _may_pass_noon(texts):
        return None
    m_is_million = bool(symbols - {"%"}) or any(map(_THOUSANDS_TO_MILLIONS.search, texts))
    rankings = []
    # Where "1,500" can be read with either decimal mark, the order must not depend on which.
    marks = ["."] if symbols & {"$", "£"} else [".", ","]
    for decimal in marks:
        bands = [read_band(text, decimal, m_is_million) for text in texts]
        readable = [band for band in bands if band is not None]
        if len(readable) == len(texts) and _units_agree(readable):
            rankings.append(_rank(_above_any_zero(readable)))
    possible = [ranking for ranking in rankings if ranking is not None]
    return possible[0] if possible and possible[0] == possible[-1] else None


def _may_pass_noon(texts: Sequence[str]) -> bool:
    """Whether these may be times on a 12-hour clock, where 1:00 follows 11:00."""
    hours = [hour for text in texts for hour in _HOUR.findall(text)]
    is_24_hour = any(hour.startswith("0") or int(hour) > 12 for hour in hours)
    early_and_late = bool(hours) and min(map(int, hours)) <= 6 < max(map(int, hours))
    return (early_and_late and not is_24_hour) or any(map(_NOON_OR_MIDNIGHT.search, texts))


def read_band(text: str, decimal: str, m_is_million: bool = False) -> Band | None:
    """Read one folded text, or return None if any of it is not understood."""
    if text in _ZERO_WORDS:
        return Band(0, 0)
    if brackets := _BRACKETS.fullmatch(text):
        return _bracketed(brackets)
    text = " ".join(_SYMBOL.sub("", text).split())
    for pattern, plain in _REWRITES:
        text = re.sub(pattern, plain, text)
    one_number, two_numbers = _forms(decimal)
    if match := two_numbers.fullmatch(text):
        return _range(match, decimal, m_is_million)
    if match := one_number.fullmatch(text):
        return _point_or_open_end(match, decimal, m_is_million)
    return None


@cache
def _forms(decimal: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    number = number_pattern(decimal)
    one_number = (
        rf"(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE})|(?P<at_most>{_AT_MOST})|(?P<at_least>{_AT_LEAST}))?"
        rf" ?(?P<number>{number})(?:[-_](?=[a-z]))?(?P<unit>{_WORDS})"
        rf"(?: ?(?:(?P<or_less>{_OR_LESS})|(?P<or_more>{_OR_MORE}))(?P<more_unit>{_WORDS}))?"
    )
    two_numbers = (
        rf"(?:from|between|{_AT_LEAST}|(?P<above>{_ABOVE}))? ?(?P<low>{number})(?P<low_unit>{_WORDS})"
        rf",? ?(?:-|\bup to|\bto|\bthrough|\bbut|\band) ?(?P<below>{_BELOW})?"
        rf" ?(?P<high>{number})(?P<high_unit>{_WORDS})"
    )
    return re.compile(one_number), re.compile(two_numbers)


def _bracketed(match: re.Match[str]) -> Band | None:
    try:
        low, high = float(match["low"]), float(match["high"])
    except ValueError:
        return None
    return Band(low, high, match["left"] == "(", match["right"] == ")") if low < high else None


def _point_or_open_end(match: re.Match[str], decimal: str, m_is_million: bool) -> Band:
    unit = read_unit(f"{match['unit']} {match['more_unit'] or ''}", m_is_million)
    value = to_number(match["number"], decimal) * unit.size
    reaches_down = match["below"] or match["at_most"] or match["or_less"]
    reaches_up = match["above"] or match["at_least"] or match["or_more"]
    return Band(
        low=-math.inf if reaches_down else value,
        high=math.inf if reaches_up else value,
        strict_low=bool(match["above"]),
        strict_high=bool(match["below"]),
        meaning=unit.meaning,
    )


def _range(match: re.Match[str], decimal: str, m_is_million: bool) -> Band | None:
    low = to_number(match["low"], decimal)
    high = to_number(match["high"], decimal)
    low_unit = read_unit(match["low_unit"], m_is_million)
    high_unit = read_unit(match["high_unit"], m_is_million)
    # One unit may serve both ends, as in "1-2 years" and "10-20k", but not in "500-1k".
    plain = Unit(1, ())
    if low_unit == plain and (low < high or high_unit.meaning):
        low_unit = high_unit
    elif high_unit == plain:
        high_unit = low_unit
    same_meaning = high_unit.meaning[: len(low_unit.meaning)] == low_unit.meaning
    low *= low_unit.size
    high *= high_unit.size
    if not same_meaning or low >= high:
        return None
    return Band(low, high, bool(match["above"]), bool(match["below"]), high_unit.meaning)


def _units_agree(bands: list[Band]) -> bool:
    """Zero needs no unit. Nor do the inner bands, if only open ends such as "65+ years" have one."""
    with_unit = [band for band in bands if band.meaning]
    if len({band.meaning for band in with_unit}) > 1:
        return False
    others_are_zero = all(band.low == band.high == 0 for band in bands if not band.meaning)
    return others_are_zero or all(band.is_open_ended for band in with_unit)


def _above_any_zero(bands: list[Band]) -> list[Band]:
    """Beside a level for zero, "less than 5" means more than zero."""
    if not any(band.low == band.high == 0 for band in bands):
        return bands
    return [
        band._replace(low=0, strict_low=True) if band.low == -math.inf and band.high > 0 else band
        for band in bands
    ]


def _rank(bands: list[Band]) -> list[int] | None:
    ranking = sorted(range(len(bands)), key=lambda i: (bands[i].low, bands[i].high))
    in_order = [bands[i] for i in ranking]
    return None if any(itertools.starmap(_overlap, itertools.pairwise(in_order))) else ranking


def _overlap(lower: Band, upper: Band) -> bool:
    """Ranges may share an end, as "0-6" and "6-12" do. A single number may not lie on one."""
    if not math.isclose(lower.high, upper.low, rel_tol=1e-12):
        return lower.high > upper.low
    has_point = lower.low == lower.high or upper.low == upper.high
    return has_point and not (lower.strict_high or upper.strict_low)
