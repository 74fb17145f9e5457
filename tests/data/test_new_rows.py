"""New rows are read as the fitted ones were, and draws look like the data."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.new_rows import read_rows
from jaxcop.pairs.stored_margin import StoredMargin
from jaxcop.pairs.table_columns import ColumnRequests

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

A, B = np.random.default_rng(0).normal(size=(2, 200))
GRADE = np.digitize(A + B, [-1, 1])
PAY = np.round(np.exp(7.5 + A / 2)).astype(int)
DAYS = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.round(40 * A), "D")
DOSE = np.r_[2, np.round(np.exp(1 + 0.8 * A[1:]), 2)]
CENSORED = np.where(DOSE < 2, "<2", DOSE.astype(str))
UNIFORMS = np.linspace(0.001, 0.999, 5000)


def margin_of(source, ordinal=(), continuous=(), merge=None, missing=None):
    """That of the column x, as `fit_vine` makes it, and after a trip through JSON."""
    if isinstance(source, dict):
        source = source | {"other": B}
    requests = ColumnRequests.of(ordinal, continuous, (), None, merge)
    typed = requests.apply(requests.open(source, missing))
    (column,) = (own for own in typed.columns if own.name == "x")
    margin = Margin.of(column.in_rows(~np.isnan(column.values)))
    return StoredMargin.read(StoredMargin.of(margin).text(), "a margin").load()


def read(margin, cells):
    """The values of new cells, which must be the same one by one as all together."""
    (together,) = read_rows({"x": cells}, [margin]).values
    alone = [read_rows({"x": cell}, [margin]).values.item() for cell in cells]
    np.testing.assert_array_equal(alone, together)
    return together.tolist()


@pytest.fixture
def german(tmp_path):
    rows = [f"{pay:,};{b:.2f};{grade}" for pay, b, grade in zip(PAY, B, GRADE, strict=True)]
    text = "\n".join(["x;y;grade", *rows, "9,999;0.5;1"]).translate(str.maketrans(".,", ",."))
    (tmp_path / "german.csv").write_text(text)
    return tmp_path / "german.csv"


@pytest.mark.parametrize("through_a_frame", [False, True])
def test_the_decimal_mark_and_the_missing_codes_are_kept(german, through_a_frame):
    frame = jc.read_table(german, missing=9999)
    margin = margin_of(frame) if through_a_frame else margin_of(german, missing=9999)
    assert read(margin, ["2.500", "2,5"]) == [2500, 2.5]
    assert read(margin, [2.125, "2.125"]) == [2.125, 2125]
    assert np.isnan(read(margin, ["9.999", 9999, "NA", None])).all()


def test_a_file_that_shows_another_mark_is_read_by_its_own(german, tmp_path):
    (tmp_path / "new.csv").write_text("x,y\n2.500,0.25\n3.100,1.5\n")
    assert read_rows(tmp_path / "new.csv", [margin_of(german)]).values.tolist() == [[2.5, 3.1]]


@pytest.mark.parametrize(("form", "day"), [("%d/%m/%Y", "2024-03-02"), ("%m/%d/%Y", "2024-02-03")])
@pytest.mark.parametrize("kind", ["ordinal", "continuous"])
def test_the_order_of_dates_is_kept(form, day, kind):
    days = DAYS.append(pd.DatetimeIndex([day]))
    margin = margin_of({"x": days[1:].strftime(form)}, **{kind: "x"})
    assert read(margin, ["02/03/2024"]) == read(margin, [pd.Timestamp(day)])
    assert np.isnan(read(margin, [""])).all()


def test_an_open_end_is_ranked_among_the_fitted_values():
    margin = margin_of({"x": CENSORED})
    censored, lower, plain, smaller, top = read(margin, ["<2", "<1", "2", "1.5", ">900"])
    assert censored == margin.values[0] < plain == 2
    assert max(lower, smaller) < censored and top > margin.values[-1]
    with pytest.raises(ValueError, match=r"'<3' in column 'x' has no certain rank"):
        read(margin, ["<3"])


def test_an_open_end_is_no_rounding_error_and_no_missing_code():
    ages = np.r_[["99+"] * 10, 20 + np.arange(190) % 40]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        margin_of({"x": CENSORED, "age": ages}, continuous="age")
    assert ["beyond all its numbers" in str(own.message) for own in caught] == [True, True]


def labelled(column, labels):
    frame = pd.DataFrame({"x": column, "other": B})
    frame.attrs = {"label_numbers": {"x": labels}}
    return frame


def test_a_level_is_found_by_its_label_or_its_number():
    codes = np.r_[9, 40, np.array([10, 20, 30])[GRADE[2:]]]
    labels = {"Refused": 9, "bronze": 10, "silver": 20, "gold": 30, "platinum": 40}
    margin = margin_of(labelled(codes, labels), merge={"x": {40: 30}}, missing="refused")
    assert read(margin, ["Silver", 20, "20", "platinum", 40]) == [2, 2, 2, 3, 3]
    assert np.isnan(read(margin, [9, "Refused"])).all()
    with pytest.warns(UserWarning, match="x holds 2 .* not among the fitted levels"):
        assert not read_rows({"x": 2}, [margin]).usable


def test_a_number_that_is_also_a_label_is_the_label():
    margin = margin_of(labelled(GRADE, {"1": 0, "2": 1, "3": 2}))
    assert read(margin, [1, 2]) == [1, 2]
    with pytest.warns(UserWarning, match="not among the fitted levels"):
        assert not read_rows({"x": 0}, [margin]).usable


def test_a_continuous_value_is_found_by_its_label():
    margin = margin_of(labelled(np.minimum(PAY, 4000), {"4,000 or more": 4000, "Unused": 1}))
    assert read(margin, ["4,000 or more", "1200"]) == [4000, 1200]
    with pytest.raises(ValueError, match="'Unused' in column 'x' is not a number"):
        read(margin, ["Unused"])


def test_a_level_is_found_in_either_precision_and_after_a_merge():
    margin = margin_of({"x": np.float32([0.1, 0.2, 0.3])[GRADE]})
    assert read(margin, ["0.1", 0.2, 0.1 + 0.2]) == margin.values.tolist()
    margin = margin_of({"x": np.arange(200) % 4}, merge={"x": {3: 2, 2: 1}})
    assert read(margin, [3, "2", 1.0, 0]) == [1, 1, 1, 0]


def test_a_level_that_is_stored_as_text_is_found_again():
    margin = margin_of({"x": pd.to_timedelta(GRADE, "D")}, ordinal="x")
    assert read_rows({"x": pd.to_timedelta([2, 0], "D")}, [margin]).values.tolist() == [[3, 1]]


def test_a_fitted_level_is_not_taken_for_a_missing_value():
    regions = pd.Categorical.from_codes(GRADE, ["EU", "NA", "01"], ordered=True)
    assert read(margin_of({"x": regions}), ["NA", "01", "eu"]) == [2, 3, 1]


@pytest.mark.parametrize(
    "column", [PAY, PAY // 500.0, DAYS, DAYS.as_unit("ns"), DAYS - DAYS[0]], ids=range(5)
)
def test_draws_are_whole_like_the_data(column):
    margin = margin_of({"x": column}, continuous="x")
    draws = pd.Series(margin.draws(UNIFORMS))
    data = pd.Series(column)
    if data.dtype.kind in "mM":
        assert draws.dtype == data.dtype and (draws == draws.dt.floor("D")).all()
    else:
        assert draws.dtype == np.int64
    assert abs(draws.mean() - data.mean()) < data.std() / 50


def test_other_draws_are_not_rounded():
    assert (margin_of({"x": A}).draws(UNIFORMS) % 1 != 0).all()
    times = margin_of({"x": DAYS + pd.to_timedelta(B, "h")}, continuous="x").draws(UNIFORMS)
    assert (times != times.astype("datetime64[D]")).all()


def test_a_draw_of_an_open_end_lies_in_its_range():
    counts = np.where(PAY < 1000, "<10", (PAY // 100).astype(str))
    draws = margin_of({"x": counts}, continuous="x").draws(UNIFORMS)
    assert np.mean(draws == 9) == pytest.approx(np.mean(PAY < 1000), abs=0.002)


def test_a_frame_keeps_its_notation_and_can_be_saved(german, tmp_path):
    frame = jc.read_table(german, missing=[9999, pd.Timestamp("2024-01-01")])
    frame.to_parquet(tmp_path / "t.parquet")
    assert b"jaxcop" not in pickle.dumps(frame)
    assert margin_of(copy.deepcopy(frame[:100])).notation.decimal == ","
    # The code is a real value once the column has been changed.
    frame["x"] = frame["x"].fillna(9999)
    assert read(margin_of(frame), [9999]) == [9999]


def test_a_fit_reads_and_draws_by_its_margins(german):
    frame = jc.read_table(german, missing=9999)
    fitted = jc.fit(frame["grade"], frame["x"], "gaussian")
    for result in (fitted, jc.FitResult.from_json(fitted.to_json())):
        expected = result.predict_proba([2500, np.nan])
        np.testing.assert_array_equal(result.predict_proba(["2.500", "9.999"]), expected)
        assert result.simulate(5)[1].dtype == np.int64


def test_a_vine_reads_and_draws_by_its_margins(german):
    fitted = jc.fit_vine(german, "x", "gaussian", skip="y", missing=9999)
    vine = jc.Vine.from_json(fitted.to_json())
    row = {"grade": 1}
    assert vine.cdf(row, "2.500") == vine.cdf(row | {"x": "2.500"}) == fitted.cdf(row, 2500)
    assert np.isnan(vine.cdf(row | {"x": 9999})) and vine.cdf(row, 9999) > 0.99
    assert vine.simulate(5)["x"].dtype == np.int64


def test_a_vine_says_what_it_leaves_out_and_finds_columns_only_by_name():
    frame = pd.DataFrame({1: PAY, 2: GRADE, "line": np.arange(200)})
    with pytest.warns(UserWarning, match="line was left out: it looks like an identifier"):
        vine = jc.fit_vine(frame, 1, "gaussian")
    with pytest.raises(ValueError, match="there is no column '2'"):
        vine.mean(frame.set_axis(list("pqr"), axis=1))
