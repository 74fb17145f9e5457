"""From the bytes of a text table to rows of cells: the encoding and the delimiter."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator

from jaxcop.tables.numerals import is_number

Row = tuple[int, list[str]]  # a line number, and its cells
_DELIMITERS = ("\t", ";", "|", ",", " ")
_WORD = re.compile(r'"(?:[^"]|"")*"|\'[^\']*\'(?!\S)|\S+')


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        head = content[:4096]
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif head.count(0) > len(head) / 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding: there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"the file is not {encoding} text (byte {error.start}); give --encoding"
            ) from None
        # Code pages agree on digits and delimiters, so a wrong guess can only garble names.
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252. If names look wrong, give --encoding."
        )
        text = content.decode("cp1252", "backslashreplace")
    if "\0" in text:
        raise ValueError(
            "the file is not a table in a known format; if it is text, give --encoding"
        )
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def _clean(cell: str) -> str:
    cell = cell.strip()
    quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return cell[1:-1].replace('""', '"').strip() if quoted else cell


def _rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    """The rows that are not empty."""
    split: Iterable[Row]
    if delimiter == " ":
        split = ((number, _WORD.findall(line)) for number, line in enumerate(lines, 1))
    else:
        split = _delimited(lines, delimiter, strict)
    for number, raw in split:
        if any(cells := list(map(_clean, raw))):
            yield number, cells


def _delimited(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[Row]:
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it.
            if (
                strict
                and reader.line_num > number
                and cells[-1].endswith("\n")
                and delimiter in cells[-1]
            ):
                raise csv.Error("a quote is not closed")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"line {number}: {error}") from None


def _merit(lines: list[str], delimiter: str) -> tuple[float, float]:
    """How regular the table is with this delimiter, and how much of it is numbers."""
    rows = [cells for _, cells in _rows(lines, delimiter)]
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    if width < 2:
        return 0, 0
    numeric = float(is_number([cell for cells in rows[-20:] for cell in cells[:200]]).mean())
    regular = count / len(rows) > 0.6
    # Spaces also occur inside cells, so they win only where nothing else finds numbers.
    return regular + 0.5 * (numeric > 0) + 0.25 * (delimiter != " "), count / len(rows) + numeric


def split_rows(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter that was used."""
    head = list(itertools.islice(io.StringIO(text, newline=None), 200))
    if delimiter is None and head and (declared := re.fullmatch(r'"?sep=(.)"?\n', head[0])):
        delimiter = declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda candidate: _merit(head, candidate))
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    return list(_rows(io.StringIO(text, newline=None), delimiter, strict=True)), delimiter
