"""Find values that probably stand for a missing answer, such as a far-off -99 or "Refused".

They are only ever warned of, since any of them could be real.
"""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxcop.data.columns.advice import either, list_option
from jaxcop.data.columns.bands import read_band
from jaxcop.data.columns.order import read_numbered
from jaxcop.data.columns.spelling import Level, folded, whole_as_int
from jaxcop.numerics.types import Flags, Floats, Integers

# Answers that may be meant as the middle of a scale.
_UNDECIDED = (
    r"(?:don'?t|do not) know|dk|not sure|unsure|no opinion|(?:can'?t|cannot) (?:say|choose)"
)
_NOT_GIVEN = (
    r"refused?(?: to \w+)?|refusal|declined? to \w+|(?:prefer|rather) not (?:to )?\w+|n/?a|n\.a"
    r"|no (?:answer|response|reply|data)|(?:did not|didn'?t) (?:answer|respond)|iap|inap|inapplicable"
    r"|(?:does not|doesn'?t) apply|(?:don'?t|can'?t|cannot) (?:remember|recall)|missing|unknown|niu"
    r"|(?:item )?not (?:applicable|answered|asked|stated|ascertained|available|reported|known|in universe)"
    r"(?: .*)?|(?:valid |legitimate )?skip(?:ped)?(?: on web)?"
)


def _phrase(words: str) -> re.Pattern[str]:
    """Allow for "I" or "(VOL)" before the words, and for a remark or another phrase after them."""
    return re.compile(
        rf"(?:\(vol\.?\) ?)?[(\[]?(?:i |i'd |i would )?(?:{words})(?: ?[/,;().\]].*| or .*)?"
    )


_NO_ANSWER = _phrase(f"{_UNDECIDED}|{_NOT_GIVEN}")
_NEVER_A_LEVEL = _phrase(_NOT_GIVEN)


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
# Among measurements, a gap is wide if it is this many times the usual one between the nearest values.
_WIDE_GAP = 4
_NEIGHBOURS = 10


def means_no_answer(level: Level) -> bool:
    """Whether a level is a phrase such as "Don't know" or "9. Refused"."""
    return bool(_NO_ANSWER.fullmatch(_words_of(level)))


def _words_of(level: Level) -> str:
    """The folded text of a level, less any number before it."""
    if not isinstance(level, str):
        return ""
    numbered = read_numbered(folded(level))
    return numbered.label if numbered else folded(level)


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

    "Not sure" is suspect only at an end of the order: in the middle it was put there on purpose.
    """
    rows = {level: int(count) for level, count in zip(levels, counts, strict=True) if count}
    suspects = [
        *itertools.takewhile(means_no_answer, rows),
        *itertools.takewhile(means_no_answer, reversed(rows)),
        *(level for level in rows if _NEVER_A_LEVEL.fullmatch(_words_of(level))),
        # At the bottom, "Declined" is more likely the opposite of "Improved".
        *(level for level in list(rows)[-1:] if _words_of(level) == "declined"),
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
    return either(
        flag=f"give {given}", python=f"make it NaN, or give read_table, screen or fit_vine {given}"
    )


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
    highest = _leading(usual[::-1] & (distinct[::-1] > 0))
    lowest = _leading(usual & (distinct < 0))
    # Codes at one end must not widen the range against which the other end is judged.
    low_codes = np.count_nonzero(distinct[:lowest] <= -9)
    high_codes = np.count_nonzero(distinct[len(distinct) - highest :] >= 96)

    found = np.zeros(len(distinct), bool)
    for run in range(highest, 0, -1):
        if _are_codes(distinct[-run:], counts[-run:].sum(), distinct[low_codes:-run]):
            found[-run:] = True
            break
    for run in range(lowest, 0, -1):
        rest = distinct[run : len(distinct) - high_codes]
        if _are_codes(distinct[:run], counts[:run].sum(), rest):
            found[:run] = True
            break
    return found


def _leading(flags: Flags) -> int:
    return len(list(itertools.takewhile(bool, flags)))


def _are_codes(codes: Floats, rows: int, rest: Floats) -> bool:
    """Judge usual codes that lie all above or all below the `rest`, and that hold so many rows."""
    if (
        len(rest) < 2 or rows < _FEWEST_IF_FAR or codes[-1] == 7
    ):  # A 7 is a code only beside 8 or 9.
        return False
    above = codes[0] > rest[-1]
    gap = codes[0] - rest[-1] if above else rest[0] - codes[-1]
    are_points = len(rest) <= _MOST_POINTS and bool((np.diff(rest) == 1).all())
    is_far = gap >= 3 if are_points else len(rest) > 2 and gap > 2 * (rest[-1] - rest[0])
    if is_far or rows < _FEWEST_IF_APART:
        return bool(is_far)

    if not above and rest[0] >= 0:
        # The only negative values. A scale that is even about zero, as -2, -1, 1, 2, has them too.
        is_even = np.array_equal(-codes[::-1], rest[rest > 0])
        return not is_even and (gap >= 2 or len(rest) > _MOST_POINTS)
    if are_points:
        # An 8 after a 6 may be a count of cylinders, but a 9 after a 7 is seldom real.
        return gap >= 2 and np.abs(codes).max() >= 9
    if len(rest) < _NEIGHBOURS or np.abs(codes).min() <= 9:
        return False
    neighbours = rest[-_NEIGHBOURS:] if above else rest[:_NEIGHBOURS]
    return bool(gap > _WIDE_GAP * np.median(np.diff(neighbours)))
