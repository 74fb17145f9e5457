"""Numbers as people write them: either decimal mark, and thousands separators."""

import numpy as np
import pandas as pd

MISSING = ("", "NA", "?", ".", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
_SPACERS = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str) -> str:
    grouping = "[" + _SPACERS + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{grouping}[0-9]{{2,3}})*{grouping}[0-9]{{3}})"
    return rf"[-+{chr(0x2212)}]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf)"


def reads_as(cells: pd.Series, decimal: str) -> np.ndarray:
    """Which cells are numbers with this decimal mark."""
    return cells.str.fullmatch(_pattern(decimal)).to_numpy(bool)


def is_number(cells: list[str] | pd.Series) -> np.ndarray:
    cells = pd.Series(cells, dtype="str")
    return reads_as(cells, ".") | reads_as(cells, ",")


def to_numbers(cells: pd.Series, decimal: str) -> pd.Series:
    plain = cells.str.replace(
        "[" + _SPACERS + ("," if decimal == "." else ".") + "]", "", regex=True
    )
    return plain.str.replace(",", ".").str.replace("\u2212", "-").astype(float)


def evident_mark(cells: pd.Series) -> str | None:
    """The decimal mark that more cells need, if any cell needs one."""
    point, comma = reads_as(cells, ".").sum(), reads_as(cells, ",").sum()
    return None if point == comma else "." if point > comma else ","
