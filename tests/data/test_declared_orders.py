"""An order that a column declares is kept by every route, or is said to be lost. None is made up."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import jaxcop as jc
from jaxcop.data.columns.ordinal import ordinal_codes
from jaxcop.data.files.frames import as_rows
from jaxcop.pairs.table_columns import ColumnRequests

# Neither the alphabet nor the first appearances give this order, and no row holds "sapling".
ORDER = ["seed", "sapling", "bush", "tree"]
CODES = [3, 0, -1, 2, 2, 0, 3, 0]
STAGE = pd.Categorical.from_codes(CODES, ORDER, ordered=True)
CELLS = [ORDER[code] if code >= 0 else None for code in CODES]
HEIGHT = [9.5, 0.1, 4.0, 1.5, 2.5, 0.2, 8.5, 0.3]
FRAME = pd.DataFrame({"stage": STAGE, "height": HEIGHT})
ENUM = pl.Series("stage", CELLS, pl.Enum(ORDER))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def ordered(cells, levels):
    return pa.array(pd.Categorical(cells, levels, ordered=True))


def typed(source, levels=None, merge=None, missing=None):
    """The columns as `screen` and `fit_vine` take them."""
    requests = ColumnRequests.of((), (), (), levels, merge)
    return requests.apply(requests.open(source, missing)).data


def write_groups(path, *columns):
    with pq.ParquetWriter(path, pa.schema({"stage": columns[0].type})) as writer:
        for column in columns:
            writer.write_table(pa.table({"stage": column}))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.to_parquet(path),
        lambda path: FRAME.to_parquet(path, row_group_size=2),
        lambda path: FRAME.to_parquet(path, dictionary_pagesize_limit=1, write_batch_size=1),
        lambda path: FRAME.set_index("stage").to_parquet(path),
        lambda path: ENUM.to_frame().write_parquet(path, row_group_size=2),
        lambda path: write_groups(
            path, ordered(CELLS[:2], ["seed", "tree"]), ordered(CELLS[2:], ORDER)
        ),
    ],
)
def test_parquet_keeps_an_order_that_it_holds(path, write):
    write(path)
    stage = jc.read_table(path)["stage"]
    assert stage.cat.ordered and list(stage.cat.categories) == ORDER
    assert list(stage.cat.codes) == CODES


def write_as_another_program(path):
    content = FRAME.to_parquet()
    path.write_bytes(content.replace(b"parquet-cpp-arrow", b"another-program-1"))


def write_with_fallback(path):
    chunks = [ordered(CELLS[:2], ["seed", "tree"]), ordered(CELLS[2:], ORDER)]
    pq.write_table(pa.table({"stage": pa.chunked_array(chunks)}), path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.to_parquet(path, use_dictionary=False),
        lambda path: FRAME.to_parquet(path, use_dictionary=["height"], row_group_size=3),
        lambda path: write_groups(path, ordered(CELLS[:2], ORDER[::-1]), ordered(CELLS[2:], ORDER)),
        write_with_fallback,
        write_as_another_program,
    ],
)
def test_parquet_does_not_make_up_an_order(path, write):
    write(path)
    with pytest.warns(UserWarning, match="stage was saved with a declared order"):
        stage = jc.read_table(path)["stage"]
    assert stage.fillna("").tolist() == [cell or "" for cell in CELLS]
    with pytest.raises(ValueError, match="no certain order"):
        ordinal_codes(stage, "stage", None, None)


@pytest.mark.filterwarnings("error")
def test_a_lost_order_is_no_matter_if_it_is_given_or_not_used(path):
    FRAME.to_parquet(path, use_dictionary=False)
    assert list(jc.read_table(path, columns=["height"])["height"]) == HEIGHT
    assert list(typed(path, {"stage": ORDER})["stage"].cat.codes) == CODES


def test_the_lost_order_of_numbers_is_told_without_the_record_of_pandas(path):
    pq.write_table(pa.table({"grade": ordered([1, 3, 2], [3, 2, 1])}), path)
    with pytest.warns(UserWarning, match="grade was saved with a declared order"):
        assert list(jc.read_table(path)["grade"]) == [1, 3, 2]


COLUMNS = {
    "polars": ENUM,
    "array": pa.array(STAGE),
    "chunks": pa.chunked_array([ordered(CELLS[:2], ["seed", "tree"]), ordered(CELLS[2:], ORDER)]),
    "in pandas": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(STAGE))),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_of_polars_or_arrow_keeps_its_order_and_its_gaps(kind):
    read = ordinal_codes(COLUMNS[kind], "stage", None, None)
    assert (read.levels, list(read.codes)) == (ORDER, CODES)


@pytest.mark.parametrize(
    "table",
    [
        *({"stage": column, "height": pl.Series(HEIGHT)} for column in COLUMNS.values()),
        {"stage": ENUM, "height": pd.Series(HEIGHT, index=range(8, 0, -1))},
        pl.DataFrame({"stage": ENUM, "height": HEIGHT}),
        pa.table({"stage": COLUMNS["chunks"], "height": HEIGHT}),
        pa.table(FRAME.set_axis(list("abcdefgh"))),
        FRAME.assign(stage=COLUMNS["in pandas"]),
    ],
)
def test_so_does_a_table_of_them(table):
    data = typed(table)
    assert list(data["stage"].cat.categories) == ORDER and list(data["stage"].cat.codes) == CODES
    assert list(data["height"]) == HEIGHT
    assert list(as_rows(table, []).column(0).cat.codes) == CODES


@pytest.mark.parametrize(
    "column",
    [
        ENUM.cast(pl.Categorical),
        pa.array(CELLS).dictionary_encode(),
        pa.chunked_array([ordered(CELLS, ORDER), ordered(CELLS, ORDER[::-1])]),
    ],
)
def test_a_dictionary_without_one_order_has_none(column):
    with pytest.raises(ValueError, match="no certain order"):
        ordinal_codes(column, "stage", None, None)


def write_labelled(path, codes, labels):
    frame = pd.DataFrame({"x": codes, "y": np.arange(len(codes)) ** 1.5})
    pyreadstat.write_sav(frame, path, variable_value_labels={"x": labels})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_labels_on_letters_are_shown_and_their_codes_still_serve(path):
    labels = {"H": "High", "L": "Low", "M": "Medium", "X": "Refused"}
    write_labelled(path, ["H", "L", "", "M", "X"], labels)
    frame = jc.read_table(path, missing="X")
    assert list(frame["x"].cat.categories) == ["Low", "Medium", "High"] and frame["x"].cat.ordered
    assert list(frame["x"].cat.codes) == [2, 0, -1, 1, -1]
    assert list(jc.read_table(path, labels=False)["x"].dropna()) == ["H", "L", "M", "X"]
    for source in (path, jc.read_table(path)):
        x = typed(source, {"x": ["H", "M", "L"]}, {"x": {"M": "L"}}, missing="X")["x"]
        assert list(x.cat.categories) == ["High", "Medium", "Low"]
        assert list(x.cat.codes) == [0, 2, -1, 2, -1]


def test_letters_give_no_order_and_a_labelled_na_is_no_gap(path):
    write_labelled(path, ["NA", "EU", "zz"], {"NA": "North America", "EU": "Europe"})
    x = jc.read_table(path)["x"]
    assert list(x) == ["North America", "Europe", "zz"] and not x.cat.ordered


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_numbers_stored_as_text_keep_their_labels(path):
    write_labelled(
        path, ["1", "-1", "0.5", "X"], {"-1": "Cold", "0.5": "Mild", "1": "Hot", "X": "?"}
    )
    assert list(jc.read_table(path, missing="X")["x"].cat.categories) == ["Cold", "Mild", "Hot"]


def test_codes_with_an_order_of_their_own_stay_and_a_note_gives_the_labels(path):
    write_labelled(path, ["high", "low"], {"low": "Wenig", "high": "Viel"})
    with pytest.warns(UserWarning) as said:
        frame = jc.read_table(path)
    assert list(frame["x"].cat.categories) == ["low", "high"]
    assert "high is 'Viel', low is 'Wenig'" in str(said[0].message)
    assert list(typed(frame, {"x": ["high", "low"]})["x"].cat.codes) == [0, 1]


def test_a_cast_to_plain_text_loses_the_order_that_pandas_recorded(tmp_path):
    column = pd.Categorical(["mid", "zeta", "alpha"] * 5, ["zeta", "alpha", "mid"], ordered=True)
    table = pa.Table.from_pandas(pd.DataFrame({"x": column}))
    pq.write_table(table.set_column(0, "x", table["x"].cast(pa.string())), tmp_path / "t.parquet")
    with pytest.warns(UserWarning, match="order"):
        assert jc.read_table(tmp_path / "t.parquet")["x"].dtype != "category"
