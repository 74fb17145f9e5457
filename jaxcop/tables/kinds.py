"""Guess whether a column is ordinal, continuous or of no use, and say why."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.fitting.columns import MOST_LEVELS, natural_order

# A column with more distinct numbers than this is taken as continuous.
MOST_NUMERIC_LEVELS = 10
# A column with more distinct texts than this is taken as names or free text.
MOST_TEXT_LEVELS = 30
# What pandas infers for values that can be read as floats.
_NUMERIC_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")

Kind: TypeAlias = Literal["ordinal", "continuous", "skipped"]


class Decision(NamedTuple):
    """How a column is to be used, with the reason in words for the user."""

    kind: Kind
    reason: str


def kind_of(column: pd.Series) -> Decision:
    """Decide from the values of a column, and any order that its type declares, how to use it."""
    values = column.dropna()
    if len(values) > 0 and not pd.api.types.is_scalar(values.iloc[0]):
        return Decision("skipped", "not single values")
    distinct = values.nunique()
    if distinct == 0:
        return Decision("skipped", "empty")
    if distinct == 1:
        return Decision("skipped", "constant")
    declared_order = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if declared_order and distinct <= MOST_LEVELS:
        return Decision("ordinal", f"{distinct} levels in a declared order")
    if pd.api.types.infer_dtype(values.astype(object)) in _NUMERIC_TYPES:
        return _kind_of_numbers(values, distinct)
    if values.dtype.kind in "mM":
        return Decision("skipped", "dates or times")
    return _kind_of_text(values, distinct)


def _kind_of_numbers(values: pd.Series, distinct: int) -> Decision:
    if distinct <= MOST_NUMERIC_LEVELS:
        return Decision("ordinal", f"{distinct} distinct numbers")
    if (np.diff(values.to_numpy(float)) == 1).all():
        return Decision("skipped", "counts the rows, like an identifier")
    return Decision("continuous", f"{distinct:,} distinct numbers")


def _kind_of_text(values: pd.Series, distinct: int) -> Decision:
    if distinct > MOST_TEXT_LEVELS:
        return Decision("skipped", f"text with {distinct:,} distinct values")
    levels = list(values.unique())
    if natural_order(levels):
        return Decision("ordinal", f"{distinct} levels ordered by their leading numbers")
    listed = ", ".join(map(str, levels))
    return Decision("skipped", f"text with no order ({listed}); give its levels")
