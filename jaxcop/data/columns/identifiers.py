"""Recognise a column of numbers that only names its rows."""

import re

import numpy as np
import pandas as pd

# The last word of a name such as "id", "PatientID", "case_no" or "Unnamed: 0".
_LAST_WORD = re.compile(r"(?:[A-Z]?[a-z]+|[A-Z]+)(?=[\W\d_]*$)")
_ALWAYS_NAMING = {"id", "rownames", "rowname", "rowid", "uid", "seqn", "unnamed"}
# These may also be amounts, as in "price index", so they count only where no value is repeated.
_OFTEN_NAMING = {"no", "nr", "key", "code", "case", "obs", "row", "record", "subject", "serial"}
_YEARS = (1500, 2200)
_TIME_WORDS = {"year", "yr", "age", "day", "week", "month", "quarter", "time"}
# A measure would have had so many pairs of equal values, with a chance of e^-this to have none.
_EXPECTED_TIES = 12
# Numbers that rise down the table, and use this share of their range, count its rows.
_DENSE = 0.5
_SHORT_RUN = 20


def is_identifier(column: pd.Series, repeated: bool) -> bool:
    """By its name, or by whole numbers that lie close together and yet never repeat.

    The column has no missing value. `repeated` says that weights repeat some of its rows.
    """
    values = column.to_numpy(float)
    if (values % 1).any():
        return False
    found = _LAST_WORD.search(str(column.name))
    word = found[0].lower() if found else ""
    if word in _ALWAYS_NAMING:
        return True
    if repeated or not column.is_unique:
        return False
    if word in _OFTEN_NAMING:
        return True
    are_years = _YEARS[0] <= values.min() and values.max() <= _YEARS[1]
    if are_years or word.removesuffix("s") in _TIME_WORDS:
        return False
    count = len(values)
    density = count / (np.ptp(values) + 1)
    # A short run that starts high, such as the heights 58 to 72, is more likely a design.
    is_count = count > _SHORT_RUN or values.min() < count
    counts_rows = is_count and density >= _DENSE and column.is_monotonic_increasing
    return bool(counts_rows or density * count / 2 >= _EXPECTED_TIES)
