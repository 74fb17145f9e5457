"""Open a table, whatever it was saved as. The content decides the format, not the file's name."""

import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import BinaryIO

from jaxcop.data.columns.advice import Remarks, option
from jaxcop.data.files import layout
from jaxcop.data.files.encoding import decode
from jaxcop.data.files.limits import check_size, check_width
from jaxcop.data.files.names import ColumnName
from jaxcop.data.files.parquet import read_parquet
from jaxcop.data.files.statistical import read_statistical, statistical_kind
from jaxcop.data.files.table import Table, number_rows
from jaxcop.data.files.text import blank_lines, choose_delimiter, split_rows
from jaxcop.data.files.workbook import sheet_rows

# The bytes with which each format begins.
_PARQUET = b"PAR1"
_XLSX = b"PK\3\4"
_XLS = b"\xd0\xcf\x11\xe0"
_GZIP_SIGNATURE = b"\x1f\x8b"
_BYTES_PER_READ = 2**24


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The arguments of `read_table` that have these names. What is None is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    names: Sequence[str] | None = None
    sheet: str | None = None
    skip_rows: int | Collection[int] = 0

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{option('decimal')} must be . or , and not {self.decimal!r}")
        is_count = isinstance(self.skip_rows, Integral) and int(self.skip_rows) >= 0
        is_list = isinstance(self.skip_rows, Collection) and all(
            isinstance(line, Integral) and line > 0 for line in self.skip_rows
        )
        if not (is_count or is_list):
            raise ValueError(
                f"{option('skip_rows')} must be a count, or the numbers of lines from 1, "
                f"not {self.skip_rows!r}"
            )

    @property
    def skipped_lines(self) -> Collection[int]:
        if isinstance(self.skip_rows, Collection):
            return set(self.skip_rows)
        return range(1, self.skip_rows + 1)


def open_table(
    source: str | os.PathLike[str], options: FileOptions, wanted: Sequence[ColumnName] = ()
) -> Table:
    """Open a file, or standard input for "-". The `wanted` columns may decide a workbook's sheet."""
    content = _read_content(source)
    if content.startswith(_XLS):
        raise ValueError("the file is an old .xls workbook; save it as .xlsx or CSV")
    remarks = Remarks()
    kind = statistical_kind(content)
    if kind or content.startswith(_PARQUET):
        if options.skipped_lines:
            raise ValueError(f"{option('skip_rows')} is for text files and workbooks")
        frame, declared = (
            read_statistical(content, kind, options.encoding, remarks)
            if kind
            else read_parquet(content)
        )
        check_width(frame.shape[1])
        table = Table(number_rows(frame), remarks, declared, options.decimal)
    elif content.startswith(_XLSX):
        table = _sheet_table(content, options, wanted, remarks)
    else:
        table = _text_table(decode(content, options.encoding, remarks), options, remarks)
    if options.names is not None:
        table.rename(options.names)
    return table


def _sheet_table(
    content: bytes, options: FileOptions, wanted: Sequence[ColumnName], remarks: Remarks
) -> Table:
    rows = sheet_rows(content, options.sheet, wanted, options.decimal or ".", remarks)
    skipped = options.skipped_lines
    rows = [row for row in rows if row.line not in skipped]
    frame = layout.to_frame(rows, options.header, "row", remarks)
    # Unless told otherwise, a sheet's numbers have a decimal point, as in a comma-separated file.
    return Table(frame, remarks, decimal=options.decimal, delimiter=",")


def _text_table(text: str, options: FileOptions, remarks: Remarks) -> Table:
    text = blank_lines(text, options.skipped_lines)
    delimiter = choose_delimiter(text, options.delimiter)
    frame = layout.to_frame(split_rows(text, delimiter), options.header, "line", remarks)
    table = Table(frame, remarks, decimal=options.decimal, delimiter=delimiter)
    if delimiter != " ":
        table.empty_rows = len(re.findall(f"(?m)^{re.escape(delimiter)}+\r?$", text))
    return table


def _read_content(source: str | os.PathLike[str]) -> bytes:
    """Return the uncompressed content of `source`, which is a path or "-" for standard input."""
    if source == "-":
        content = _read_within_limit(sys.stdin.buffer)
    else:
        path = Path(source).expanduser()
        check_size(path.stat().st_size)
        with open(path, "rb") as file:
            content = _read_within_limit(file)
    if content.startswith(_GZIP_SIGNATURE):
        return _decompress(content)
    return content


def _decompress(content: bytes) -> bytes:
    try:
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip file is damaged: {error}") from None


def _read_within_limit(stream: BinaryIO | gzip.GzipFile) -> bytes:
    """Read in parts, because the size of a pipe or of compressed data is not known beforehand."""
    parts = []
    size = 0
    while part := stream.read(_BYTES_PER_READ):
        parts.append(part)
        size += len(part)
        check_size(size)
    return b"".join(parts)
