"""Order levels that are the words of a usual English answer scale.

Each phrase has a span of ranks on its scale. Phrases whose spans meet have no agreed order, as
"occasionally" and "sometimes" have none, so a column that holds both is not ordered.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias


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


class ScaleMatch(NamedTuple):
    name: str
    ranking: list[int]  # the positions of the texts, from the lowest up


def _has_unplaced_middle(phrases: list[str], spans: list[_Span]) -> bool:
    """On a scale with one side, "neutral" may stand above "slightly important" or below it."""
    middles = (phrase for phrase, span in zip(phrases, spans, strict=True) if span == _Span(0, 0))
    has_middle = any(phrase.startswith(("neutral", "neither")) for phrase in middles)
    has_weak = any(0 < span.low <= _STRENGTHS["fairly|rather"].low for span in spans)
    negatives = [phrase for phrase, span in zip(phrases, spans, strict=True) if span.high < 0]
    has_other_side = any(not phrase.startswith("not ") for phrase in negatives)
    return has_middle and has_weak and not has_other_side


def match_scale(texts: Sequence[str]) -> ScaleMatch | None:
    """Find a scale that has all these folded texts, in a certain order."""
    phrases = [" ".join(text.replace("_", " ").replace(",", " ").split()) for text in texts]
    for name, scale in _SCALES:
        if not all(phrase in scale for phrase in phrases):
            continue
        spans = [scale[phrase] for phrase in phrases]
        if _has_unplaced_middle(phrases, spans):
            continue
        if all(lower.high < upper.low for lower, upper in itertools.pairwise(sorted(spans))):
            return ScaleMatch(name, sorted(range(len(spans)), key=spans.__getitem__))
    return None
