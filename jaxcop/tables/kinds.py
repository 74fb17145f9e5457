"""Whether a column is ordinal, continuous or of no use, and why."""

import numpy as np
import pandas as pd

from jaxcop.fitting.columns import MOST_LEVELS, natural_order

MOST_NUMERIC_LEVELS = 10


def kind_of(column: pd.Series) -> tuple[str, str]:
    values = column.dropna()
    if len(values) and not pd.api.types.is_scalar(values.iloc[0]):
        return "skipped", "not single values"
    distinct = values.nunique()
    if distinct < 2:
        return "skipped", "constant" if distinct else "empty"
    if (
        isinstance(column.dtype, pd.CategoricalDtype)
        and column.dtype.ordered
        and distinct <= MOST_LEVELS
    ):
        return "ordinal", f"{distinct} levels in a declared order"
    if pd.api.types.infer_dtype(values.astype(object)) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
        "boolean",
    ):
        if distinct <= MOST_NUMERIC_LEVELS:
            return "ordinal", f"{distinct} distinct numbers"
        if (np.diff(values.to_numpy(float)) == 1).all():
            return "skipped", "counts the rows, like an identifier"
        return "continuous", f"{distinct:,} distinct numbers"
    if values.dtype.kind in "mM":
        return "skipped", "dates or times"
    if distinct > 3 * MOST_NUMERIC_LEVELS:
        return "skipped", f"text with {distinct:,} distinct values"
    if natural_order(list(values.unique())):
        return "ordinal", f"{distinct} levels ordered by their leading numbers"
    return (
        "skipped",
        f"text with no order ({', '.join(map(str, values.unique()))}); give its levels",
    )
