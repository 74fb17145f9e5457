"""Take a column of a table as ordinal or as continuous, and warn of what may be amiss in it."""

from typing import NamedTuple

import pandas as pd

from jaxcop.fitting.columns.continuous import continuous_values
from jaxcop.fitting.columns.ordinal import BY_COLUMN, Levels, Merge, order_note, ordinal_codes
from jaxcop.fitting.columns.spelling import Level
from jaxcop.numerics.types import Floats
from jaxcop.tables.remarks import Remarks


class Ordinal(NamedTuple):
    values: pd.Categorical
    levels: list[Level]  # those that have rows, lowest first
    notes: list[str]  # how their order was inferred, if it was


def as_ordinal(
    column: pd.Series, remarks: Remarks, levels: Levels = None, merge: Merge = None
) -> Ordinal:
    name = str(column.name)
    codes, order, basis, cautions = ordinal_codes(column, name, levels, merge, BY_COLUMN)
    for caution in cautions:
        remarks.caution(caution)
    values = pd.Categorical.from_codes(codes, order, ordered=True)
    used = [order[code] for code in sorted(pd.unique(codes)) if code >= 0]
    return Ordinal(values, used, [order_note(name, basis, used)] if basis else [])


def as_continuous(column: pd.Series, remarks: Remarks) -> Floats:
    values, cautions = continuous_values(column, str(column.name))
    for caution in cautions:
        remarks.caution(caution)
    return values
