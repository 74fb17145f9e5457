"""Text, and numbers as people write them: with either decimal mark, and with thousands separators."""

import re

import numpy as np
import pandas as pd

from jaxcop.numerics.types import Flags

# Spaces (plain, no-break, narrow and thin) and apostrophes group digits under either decimal mark.
_SPACERS = " \u00a0\u202f\u2009'\u2019"
# What may stand beside every number of a column without changing its order.
SYMBOL = "[$€£¥₹%]"
_UNICODE_MINUS = "\u2212"


def _text_dtype() -> pd.StringDtype:
    """What pandas 3 calls "str". Before that, "str" would turn a missing value into the text "nan"."""
    try:
        return pd.StringDtype("pyarrow", na_value=np.nan)
    except TypeError:
        return pd.StringDtype("pyarrow_numpy")


TEXT = _text_dtype()


def _separator_pattern(decimal: str) -> str:
    """Return a pattern for one thousands separator. The mark that is not `decimal` is one."""
    other_mark = "," if decimal == "." else "."
    return f"[{_SPACERS}{other_mark}]"


def number_pattern(decimal: str) -> str:
    """Return a regular expression for one number with this decimal mark."""
    separator = _separator_pattern(decimal)
    # Inner groups may have two digits, as in the Indian 12,34,567.
    grouped = "[1-9][0-9]{0,2}(?:" + separator + "[0-9]{2,3})*" + separator + "[0-9]{3}"
    whole = f"(?:[0-9]+|{grouped})"
    mantissa = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    exponent = "(?:[eE][-+]?[0-9]+)?"
    sign = f"[-+{_UNICODE_MINUS}]?"
    return f"{sign}(?:{mantissa}{exponent}|(?:[Ii]nf(?:inity)?|INF))"


def reads_as(cells: pd.Series, decimal: str) -> Flags:
    """Return which cells are numbers with this decimal mark."""
    return cells.str.fullmatch(number_pattern(decimal)).to_numpy(bool)


def is_number(cells: list[str] | pd.Series) -> Flags:
    """Return which cells are numbers with one decimal mark or the other."""
    texts = pd.Series(cells, dtype=TEXT)
    return reads_as(texts, ".") | reads_as(texts, ",")


def to_numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """Convert cells to floats. They must all be numbers with this decimal mark."""
    ungrouped = cells.str.replace(_separator_pattern(decimal), "", regex=True)
    return ungrouped.str.replace(",", ".").str.replace(_UNICODE_MINUS, "-").astype(float)


def to_number(text: str, decimal: str) -> float:
    """`to_numbers` for one cell."""
    ungrouped = re.sub(_separator_pattern(decimal), "", text)
    return float(ungrouped.replace(",", ".").replace(_UNICODE_MINUS, "-"))


def without_symbols(cells: pd.Series) -> pd.Series:
    return cells.str.replace(rf"\s?{SYMBOL}\s?", "", regex=True)


def evident_mark(cells: pd.Series) -> str | None:
    """Return the decimal mark that makes more of the cells numbers, or None if neither does."""
    with_point = reads_as(cells, ".").sum()
    with_comma = reads_as(cells, ",").sum()
    if with_point == with_comma:
        return None
    return "." if with_point > with_comma else ","
