"""Find values that probably stand for a missing answer, such as a far-off -99 or "Refused".

They are only ever warned of, since any of them could be real.
"""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxcop.fitting.columns.advice import either, list_option
from jaxcop.fitting.columns.bands import read_band
from jaxcop.fitting.columns.order import read_numbered
from jaxcop.fitting.columns.spelling import Level, folded, whole_as_int
from jaxcop.numerics.types import Flags, Floats, Integers

_NO_ANSWER = re.compile(
    r"(?:i |i'd |i would )?(?:refused?(?: to \w+)?|refusal|declined? to \w+|(?:don'?t|do not) know"
    r"|dk|n/?a|n\.a|no (?:answer|response|reply|opinion|data)|inap|inapplicable|does not apply"
    r"|not (?:applicable|answered|asked|stated|ascertained|available|reported|sure)"
    r"|(?:prefer|rather) not (?:to )?\w+|(?:can'?t|cannot) (?:say|choose|remember)"
    r"|missing|unknown|unsure|skipped)(?: ?[/,;(.\]].*| or .*)?"
)


def _usual_codes() -> Floats:
    """7, 8, 9; 96 to 99, 77 and 88; 996 to 999 and so on; 99.9; and all these and -1 to -6 negated."""
    codes = [7.0, 8.0, 9.0]
    for digits in range(2, 11):
        nines = 10**digits - 1
        codes += [nines - 3, nines - 2, nines - 1, nines, nines // 9 * 7, nines // 9 * 8]
        codes += [float(f"{nines}.9"), float(f"{nines}.99")]
    return np.array([*codes, *np.negative(codes), *range(-6, 0)])


_USUAL_CODES = _usual_codes()
# Rows that a code must hold, if it is far from the other values or only set apart from them.
_FEWEST_IF_FAR = 2
_FEWEST_IF_APART = 5
# Up to this many whole numbers are taken as the points of a scale.
_MOST_POINTS = 30


def means_no_answer(level: Level) -> bool:
    """Whether a level is a phrase such as "Don't know" or "9. Refused"."""
    if not isinstance(level, str):
        return False
    text = folded(level)
    numbered = read_numbered(text)
    return bool(_NO_ANSWER.fullmatch(numbered.label if numbered else text.lstrip("([")))


def may_hold_codes(columns: np.ndarray) -> Flags:
    """A quick test of each row of an array, which is true wherever `suspect_numbers` finds any."""
    return _is_usual(np.fmin.reduce(columns, axis=1)) | _is_usual(np.fmax.reduce(columns, axis=1))


def suspect_numbers(values: Floats, of_label: Mapping[Level, float]) -> dict[Level, int]:
    """Return the likely codes in a column of numbers, and the rows that each holds."""
    if not len(values) or not (of_label or may_hold_codes(values[None])[0]):
        return {}
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    suspect = _set_apart(distinct, counts)
    for label, number in of_label.items():
        if means_no_answer(label):
            suspect |= distinct == number
        elif _is_open_band(label):
            suspect &= distinct != number
    found = zip(distinct[suspect].tolist(), counts[suspect].tolist(), strict=True)
    return {whole_as_int(number): count for number, count in found}


def suspect_levels(
    levels: Sequence[Level], counts: Integers, of_label: Mapping[Level, float]
) -> dict[Level, int]:
    """Return the likely codes among ordered levels, and the rows that each holds.

    Only the ends of the order are suspect: "Not sure" in the middle was put there on purpose.
    """
    rows = {level: int(count) for level, count in zip(levels, counts, strict=True) if count}
    suspects = [
        *itertools.takewhile(means_no_answer, rows),
        *itertools.takewhile(means_no_answer, reversed(rows)),
    ]
    by_number = {of_label.get(level, _number_of(level)): level for level in rows}
    distinct = np.array(sorted(number for number in by_number if number is not None), float)
    apart = _set_apart(distinct, np.array([rows[by_number[number]] for number in distinct]))
    suspects += [by_number[number] for number in distinct[apart]]
    return {level: rows[level] for level in rows if level in suspects and not _is_open_band(level)}


def code_cautions(name: str, suspects: Mapping[Level, int]) -> list[str]:
    """Return the warning for these likely codes, if there are any."""
    if not suspects:
        return []
    held = ", ".join(f"{level!r} in {count:,} of its rows" for level, count in suspects.items())
    return [
        f"{name} has {held}. That looks like a code for a missing answer, but was used as data. "
        f"If it is such a code, {how_to_drop(name, suspects)}"
    ]


def how_to_drop(name: str, codes: Iterable[Level]) -> str:
    """The advice names the column, since the same number may be real in another."""
    given = list_option("missing", list(codes), name)
    return either(flag=f"give {given}", python=f"make it NaN, or give read_table or screen {given}")


def _is_usual(values: np.ndarray) -> Flags:
    # Single precision, because 99.9 may have been stored in it.
    with np.errstate(over="ignore"):
        single = np.isin(values.astype(np.float32), _USUAL_CODES.astype(np.float32))
    return np.isin(values, _USUAL_CODES) | (single & (np.abs(values.astype(float)) < 1e4))


def _number_of(level: Level) -> float | None:
    """The number that a level is, or that it is numbered with."""
    if isinstance(level, int | float):
        return float(level)
    numbered = read_numbered(folded(level))
    is_code = numbered and (not numbered.label or (numbered.mark and numbered.label[0].isalpha()))
    return numbered.number if numbered and is_code else None


def _is_open_band(level: Level) -> bool:
    """A level such as "99 or more" is a real answer."""
    band = read_band(folded(level), ".") if isinstance(level, str) else None
    return band is not None and band.is_open_ended


def _set_apart(distinct: Floats, counts: Integers) -> Flags:
    """Mark the usual codes at either end of increasing values, if a gap parts them from the rest."""
    usual = _is_usual(distinct)
    # Codes at one end must not widen the range against which the other end is judged.
    for_top = ~(usual & (distinct <= -9))
    for_bottom = ~(usual & (distinct >= 96))
    top = _run_apart(distinct[for_top], counts[for_top], negative=False)
    bottom = _run_apart(-distinct[for_bottom][::-1], counts[for_bottom][::-1], negative=True)
    position = np.arange(len(distinct))
    return (position < bottom) | (position >= len(distinct) - top)


def _run_apart(values: Floats, counts: Integers, negative: bool) -> int:
    """Count the likely codes at the top of increasing values, which were negated if `negative`."""
    candidates = _is_usual(-values if negative else values) & (values > 0)
    longest = len(list(itertools.takewhile(bool, candidates[::-1])))
    for run in range(min(longest, len(values) - 2), 0, -1):
        rest = values[:-run]
        first = values[-run]
        rows = counts[-run:].sum()
        gap = first - rest[-1]
        is_far = gap > 2 * (rest[-1] - rest[0]) or (gap >= 3 and _are_points(rest))
        if is_far and rows >= _FEWEST_IF_FAR:
            return run
        if rows >= _FEWEST_IF_APART and _is_apart(values[-run:], rest, negative):
            return run
    return 0


def _are_points(values: Floats) -> bool:
    return len(values) <= _MOST_POINTS and bool((np.diff(values) == 1).all())


def _is_apart(codes: Floats, rest: Floats, negative: bool) -> bool:
    gap = codes[0] - rest[-1]
    if negative and rest[-1] <= 0:
        # The only negative values. A scale that is even about zero, as -2, -1, 1, 2, has them too.
        is_even = np.array_equal(codes, -rest[::-1][rest[::-1] < 0])
        return not is_even and (gap >= 2 or len(rest) > _MOST_POINTS)
    if _are_points(rest):
        # An 8 after a 6 may be a count of cylinders, but a 9 after a 7 is seldom real.
        return gap >= 2 and codes[-1] >= 9
    return codes[0] > 9 and gap > 4 * np.median(np.diff(rest[-10:]))
