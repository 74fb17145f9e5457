"""Open a table, whatever it was saved as. The content decides the format, not the file's name."""

from collections.abc import Sequence

import pandas as pd

from jaxcop.tables import layout
from jaxcop.tables.content import read_content
from jaxcop.tables.encoding import decode
from jaxcop.tables.limits import check_width
from jaxcop.tables.table import Table, number_rows
from jaxcop.tables.text import choose_delimiter, split_rows
from jaxcop.tables.typed_files import read_labelled, read_parquet
from jaxcop.tables.workbook import sheet_rows

# The bytes with which each format begins.
_PARQUET = b"PAR1"
_SPSS = (b"$FL2", b"$FL3")
_STATA = b"<stata_dta>"
_XLSX = b"PK\3\4"
_XLS = b"\xd0\xcf\x11\xe0"


def read_table(
    source: str,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    names: Sequence[str] | None = None,
    sheet: str | None = None,
    missing: Sequence[str] = (),
) -> Table:
    """Read delimited text, xlsx, Parquet, SPSS or Stata, with or without gzip.

    What is left as None is detected. Where the file is ambiguous, a ValueError names the option
    that settles it.

    Args:
        source: A path, or "-" for standard input.
        delimiter: What separates the cells of a text file: one character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file.
        header: Whether the first row of a text file or a sheet holds the names of the columns.
        names: Names for all columns, in place of those in the file.
        sheet: The name of the sheet of a workbook.
        missing: Cells that mark a missing value, besides the usual ones such as NA.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {decimal!r}")
    content = read_content(source)
    if content.startswith(_XLS):
        raise ValueError("the file is an old .xls workbook; save it as .xlsx or CSV")

    notes: list[str] = []
    frame = _read_typed(content)
    if frame is not None:
        check_width(frame.shape[1])
        table = Table(number_rows(frame), decimal=decimal, missing=missing)
    elif content.startswith(_XLSX):
        frame = layout.to_frame(sheet_rows(content, sheet), header, notes)
        # A sheet's numbers come as text with a decimal point, as in a comma-separated file.
        table = Table(frame, decimal=decimal, delimiter=",", missing=missing, notes=notes)
    else:
        text = decode(content, encoding, notes)
        delimiter = choose_delimiter(text, delimiter)
        frame = layout.to_frame(split_rows(text, delimiter), header, notes)
        table = Table(
            frame, unit="line", decimal=decimal, delimiter=delimiter, missing=missing, notes=notes
        )
    if names is not None:
        _rename(table, names)
    return table


def _read_typed(content: bytes) -> pd.DataFrame | None:
    """Read a Parquet, SPSS or Stata file. Return None for any other format."""
    if content.startswith(_PARQUET):
        return read_parquet(content)
    if content.startswith(_SPSS):
        return read_labelled(content, "spss")
    if content.startswith(_STATA) or _is_old_stata(content):
        return read_labelled(content, "stata")
    return None


def _is_old_stata(content: bytes) -> bool:
    """Formats 110 to 115 begin with their number, the byte order (1 or 2), a 1 and a 0."""
    return content[1:4] in (b"\1\1\0", b"\2\1\0") and 110 <= content[0] <= 115


def _rename(table: Table, names: Sequence[str]) -> None:
    if len(names) != len(table.names):
        raise ValueError(
            f"--names gives {len(names)} names, but the table has {len(table.names)} columns"
        )
    table.frame.columns = pd.Index(names)
