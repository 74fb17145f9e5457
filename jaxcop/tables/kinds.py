"""Decide whether a column is ordinal, continuous or of no use, and say why."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.fitting.columns.advice import option
from jaxcop.fitting.columns.order import infer_order, one_spelling_each
from jaxcop.fitting.columns.ordinal import BY_COLUMN, MOST_LEVELS, ask_for_order
from jaxcop.fitting.columns.values import is_ordered_categorical
from jaxcop.tables.cells import MOST_TEXT_LEVELS
from jaxcop.tables.declared import Measure

# A column with more distinct numbers than this is taken as continuous.
MOST_NUMERIC_LEVELS = 10
# What pandas infers for values that can be read as floats, and for those that tell the time.
_NUMERIC_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_TIME_TYPES = ("date", "datetime", "time", "timedelta", "period")

Kind: TypeAlias = Literal["ordinal", "continuous", "skipped"]


class Decision(NamedTuple):
    """How a column is to be used, with the reason in words for the user."""

    kind: Kind
    reason: str


DATES = Decision("skipped", "dates or times")


def kind_of(column: pd.Series, measure: Measure) -> Decision:
    """Decide from the values of a column, and from what its type and its file declare."""
    values = column.dropna()
    if values.dtype == object and not values.map(pd.api.types.is_scalar).all():
        return Decision("skipped", "not single values")
    distinct = values.nunique()
    if distinct == 0:
        return Decision("skipped", "empty")
    if distinct == 1:
        return Decision("skipped", "constant")
    if is_ordered_categorical(column):
        if distinct <= MOST_LEVELS:
            return Decision("ordinal", f"{distinct} levels in a declared order")
    elif measure == "nominal":
        return Decision("skipped", f"declared nominal; {option('ordinal')} overrides that")
    inferred = pd.api.types.infer_dtype(values.astype(object))
    if inferred in _NUMERIC_TYPES:
        return _kind_of_numbers(values, distinct, measure)
    if inferred in _TIME_TYPES:
        return DATES
    return _kind_of_text(values, distinct)


def _kind_of_numbers(values: pd.Series, distinct: int, measure: Measure) -> Decision:
    if measure == "ordinal" and distinct <= MOST_LEVELS:
        return Decision("ordinal", f"declared ordinal, with {distinct} distinct numbers")
    if distinct > MOST_NUMERIC_LEVELS and (np.diff(values.to_numpy(float)) == 1).all():
        return Decision("skipped", "counts the rows, like an identifier")
    if measure == "scale":
        return Decision("continuous", f"declared scale, with {distinct:,} distinct numbers")
    kind: Kind = "ordinal" if distinct <= MOST_NUMERIC_LEVELS else "continuous"
    return Decision(kind, f"{distinct:,} distinct numbers")


def _kind_of_text(values: pd.Series, distinct: int) -> Decision:
    if distinct > MOST_TEXT_LEVELS:
        return Decision("skipped", f"text with {distinct:,} distinct values")
    levels = one_spelling_each(list(values.unique()))
    if len(levels) == 1:
        return Decision("skipped", "constant")
    if order := infer_order(levels):
        return Decision(
            "ordinal", f"{len(levels)} levels ordered {order.basis or 'by their values'}"
        )
    return Decision("skipped", ask_for_order(str(values.name), levels, BY_COLUMN))
