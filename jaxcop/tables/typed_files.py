"""Read the formats whose columns come with names and types: Parquet, SPSS and Stata."""

import io
from collections.abc import Mapping
from typing import Literal

import pandas as pd

from jaxcop.fitting.columns import level_text
from jaxcop.tables.limits import check_size, check_width

# A column with more distinct values than this is a measurement, unless every value has a label.
_MOST_PARTLY_LABELLED = 30


def read_parquet(content: bytes) -> pd.DataFrame:
    """Read a Parquet file. A named index becomes a column like any other."""
    # Imported here to keep start-up quick for the other formats.
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(content))
    check_width(file.metadata.num_columns)
    # However well it is compressed, a cell takes at least a byte once it is read.
    check_size(file.metadata.num_rows * file.metadata.num_columns)
    frame = file.read().to_pandas()
    return frame.reset_index() if any(frame.index.names) else frame


def read_labelled(content: bytes, program: Literal["spss", "stata"]) -> pd.DataFrame:
    """Read an SPSS or Stata file. A column with value labels becomes ordered by its codes."""
    try:
        # Imported here because it is optional, and to keep start-up quick for the other formats.
        import pyreadstat
    except ImportError:
        raise ValueError('SPSS and Stata files need the extra "jaxcop[stats]"') from None
    read = pyreadstat.read_sav if program == "spss" else pyreadstat.read_dta
    try:
        frame, metadata = read(io.BytesIO(content))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(f"the SPSS or Stata file cannot be read: {error}") from None
    for name, labels in metadata.variable_value_labels.items():
        frame[name] = _apply_labels(frame[name], labels)
    return frame


def _apply_labels(column: pd.Series, labels: Mapping[float, str]) -> pd.Series | pd.Categorical:
    """Replace the codes of a column by their labels, if they are the levels of an ordinal scale."""
    codes = sorted(column.dropna().unique())
    if any(isinstance(code, str) for code in codes):
        return column  # Text codes have no order.
    if len(codes) > _MOST_PARTLY_LABELLED and not set(codes) <= set(labels):
        return column
    return pd.Categorical(column, codes, ordered=True).rename_categories(_names(codes, labels))


def _names(codes: list[float], labels: Mapping[float, str]) -> list[str]:
    """Name each code by its label, and add the code where two share a label."""
    names = [labels.get(code, level_text(code)) for code in codes]
    return [
        f"{name} ({level_text(code)})" if names.count(name) > 1 else name
        for name, code in zip(names, codes, strict=True)
    ]
