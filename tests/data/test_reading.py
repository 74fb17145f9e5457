import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxcop.data.columns.advice import command_line
from jaxcop.data.files import limits
from jaxcop.data.files.names import find_column
from jaxcop.data.files.reading import FileOptions, open_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = "größe,pay,pain\n1,1234.5,None\n2,,Mild\n3,0.25,Mild\n2,-7,None\n"
GERMAN = "größe;pay;pain\n1;1.234,5;None\n2;NA;Mild\n3;0,25;Mild\n2;-7;None\n"
FRAME = pd.DataFrame(
    {
        "größe": [1, 2, 3, 2],
        "pay": [1234.5, np.nan, 0.25, -7],
        "pain": ["None", "Mild", "Mild", "None"],
    }
)


def read(tmp_path, content, **options):
    path = tmp_path / "table"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_table(path, FileOptions(**options))


def assert_clean(table):
    for name in FRAME:
        column = table.column(find_column(table.names, name)).reset_index(drop=True)
        pd.testing.assert_series_equal(column, FRAME[name], check_dtype=False, check_names=False)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
        ),
        gzip.compress(GERMAN.encode(), mtime=0),
        GERMAN.replace("1.234", "1\u00a0234"),
        "sep=;\n" + GERMAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",,", ",?,").replace(",", "   "),
        CLEAN.replace(",,", ",.,").replace("1234.5", '"1,234.5"'),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n,,\r\n"),
        CLEAN.replace("\n", ",\n"),
        "Survey 2020, wave 3\n\n" + CLEAN,
        "Survey,,\n" + CLEAN,
        CLEAN.replace("größe,pay,pain", " GRÖSSE , \"Pay\",'pain'"),
        'größe pay pain\n"a" 1 1234.5 None\n"b" 2 NA Mild\n"c" 3 .25 Mild\n"d" 2 -7 None\n',
    ],
)
def test_every_way_to_save_the_same_table(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_both_spellings_of_an_accent_are_one_level(tmp_path):
    assert read(tmp_path, "a,b\n1,caf\u00e9\n2,cafe\u0301\n").column(1).nunique() == 1


def test_no_header(tmp_path):
    body = CLEAN.partition("\n")[2]
    assert_clean(read(tmp_path, body, names=list(FRAME)))
    table = read(tmp_path, body)
    assert list(table.column(find_column(table.names, "1"))) == [1, 2, 3, 2]


def test_parquet_and_xlsx(tmp_path):
    assert_clean(read(tmp_path, FRAME.to_parquet()))
    with pd.ExcelWriter(book := tmp_path / "book.xlsx") as writer:
        FRAME.to_excel(writer, sheet_name="data", index=False, startrow=2, startcol=1)
        FRAME.to_excel(writer, sheet_name="more")
    assert_clean(open_table(book, FileOptions(sheet="data")))
    with pytest.raises(ValueError, match="sheet="):
        open_table(book, FileOptions())


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_keep_their_order(tmp_path, write):
    labels = {"pain": {1: "None", 2: "Mild", 3: "Bad"}}
    write(
        pd.DataFrame({"pain": [3, 1, 2, 1], "pay": [1.5, 2, 3, 4]}),
        str(tmp_path / "t"),
        variable_value_labels=labels,
    )
    column = open_table(tmp_path / "t", FileOptions()).column(0)
    assert list(column.cat.categories) == ["None", "Mild", "Bad"] and list(column.cat.codes) == [
        2,
        0,
        1,
        0,
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-7", "seven"), "line 5: 'seven' in column 'pay'"),
        (CLEAN.replace("3,0.25", "3,0,25"), "line 4 has 4 cells"),
        (CLEAN.replace("2,,Mild", '2,,"Mild'), "line 3: a quote"),
        ("a;pay\n1;1,234\n2;950\n", "--decimal"),
        ("a,2020\n1,2\n3,4\n", "--header or --no-header"),
        (CLEAN.replace("pay", "pays"), "nearest are 'pays'"),
        ("pay,pay\n1,2\n", "by its number"),
        ("", "no table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    with command_line(), pytest.raises(ValueError, match=message):
        table = read(tmp_path, content)
        table.column(find_column(table.names, "pay"))


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="20,001 columns"):
        read(tmp_path, ("1," * 20_000 + "1\n") * 2, delimiter=",")
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(tmp_path, gzip.compress(CLEAN.encode() * 100))
