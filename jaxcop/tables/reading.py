"""Open a table, whatever it was saved as. The content decides the format, not the file's name."""

import gzip
import io
import sys
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.fitting.columns import level_text
from jaxcop.tables import layout, text
from jaxcop.tables.table import Table

MOST_BYTES = 2**30
_MOST_LABELLED = 30


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"the table is larger than the limit of {MOST_BYTES / 2**30:g} GiB; keep only the columns that you need"
        )


def _read_limited(stream: Any) -> bytes:
    parts, size = [], 0
    while part := stream.read(2**24):
        parts.append(part)
        _check_size(size := size + len(part))
    return b"".join(parts)


def _content(source: str) -> bytes:
    if source == "-":
        content = _read_limited(sys.stdin.buffer)
    else:
        _check_size(Path(source).stat().st_size)
        with open(source, "rb") as file:
            content = _read_limited(file)
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return _read_limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip file is damaged: {error}") from None


def _parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(content))
    layout.check_width(file.metadata.num_columns)
    _check_size(file.metadata.num_rows * file.metadata.num_columns)
    frame = file.read().to_pandas()
    return frame.reset_index() if any(frame.index.names) else frame


def _labelled(content: bytes, reader: str) -> pd.DataFrame:
    """SPSS or Stata. A column with value labels becomes ordered by its codes."""
    try:
        import pyreadstat
    except ImportError:
        raise ValueError('SPSS and Stata files need the extra "jaxcop[stats]"') from None
    try:
        frame, meta = getattr(pyreadstat, reader)(io.BytesIO(content))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(f"the SPSS or Stata file cannot be read: {error}") from None
    for name, labels in meta.variable_value_labels.items():
        codes = sorted(frame[name].dropna().unique())
        # A measurement with a label on a few of its values stays a number; text codes have no order.
        if not any(isinstance(code, str) for code in codes) and (
            len(codes) <= _MOST_LABELLED or set(codes) <= set(labels)
        ):
            names = [labels.get(code, level_text(code)) for code in codes]
            names = [
                f"{n} ({level_text(code)})" if names.count(n) > 1 else n
                for n, code in zip(names, codes, strict=True)
            ]
            frame[name] = pd.Categorical(frame[name], codes, ordered=True).rename_categories(names)
    return frame


def _sheet_rows(content: bytes, sheet: str | None) -> list[text.Row]:
    import openpyxl

    try:
        _check_size(
            sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"the file is not a readable xlsx workbook: {error}") from None
    filled = [
        page.title
        for page in book.worksheets
        if any(any(cell is not None for cell in row) for row in page.values)
    ]
    if sheet not in filled and (sheet is not None or len(filled) != 1):
        raise ValueError(
            f"the workbook's sheets with content are {filled}; choose one with --sheet"
        )
    rows = [
        ["" if cell is None else str(cell).strip() for cell in row]
        for row in book[sheet or filled[0]].values
    ]
    width = max(map(len, rows))
    return [
        (number, cells + [""] * (width - len(cells)))
        for number, cells in enumerate(rows, 1)
        if any(cells)
    ]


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
    """`source` is a path, or "-" for standard input. The options settle what is ambiguous."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {decimal!r}")
    content = _content(source)
    notes: list[str] = []
    spss = content.startswith((b"$FL2", b"$FL3"))
    stata = content.startswith(b"<stata_dta>") or (
        content[:1] in b"nopqrs" and content[1:4] in (b"\1\1\0", b"\2\1\0")
    )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old .xls workbook; save it as .xlsx or CSV")
    if content.startswith(b"PAR1") or spss or stata:
        frame = (
            _labelled(content, "read_sav" if spss else "read_dta")
            if spss or stata
            else _parquet(content)
        )
        layout.check_width(frame.shape[1])
        table = Table(frame.set_axis(range(1, len(frame) + 1)), "row", decimal, None, missing)
    elif content.startswith(b"PK\3\4"):
        table = Table(
            layout.to_frame(_sheet_rows(content, sheet), header, notes),
            "row",
            decimal,
            ",",
            missing,
            notes,
        )
    else:
        rows, delimiter = text.split_rows(text.decode(content, encoding, notes), delimiter)
        table = Table(
            layout.to_frame(rows, header, notes), "line", decimal, delimiter, missing, notes
        )
    if names is not None:
        if len(names) != len(table.names):
            raise ValueError(
                f"--names gives {len(names)} names, but the table has {len(table.names)} columns"
            )
        table.frame.columns = pd.Index(names)
    return table
