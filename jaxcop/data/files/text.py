"""Split the text of a table into rows of cells, finding the delimiter if it is not given."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from jaxcop.data.columns.advice import option
from jaxcop.data.columns.numerals import is_number
from jaxcop.data.files.layout import Row

# The delimiters that are tried. Of two that suit a file equally well, the earlier is taken.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_LINES_SAMPLED = 200
# A first line such as sep=; is Excel's way to declare the delimiter.
_DECLARATION = re.compile(r'"?sep=(?P<delimiter>.)"?\n')
# A cell among spaces: text in double quotes, text in single quotes, or a run with no space in it.
_WORD = re.compile(r'"(?:[^"]|"")*"|\'[^\']*\'(?!\S)|\S+')


class _Merit(NamedTuple):
    """How well a delimiter suits a file. The second field only breaks ties in the first."""

    evidence: float
    tidiness: float


def choose_delimiter(text: str, given: str | None) -> str:
    """Return the delimiter that was given, or else that the text declares, or that suits it best.

    A space stands for any run of white space.
    """
    if given is not None:
        delimiter = _DELIMITER_NAMES.get(given, given)
        if len(delimiter) != 1:
            raise ValueError(
                f"{option('delimiter')} must be one character, 'tab' or 'space', not {given!r}"
            )
        return delimiter
    head = list(itertools.islice(_lines(text), _LINES_SAMPLED))
    if head and (declared := _DECLARATION.fullmatch(head[0])):
        return declared["delimiter"]
    return max(_DELIMITERS, key=lambda candidate: _merit(head, candidate))


def split_rows(text: str, delimiter: str) -> list[Row]:
    """Return the rows that are not empty, with quotes and padding taken off their cells."""
    return list(_rows(_lines(text), delimiter, strict=True))


def blank_lines(text: str, skipped: Collection[int]) -> str:
    """Empty the lines with these numbers, from 1, so that the others keep theirs."""
    if not skipped:
        return text
    numbered = enumerate(_lines(text), start=1)
    return "".join("\n" if number in skipped else line for number, line in numbered)


def _lines(text: str) -> Iterator[str]:
    """Iterate over the lines, whichever of the three line endings they have."""
    return io.StringIO(text, newline=None)


def _merit(lines: list[str], delimiter: str) -> _Merit:
    """Judge a delimiter by how regular it makes the rows, and how many cells are then numbers."""
    rows = [row.cells for row in _rows(lines, delimiter, strict=False)]
    if not rows:
        return _Merit(0, 0)
    width, rows_of_that_width = Counter(map(len, rows)).most_common(1)[0]
    if width < 2:
        return _Merit(0, 0)
    regular_share = rows_of_that_width / len(rows)
    # The last rows are the least likely to be titles or a header.
    sample = [cell for cells in rows[-20:] for cell in cells[:200]]
    numeric_share = float(is_number(sample).mean())

    # Each piece of evidence outweighs all those after it.
    evidence = 0.0
    if regular_share > 0.6:
        evidence += 1
    if numeric_share > 0:
        evidence += 0.5
    # Spaces also occur inside cells, so they win only where nothing else finds numbers.
    if delimiter != " ":
        evidence += 0.25
    return _Merit(evidence, tidiness=regular_share + numeric_share)


def _rows(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[Row]:
    """Yield the rows that are not empty. Broken quoting is an error only if `strict`."""
    raw_rows = _split_words(lines) if delimiter == " " else _split_csv(lines, delimiter, strict)
    for row in raw_rows:
        cells = list(map(_unquote, row.cells))
        if any(cells):
            yield Row(row.line, cells)


def _split_words(lines: Iterable[str]) -> Iterator[Row]:
    for line, text in enumerate(lines, start=1):
        yield Row(line, _WORD.findall(text))


def _split_csv(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    first_line = 1
    try:
        for cells in reader:
            spans_lines = reader.line_num > first_line
            # A quote that is never closed swallows the rows after it into its cell.
            if strict and spans_lines and _looks_like_rows(cells[-1], delimiter):
                raise csv.Error("a quote is not closed")
            yield Row(first_line, cells)
            first_line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"line {first_line}: {error}") from None


def _looks_like_rows(cell: str, delimiter: str) -> bool:
    return cell.endswith("\n") and delimiter in cell


def _unquote(cell: str) -> str:
    cell = cell.strip()
    quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return cell[1:-1].replace('""', '"').strip() if quoted else cell
