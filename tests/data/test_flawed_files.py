"""A flaw that no value depends on stops nothing, and one that a value depends on is named."""

import io
import re
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc

DAYS = pd.to_datetime(["2021-03-04", "2021-12-25 06:30", "2022-01-01"], format="mixed")
SHEET = "xl/worksheets/sheet1.xml"
STYLES = "xl/styles.xml"


@pytest.fixture
def parts():
    book = io.BytesIO()
    frame = pd.DataFrame({"day": DAYS, "dose": [1.5, 2, 44_000], "arm": ["a", "b", "a"]})
    frame.to_excel(book, index=False, engine="openpyxl")
    with zipfile.ZipFile(book) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def edit(parts, name, pattern, replacement):
    parts[name], count = re.subn(pattern, replacement, parts[name])
    assert count


def read_book(path, parts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return jc.read_table(path)


def assert_intact(table):
    assert table.to_dict("list") == {
        "day": list(DAYS),
        "dose": [1.5, 2, 44_000],
        "arm": ["a", "b", "a"],
    }


@pytest.mark.parametrize(
    ("name", "pattern", "replacement"),
    [
        (STYLES, r"<fill>.*?</fill>", "<fill/>"),
        (STYLES, r'<color theme="1"', '<color rgb="red"'),
        (STYLES, r'<family val="2"', '<family val="34"'),
        (STYLES, r"<xf ", '<xf shiny="1" '),
        (STYLES, r"<cellStyleXfs.*</cellStyleXfs>", ""),
        (STYLES, r'<xf numFmtId="16\d"', '<xf numFmtId="31"'),
        (SHEET, r"<sheetView ", '<sheetView shiny="1" '),
        (SHEET, r"<pageMargins ", '<pageSetup orientation="sideways"/><pageMargins '),
        ("docProps/core.xml", r"\d{4}-\d\d-\d\dT[\d:]+Z", "yesterday"),
    ],
)
def test_a_workbook_is_read_whatever_its_formatting(path, parts, name, pattern, replacement):
    edit(parts, name, pattern, replacement)
    assert_intact(read_book(path, parts))


def test_dates_are_known_wherever_the_styles_are_kept(path, parts):
    parts["xl/looks.xml"] = parts.pop(STYLES)
    edit(parts, "[Content_Types].xml", r"styles\.xml", "looks.xml")
    edit(parts, "xl/_rels/workbook.xml.rels", "styles.xml", "looks.xml")
    assert_intact(read_book(path, parts))


@pytest.mark.parametrize(
    ("name", "pattern", "replacement"),
    [(STYLES, "</styleSheet>", ""), ("xl/workbook.xml", 'sheetId="1"', 'sheetId="one"')],
)
def test_a_workbook_that_is_broken_is_refused(path, parts, name, pattern, replacement):
    edit(parts, name, pattern, replacement)
    with pytest.raises(ValueError, match="not a readable xlsx"):
        read_book(path, parts)


def test_an_accent_is_the_same_however_a_workbook_stores_it(path):
    pd.DataFrame({"city": ["Orl\u00e9ans", "Orle\u0301ans"], "n": [1, 2]}).to_excel(
        path.with_suffix(".xlsx"), index=False
    )
    assert list(jc.read_table(path.with_suffix(".xlsx"))["city"]) == ["Orl\u00e9ans"] * 2


def test_a_strict_workbook(path, parts):
    for row, day in enumerate(["2021-03-04", "2021-12-25T06:30:00.000", "2022-01-01"], start=2):
        edit(parts, SHEET, f'<c r="A{row}".*?</c>', f'<c r="A{row}" s="1" t="d"><v>{day}</v></c>')
    edit(parts, "xl/workbook.xml", "<workbook ", '<workbook conformance="strict" ')
    edit(parts, "xl/workbook.xml", r"<workbookPr\b", '<workbookPr dateCompatibility="0"')
    usual = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006"
    strict = {name: re.sub(usual, r"purl.oclc.org/ooxml/\1", text) for name, text in parts.items()}
    assert_intact(read_book(path, strict))


TEXT = "who,n,dose\nann,1,10.5\nbob,2,20.5\ncy,3,30.5\n"


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (TEXT.replace("bob", "b\0b"), 3),
        (TEXT.replace("who", "who\0"), 1),
        (TEXT.replace("ann", "ann" + "\0" * 40), 2),
        (TEXT.replace("ann", "\0\0\0").replace("\n", "\r\n"), 2),
        (TEXT + "\0" * 500, 5),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_nul_outside_the_used_cells_is_only_told_of(path, text, line, encoding):
    path.write_bytes(text.encode(encoding))
    with pytest.warns(UserWarning, match=f"Line {line} holds a NUL"):
        table = jc.read_table(path, columns=["n", "dose"])
    assert table.to_dict("list") == {"n": [1, 2, 3], "dose": [10.5, 20.5, 30.5]}


@pytest.mark.parametrize(
    ("cell", "damaged", "place"),
    [
        ("20.5", "2\0.5", "line 3.*'dose'"),
        ("20.5", "\0", "line 3.*'dose'"),
        ("30.5\n", "30\0\0\0", "line 4.*'dose'"),
        ("bob", "ann\0", "line 3.*'who'"),
    ],
)
def test_a_cell_with_a_nul_is_never_read_as_a_value(path, cell, damaged, place):
    path.write_bytes(TEXT.replace(cell, damaged).encode())
    with pytest.warns(UserWarning) as said:
        table = jc.read_table(path)
    assert re.search(f"{place} holds a NUL", str(said[-1].message))
    assert damaged in table.to_numpy().ravel().tolist()


def test_what_is_no_text_is_not_taken_for_text_with_nuls(path):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        member = tarfile.TarInfo("t.csv")
        member.size = len(TEXT)
        tar.addfile(member, io.BytesIO(TEXT.encode()))
    feather = io.BytesIO()
    pd.DataFrame({"n": [1, 2]}).to_feather(feather)
    japanese = "名前,感想\n" + "やまだたろう,とてもよかったです\n" * 9
    for content in (
        b"\x89PNG\r\n" + np.random.default_rng(0).bytes(3000),
        archive.getvalue(),
        feather.getvalue(),
        japanese.encode("utf-16-le"),
        japanese.encode("utf-16-be"),
        TEXT.encode("utf-32-le"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="give encoding="):
            jc.read_table(path)


def test_a_minus_after_a_number_is_not_dropped(path):
    path.write_text("rating,balance\n3 - Good,2.5\n2 -,15.5-\n1 - Bad,98.5\n")
    with pytest.warns(UserWarning) as said:
        table = jc.read_table(path)
    assert "line 3: '15.5-' in column 'balance' is not a number" in str(said[-1].message)
    assert list(table["rating"].cat.codes) == [2, 1, 0]
