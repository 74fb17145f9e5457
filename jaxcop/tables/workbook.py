"""Read a sheet of an xlsx workbook as rows of text, to be laid out like those of a CSV file."""

import io
import zipfile
from typing import TYPE_CHECKING

from jaxcop.tables.layout import Row
from jaxcop.tables.limits import check_size

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet


def sheet_rows(content: bytes, sheet: str | None) -> list[Row]:
    """Return the rows that are not empty, all of one length.

    `sheet` is the name of the sheet. It may be None if only one has content.
    """
    values = _choose_sheet(_open_workbook(content), sheet).values
    texts = [list(map(_cell_text, cells)) for cells in values]
    width = max(map(len, texts))
    rows = []
    for line, cells in enumerate(texts, start=1):
        if any(cells):
            padding = [""] * (width - len(cells))
            rows.append(Row(line, cells + padding))
    return rows


def _open_workbook(content: bytes) -> "Workbook":
    # Imported here to keep start-up quick for the other formats.
    import openpyxl

    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        check_size(sum(member.file_size for member in members))
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"the file is not a readable xlsx workbook: {error}") from None


def _choose_sheet(book: "Workbook", name: str | None) -> "Worksheet":
    filled = [sheet.title for sheet in book.worksheets if _has_content(sheet)]
    if name is None and len(filled) == 1:
        name = filled[0]
    if name not in filled:
        raise ValueError(
            f"the workbook's sheets with content are {filled}; choose one with --sheet"
        )
    return book[name]


def _has_content(sheet: "Worksheet") -> bool:
    return any(cell is not None for cells in sheet.values for cell in cells)


def _cell_text(cell: object) -> str:
    return "" if cell is None else str(cell).strip()
