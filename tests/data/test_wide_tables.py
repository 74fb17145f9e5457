"""Too many columns are refused before they are read, and the work on the others is linear."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.data.columns.advice import command_line
from jaxcop.data.files.table import Table
from jaxcop.pairs.table_columns import ColumnRequests

WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3001))).add_prefix("c")


@pytest.fixture
def unread(monkeypatch):
    monkeypatch.setattr(Table, "_stripped", lambda *_: pytest.fail("a column was read"))


@pytest.mark.parametrize("call", [jc.screen, jc.fit_vine])
@pytest.mark.parametrize("table", [WIDE, WIDE.to_dict("list")], ids=["frame", "dict"])
def test_too_many_columns_are_refused_unread(unread, call, table):
    with pytest.raises(ValueError, match=r"3,001 columns .* limit of 3,000 .* skip="):
        call(table, missing=[-99])


def test_so_are_those_of_a_file(unread, tmp_path):
    WIDE[:3].to_csv(tmp_path / "wide.csv", index=False)
    with command_line(), pytest.raises(ValueError, match=r"limit of 3,000 .* --skip"):
        jc.fit_vine(tmp_path / "wide.csv")


def test_a_skipped_column_counts_once_against_the_limit():
    requests = ColumnRequests.of((), (), ["c0", "C0", 1], None, None)
    assert len(requests.open(WIDE, None).names) == 3001
    with pytest.raises(ValueError, match="3,001 columns"):
        requests.open(WIDE.assign(more=0.5), None)


def test_naming_every_column_takes_linear_work():
    comparisons = []

    class Name(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            comparisons.append(other)
            return str.__eq__(self, other)

    skip = list(map(Name, WIDE.columns[2:300]))
    requests = ColumnRequests.of((), (), skip, None, None)
    typed = requests.apply(requests.open(WIDE.iloc[:, :300], None))
    assert list(typed.data) == ["c0", "c1"]
    assert len(comparisons) < 10 * len(skip)
