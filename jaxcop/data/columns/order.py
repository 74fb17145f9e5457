"""Infer the order of levels, where it is certain.

Texts are never sorted by the alphabet, which would put "high" before "low".

The words of a usual English answer scale have an order.
Each phrase has a span of ranks on its scale. Phrases whose spans meet have no agreed order, as
"occasionally" and "sometimes" have none, so a column that holds both is not ordered.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

from jaxcop.data.columns.bands import rank_bands
from jaxcop.data.columns.spelling import Level, folded
from jaxcop.data.columns.units import begins_with_unit

# A number and a label, as in "1. Low", "(2) Mid", "3 = High", "4 - Top" or "5 (best)".
_NUMBERED = re.compile(
    r"[(\[]?(?P<number>[-+]?\d+(?:\.\d+)?)"
    r"(?:$| ?(?P<mark>[)\]=_(-]|[.:](?!\d)) ?| (?=\D))(?P<label>.*)"
)
_ISO_DATE = re.compile(r"\d{4}-(?:0[1-9]|1[0-2])(?:-\d\d(?:[ t][\d:]+)?)?")
# The points of a rating scale, whose ends may be labelled, lie within this of zero.
_LARGEST_POINT = 11


class _Span(NamedTuple):
    low: float
    high: float

    def mirrored(self) -> "_Span":
        return _Span(-self.high, -self.low)


_Scale: TypeAlias = dict[str, _Span]


def _ladder(*rungs: str) -> _Scale:
    """Make a scale from its rungs, lowest first. A bar separates the phrases of one rung."""
    return {
        phrase: _Span(rank, rank) for rank, rung in enumerate(rungs) for phrase in rung.split("|")
    }


_STRENGTHS = {
    "slightly|a little|mildly": _Span(1, 1),
    "somewhat|partly|partially|tend to": _Span(2, 2),
    "fairly|rather": _Span(2, 4),
    "moderately": _Span(3, 4),
    "": _Span(4, 4),
    "mostly|quite": _Span(3, 5),
    "very|strongly|highly": _Span(6, 6),
    "very strongly|extremely": _Span(7, 7),
    "completely|totally|entirely|fully|definitely": _Span(7, 8),
}


def _two_sided(positive: str, *negatives: str) -> _Scale:
    """Make the scale that runs from "very dissatisfied" through "neutral" to "very satisfied"."""
    scale = dict.fromkeys(["neutral", "neither", "neither nor"], _Span(0, 0))
    for negative in negatives:
        for first, second in itertools.permutations([positive, negative]):
            scale[f"neither {first} nor {second}"] = _Span(0, 0)
            scale[f"neither {first} or {second}"] = _Span(0, 0)
    for adverbs, span in _STRENGTHS.items():
        for adverb, word in itertools.product(adverbs.split("|"), [positive, *negatives]):
            own_span = span if word == positive else span.mirrored()
            scale[f"{adverb} {word}".strip()] = own_span
            scale[f"{word} {adverb}".strip()] = own_span
    # These stand in for the negative words on a scale that has only one side.
    scale[f"not at all {positive}"] = scale[f"not {positive} at all"] = _Span(-8, -6)
    scale[f"not {positive}"] = _Span(-5, -1)
    for adverb in ("very", "too", "so"):
        scale[f"not {adverb} {positive}"] = _Span(-4, -1)
    return scale


def _calendar() -> _Scale:
    """Make the scale of "once a month" and "daily". Its ranks are times a year."""
    scale = {
        "never": _Span(0, 0),
        "almost every day": _Span(260, 330),
        "almost daily": _Span(260, 330),
    }
    periods = [("year", "yearly", 1), ("month", "monthly", 12), ("week", "weekly", 52)]
    for period, adverb, rate in [*periods, ("day", "daily", 365)]:
        counts = {
            "less than once": (0.01, 0.99),
            "once": (1, 1),
            "about once": (1, 1),
            "once or twice": (1, 2),
            "twice": (2, 2),
            "more than once": (1.01, 4),
            "a few times": (2, 4),
            "several times": (2.5, 4),
        }
        counts |= {f"{a}-{b} times": (a, b) for a, b in itertools.combinations(range(1, 7), 2)}
        for (words, (low, high)), link in itertools.product(counts.items(), ["a", "per"]):
            scale[f"{words} {link} {period}"] = _Span(low * rate, high * rate)
        scale[adverb] = scale[f"every {period}"] = scale[f"once a {period}"]
        scale[f"less than {adverb}"] = scale[f"less than once a {period}"]
    return scale


_HOW_OFTEN = _ladder(
    "never|none of the time",
    "almost never|hardly ever|very rarely",
    "rarely|seldom|a little of the time",
    "sometimes|occasionally|some of the time",
    "about half the time",
    "often|frequently",
    "very often|very frequently",
    "almost always|nearly always",
    "always|all the time|all of the time",
) | dict.fromkeys(["usually", "most of the time"], _Span(5.5, 6.5))

_SCALES: list[tuple[str, _Scale]] = [
    ("agreement", _two_sided("agree", "disagree")),
    ("satisfaction", _two_sided("satisfied", "dissatisfied", "unsatisfied")),
    ("likelihood", _two_sided("likely", "unlikely")),
    ("importance", _two_sided("important", "unimportant")),
    ("frequency", _HOW_OFTEN),
    ("frequency", _calendar()),
    (
        "low-to-high",
        _ladder(
            "none",
            "extremely low|lowest",
            "very low",
            "low",
            "below average|medium low|medium-low|lower middle|lower-middle",
            "medium|moderate|middle|mid|average|normal",
            "above average|medium high|medium-high|upper middle|upper-middle",
            "high",
            "very high",
            "extremely high|highest",
        ),
    ),
    (
        "poor-to-excellent",
        _ladder(
            "very poor|very bad",
            "poor|bad",
            "fair|average|neither good nor bad|neither good nor poor",
            "good",
            "very good",
            "excellent",
        ),
    ),
    ("severity", _ladder("none", "very mild", "mild", "moderate", "severe", "very severe")),
    (
        "intensity",
        _ladder(
            "not at all",
            "slightly|a little|a little bit",
            "somewhat|moderately",
            "quite a bit",
            "very|very much|a lot",
            "extremely",
        ),
    ),
    ("no-yes", _ladder("no", "yes")),
    ("false-true", _ladder("false", "true")),
]


def _has_unplaced_middle(phrases: list[str], spans: list[_Span]) -> bool:
    """On a scale with one side, "neutral" may stand above "slightly important" or below it."""
    middles = (phrase for phrase, span in zip(phrases, spans, strict=True) if span == _Span(0, 0))
    has_middle = any(phrase.startswith(("neutral", "neither")) for phrase in middles)
    has_weak = any(0 < span.low <= _STRENGTHS["fairly|rather"].low for span in spans)
    negatives = [phrase for phrase, span in zip(phrases, spans, strict=True) if span.high < 0]
    has_other_side = any(not phrase.startswith("not ") for phrase in negatives)
    return has_middle and has_weak and not has_other_side


def _match_scale(texts: Sequence[str]) -> tuple[str, list[int]] | None:
    """Name a scale that has all these folded texts in a certain order, and rank them, lowest first."""
    phrases = [" ".join(text.replace("_", " ").replace(",", " ").split()) for text in texts]
    for name, scale in _SCALES:
        if not all(phrase in scale for phrase in phrases):
            continue
        spans = [scale[phrase] for phrase in phrases]
        if _has_unplaced_middle(phrases, spans):
            continue
        if all(lower.high < upper.low for lower, upper in itertools.pairwise(sorted(spans))):
            return name, sorted(range(len(spans)), key=spans.__getitem__)
    return None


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
    if scale := _match_scale(texts):
        name, ranking = scale
        return Order([levels[i] for i in ranking], f"as the usual {name} scale")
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
    if not unmarked or (len(unmarked) > 1 and _match_scale([part.label for part in unmarked])):
        return True
    is_rating = any(not part.label for part in parts) and max(map(abs, numbers)) <= _LARGEST_POINT
    return is_rating and all(part.number in (min(numbers), max(numbers)) for part in unmarked)
