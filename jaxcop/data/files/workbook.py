"""Read a sheet of an xlsx workbook as rows of text, to be laid out like those of a CSV file.

The file is first reduced to what the values of its cells depend on, in the form that openpyxl reads.
openpyxl checks all of a workbook against the standard, and refuses it for a flaw in a colour or a
filter. It also knows only the usual, "transitional" namespaces, and finds no sheet in a strict file.
"""

import io
import itertools
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from jaxcop.data.columns.advice import Remarks, option
from jaxcop.data.files.layout import Row
from jaxcop.data.files.limits import check_size
from jaxcop.data.files.names import ColumnName, folded_name

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

_MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
_TRANSITIONAL = {
    b"spreadsheetml/main": _MAIN.encode(),
    b"officeDocument/relationships": b"http://schemas.openxmlformats.org/officeDocument/2006/relationships",
}
_STRICT = re.compile(rb"""(?<==["'])http://purl\.oclc\.org/ooxml/(%b)""" % b"|".join(_TRANSITIONAL))
# The one place where openpyxl looks for the styles, wherever the file says that they are.
_STYLES = "xl/styles.xml"
_UNUSED = ("docProps/", "xl/chartsheets/", "xl/media/")
# The built-in formats of East Asian dates, which openpyxl takes for numbers, and one that it knows.
_EAST_ASIAN_DATES = {str(number) for number in (*range(27, 37), *range(50, 59))}
_DATE_AND_TIME = "22"

_SHEET_START = re.compile(rb"<((?:\w+:)?)worksheet\b[^>]*>")
_DIMENSION = re.compile(rb"<(?:\w+:)?dimension\b[^>]*/>")
# The text of a cell whose formula was never calculated. No workbook can hold a null character.
UNCALCULATED = "\0formula"
# The names of the columns are looked for in this many rows at the top of each sheet.
_ROWS_SEARCHED = 30
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")
# What a damaged file raises. openpyxl has a TypeError for XML that is not as it expects.
_DAMAGE = (zipfile.BadZipFile, zlib.error, LookupError, OSError, SyntaxError, TypeError)


def _plain_workbook(content: bytes) -> bytes:
    """Return a workbook with the same cells, and with no formatting but that of numbers."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(sum(member.file_size for member in archive.infolist()))
    styles = _name_of_styles(archive)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as plain:
        for name in set(archive.namelist()) - {styles, _STYLES}:
            if not name.startswith(_UNUSED):
                plain.writestr(name, _only_cells(_transitional(archive.read(name))))
        if styles in archive.namelist():
            plain.writestr(_STYLES, _only_number_formats(archive.read(styles)))
    return packed.getvalue()


def _name_of_styles(archive: zipfile.ZipFile) -> str:
    for part in ElementTree.fromstring(archive.read("[Content_Types].xml")):
        if part.get("ContentType", "").endswith("spreadsheetml.styles+xml"):
            return part.get("PartName", _STYLES).lstrip("/")
    return _STYLES


def _transitional(part: bytes) -> bytes:
    if b"purl.oclc.org" not in part:
        return part
    return _STRICT.sub(lambda strict: _TRANSITIONAL[strict[1]], part)


def _only_cells(part: bytes) -> bytes:
    """Cut the views, filters and rules out of a sheet. Any other part stays as it is."""
    root = _SHEET_START.search(part, 0, 10_000)
    if root is None:
        return part
    prefix = root[1]
    start = part.find(b"<%bsheetData" % prefix)
    end = part.rfind(b"</%bsheetData>" % prefix)
    if not 0 < start < end:
        return part
    # Without a stated size, openpyxl would go through the whole sheet in search of one.
    size = _DIMENSION.findall(part, 0, start)
    closing = b"</%bsheetData></%bworksheet>" % (prefix, prefix)
    return b"".join([part[: root.end()], *size, part[start:end], closing])


def _only_number_formats(styles: bytes) -> bytes:
    """Keep the number format of each style, since nothing else tells a date from a number."""
    given = ElementTree.fromstring(styles)
    codes = {
        own.get("numFmtId", ""): own.get("formatCode", "")
        for own in given.iterfind("{*}numFmts/{*}numFmt")
    }
    kept = Element("styleSheet", xmlns=_MAIN)
    formats = SubElement(kept, "numFmts")
    cell_styles = SubElement(kept, "cellXfs")
    for style in given.iterfind("{*}cellXfs/{*}xf"):
        number = style.get("numFmtId") or "0"
        if codes.get(number):
            SubElement(formats, "numFmt", numFmtId=number, formatCode=codes[number])
        elif number in _EAST_ASIAN_DATES:
            number = _DATE_AND_TIME
        SubElement(cell_styles, "xf", numFmtId=number)
    return ElementTree.tostring(kept)


def sheet_rows(
    content: bytes, sheet: str | None, wanted: Sequence[ColumnName], decimal: str, remarks: Remarks
) -> list[Row]:
    """Return the rows that are not empty, all of one length. Numbers get the mark `decimal`.

    Without the name of a `sheet`, take the only one with content, or with the `wanted` columns.
    """
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose in saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            content = _plain_workbook(content)
            chosen = _choose_sheet(_open_workbook(content), sheet, wanted, remarks)
            texts = [[_cell_text(cell, decimal) for cell in cells] for cells in chosen.values]
            for row, column in _uncalculated(content, chosen):
                texts[row][column] = UNCALCULATED
        except _DAMAGE as error:
            raise ValueError(f"the file is not a readable xlsx workbook: {error}") from None
    width = max(map(len, texts))
    rows = []
    for line, cells in enumerate(texts, start=1):
        if any(cells):
            padding = [""] * (width - len(cells))
            rows.append(Row(line, cells + padding))
    return rows


def _open_workbook(content: bytes, formulas: bool = False) -> "Workbook":
    # Imported here to keep start-up quick for the other formats.
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=not formulas, keep_links=False
    )
    for sheet in book.worksheets:
        # Many programs state a size that is wrong, and openpyxl would stop reading there.
        sheet.reset_dimensions()
    return book


def _choose_sheet(
    book: "Workbook", name: str | None, wanted: Sequence[ColumnName], remarks: Remarks
) -> "Worksheet":
    filled = [sheet.title for sheet in book.worksheets if _has_content(sheet)]
    if name is not None:
        # Excel does not allow two names that differ only in case.
        suitable = [title for title in filled if folded_name(title) == folded_name(name)]
    elif len(filled) > 1 and wanted:
        suitable = [title for title in filled if _has_columns(book[title], wanted)]
        if len(suitable) == 1:
            remarks.guess(f"Sheet {suitable[0]!r} was read: no other has the named columns.")
    else:
        suitable = filled
    if not filled:
        raise ValueError("the workbook holds no table")
    if len(suitable) != 1:
        raise ValueError(
            f"the workbook's sheets with content are {filled}; choose one with {option('sheet')}"
        )
    return book[suitable[0]]


def _has_content(sheet: "Worksheet") -> bool:
    return any(cell is not None for cells in sheet.values for cell in cells)


def _has_columns(sheet: "Worksheet", wanted: Sequence[ColumnName]) -> bool:
    """Whether one row has all the names. A codebook has them too, but each in a row of its own."""
    names = set(map(folded_name, wanted))
    rows = (cells for cells in sheet.values if any(cell is not None for cell in cells))
    top = itertools.islice(rows, _ROWS_SEARCHED)
    return any(names <= set(map(folded_name, cells)) for cells in top)


def _uncalculated(content: bytes, sheet: "Worksheet") -> list[tuple[int, int]]:
    """Return the row and column, from 0, of each formula whose value was not stored."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = [name for name in archive.namelist() if "worksheets/" in name]
    if not any(_FORMULA_TAG.search(archive.read(name)) for name in parts):
        return []
    formulas = _open_workbook(content, formulas=True)[sheet.title]
    stored = {
        (row, column): cell
        for row, (written, cells) in enumerate(zip(formulas.rows, sheet.rows, strict=True))
        for column, (formula, cell) in enumerate(zip(written, cells, strict=True))
        if formula.data_type == "f"
    }
    # XlsxWriter stores 0 for every formula, and asks that all be calculated when the file is opened.
    books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    asks_to_calculate = any(b'fullCalcOnLoad="1"' in archive.read(name) for name in books)
    if asks_to_calculate and all(cell.value == 0 for cell in stored.values()):
        return list(stored)
    # A formula that gave the empty text has no value either, but it has the type of a text.
    return [at for at, cell in stored.items() if cell.value is None and cell.data_type != "str"]


def _cell_text(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        # With a fourth decimal place, 5.125 cannot be taken for 5,125.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(cell)).replace(".", decimal)
    # As in a text file, an accent stored after its letter is the same as one stored with it.
    return "" if cell is None else unicodedata.normalize("NFC", str(cell).strip())
