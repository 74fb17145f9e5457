"""Read a sheet of an xlsx workbook as rows of text, to be laid out like those of a CSV file."""

import io
import itertools
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxcop.fitting.columns.advice import Remarks, option
from jaxcop.tables.layout import Row
from jaxcop.tables.names import ColumnName, folded_name
from jaxcop.tables.workbook_parts import plain_workbook

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

# The text of a cell whose formula was never calculated. No workbook can hold a null character.
UNCALCULATED = "\0formula"
# The names of the columns are looked for in this many rows at the top of each sheet.
_ROWS_SEARCHED = 30
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")
# What a damaged file raises. openpyxl has a TypeError for XML that is not as it expects.
_DAMAGE = (zipfile.BadZipFile, zlib.error, LookupError, OSError, SyntaxError, TypeError)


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
            content = plain_workbook(content)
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
