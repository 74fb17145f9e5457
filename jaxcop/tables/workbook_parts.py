"""Reduce an xlsx file to what the values of its cells depend on, in the form that openpyxl reads.

openpyxl checks all of a workbook against the standard, and refuses it for a flaw in a colour or a
filter. It also knows only the usual, "transitional" namespaces, and finds no sheet in a strict file.
"""

import io
import re
import zipfile
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from jaxcop.tables.limits import check_size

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


def plain_workbook(content: bytes) -> bytes:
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
