"""Value labels on a column of text, which SPSS allows."""

from collections.abc import Mapping

import pandas as pd

from jaxcop.fitting.columns import numerals
from jaxcop.fitting.columns.order import infer_order
from jaxcop.fitting.columns.spelling import Level
from jaxcop.fitting.columns.text import TEXT
from jaxcop.tables.declared import Declared
from jaxcop.tables.missing import MISSING
from jaxcop.tables.remarks import Remarks


def label_text(
    column: pd.Series, given: Mapping[Level, str], remarks: Remarks
) -> tuple[pd.Series, dict[Level, str]]:
    """Return the column and its labels. These replace the codes, unless the codes have an order."""
    labels: dict[Level, str] = {str(code).strip(): label for code, label in given.items()}
    codes = column.astype(TEXT).str.strip()
    # NA is no missing value where it is labelled North America. An empty cell always is.
    codes = codes.mask(codes.isin(set(MISSING) - set(labels) | {""}))
    present = codes.dropna()
    if present.empty:
        return column, labels

    numeric = numerals.reads_as(present, ".")
    if numeric.mean() > 0.5:
        # Numbers that are stored as text are read as numbers, and labelled as those are.
        _tell_of_unshown(present[~numeric], labels, remarks)
        return column, {_as_number(str(code)): label for code, label in labels.items()}
    found = list(present.unique())
    if len(found) > 1 and infer_order(found) is not None:
        _tell_of_unshown(present, labels, remarks)
        return column, labels
    return Declared(labels=labels).as_categories(codes), labels


def _as_number(code: str) -> Level:
    is_number = numerals.reads_as(pd.Series([code], dtype=TEXT), ".")[0]
    return numerals.to_number(code, ".") if is_number else code


def _tell_of_unshown(codes: pd.Series, labels: Mapping[Level, str], remarks: Remarks) -> None:
    meanings = [f"{code} is {labels[code]!r}" for code in codes.unique() if code in labels]
    if meanings:
        remarks.guess(
            f"{codes.name} is read by its codes, and not by their labels: {', '.join(meanings)}."
        )
