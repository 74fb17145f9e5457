"""The order of text levels, likely missing codes, and columns that may not line up."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.data.columns.order import infer_order
from jaxcop.data.columns.suspects import suspect_levels, suspect_numbers
from jaxcop.data.columns.ties import split_tie_cautions

IN_ORDER = [
    "0-6 months|6-12 months|1-2 years|3-5 years|5+ years",
    "less than a month|1 to 5 months|6 months - 1 year|More than 1 year",
    "0-499|500-999|1 000-1 999|2 000-2 999|3 000+",
    "Under $1,000|$1,000\u2013$9,999|$10,000 to under $50,000|$50,000 or more",
    "0-499|500-999|1.000-1.999|2.000 or more",
    "<10k|10-50k|50k-1m|>1m",
    "0|1|2|3|4+",
    "None|1-2|3 or more children",
    "0|<5|5-10|over 10",
    "Under 18|18-24|25-64|65 years or older",
    "-10 to -5|-4 - 0|1-5",
    "(-inf, 0.5]|(0.5, 2]|(2, 1e+03]",
    "30 minutes a day|2 hours a day|10 hours a day",
    "500 g|2 kg",
    "0,5|1,5|4+",
    "1 child|2 children|10 children",
    "1st|2nd|11th",
    "5%|10%|100%",
    "2-week|6-month|1-year",
    "2018/19|2019/20",
    "9:30|10:00|13:15",
    "2019-11|2019-12|2020-01",
    "2. Low|3) Mid|10 = Top",
    "1 - Never|2 - 1 to 2 times|3 - Often",
    "1. 6-12 months|2. 1-2 years",
    "0 Not at all likely|1|2|10 Extremely likely",
    "1 Strongly agree|2 Agree|3 Disagree",
    "Strongly disagree|Disagree|Somewhat disagree|Neither agree nor disagree|Agree|Agree strongly",
    "Very dissatisfied|Dissatisfied|Neutral|Satisfied|Very satisfied",
    "Not at all satisfied|Slightly satisfied|Moderately satisfied|Extremely satisfied",
    "Never|Rarely|Sometimes|Often|Always",
    "never|Less than once a month|2-3 times a month|Weekly|Several times a week|Daily",
    "very_low|LOW|Medium.|\uff48igh",
    "None|Mild|Moderate|Severe",
    "False|True",
]
IN_DOUBT = [
    "0-10|5-15|20+",
    "3+|5|7",
    "18+|65+",
    "1-5|5",
    "1 pint|2 cups",
    "500|2 lakh",
    "3|6|2 years",
    "6 months|5 (years)|7_moons",
    "1-2 times a week|4-6 times a month",
    "$5|\u20ac10",
    "1,500 kg|2 kg",
    "12 pm|1 pm",
    "1/2|3/4|2/3",
    "1-2|3-4|lots",
    "0-6 Monate|1-2 Jahre",
    "Never|1 year ago|2 years ago",
    "Never|Occasionally|Sometimes",
    "Agree|Disagree|Don't know",
    "Agree|Mostly agree",
    "Low|High|Often",
    "USA|Europe|Japan",
    "Not satisfied|Slightly satisfied|Neutral|Very satisfied",
    "Important|Fairly important|Very important",
    "(500)|(50)|0|200",
    "100m|400m|5k",
    "9:00|11:00|1:00",
]


@pytest.mark.parametrize("levels", IN_ORDER)
def test_a_certain_order_is_found_however_the_levels_come(levels):
    levels = levels.split("|")
    for seed in range(3):
        shuffled = np.random.default_rng(seed).permutation(levels).tolist()
        assert infer_order(shuffled).levels == levels


@pytest.mark.parametrize("levels", IN_DOUBT)
def test_an_order_in_doubt_is_not_guessed(levels):
    assert infer_order(levels.split("|")) is None


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(0)
    y = rng.normal(size=200)
    return np.digitize(y + rng.normal(size=200), [-1, 1]), y


def test_a_correlation_is_a_frozen_tuple_of_six_that_keeps_its_other_fields():
    found = jc.Correlation(0.5, 0.1, -9.0, "converged", 20, 1, levels=["a", "b"])
    assert tuple(found) == tuple(found._asdict().values()) == (0.5, 0.1, -9.0, "converged", 20, 1)
    changed = pickle.loads(pickle.dumps(found._replace(n=30)))
    assert (changed.n, changed.levels) == (30, ["a", "b"])
    with pytest.raises(AttributeError):
        found.levels = []
    with pytest.raises(TypeError, match="no field 'level'"):
        found._replace(level=[])


def test_a_scale_is_named_and_letter_case_is_ignored(pair):
    codes, y = pair
    words = np.array(["Disagree", "Neutral", "Agree"])[codes]
    words[100:] = np.char.upper(words[100:])
    expected = jc.polyserial(codes, y).rho
    found = jc.polyserial(words, y)
    assert found.rho == expected and found.levels == ["Disagree", "Neutral", "Agree"]
    assert "usual agreement scale" in repr(found)
    assert "lowest first: Disagree, Neutral, Agree" in repr(jc.fit(words, y, "gaussian"))
    assert "agreement scale" in repr(jc.fit_many([words], [y], "gaussian"))
    given = jc.polyserial(words, y, levels=["agree", "neutral", "disagree"])
    assert given.rho == pytest.approx(-expected) and not given.notes
    # Levels that were given apart stay apart.
    cased = np.array(["a", "A", "b"])[codes]
    assert jc.polyserial(cased, y, levels=["a", "A", "b"]).rho == expected


def counted(counts):
    return np.repeat(list(counts), list(counts.values())).astype(float)


LIKERT = dict.fromkeys(range(1, 6), 30)
AGES = dict.fromkeys(range(18, 91), 3)


@pytest.mark.parametrize(
    ("counts", "suspects"),
    [
        (LIKERT | {8: 3, 9: 4}, [8, 9]),
        (LIKERT | {-9: 2, 99: 2}, [-9, 99]),
        (LIKERT | {-1: 9}, [-1]),
        (dict.fromkeys([*range(1, 8), 9], 9), [9]),
        (AGES | {99: 12}, [99]),
        (AGES | {999: 2, -99: 17}, [-99, 999]),
        (AGES | {float(np.float32(999.9)): 5}, [pytest.approx(999.9)]),
        ({0: 9, **{500 * i + 7: 1 for i in range(99)}, -9: 8}, [-9]),
        (dict.fromkeys([3, 4, 5, 6, 8], 50), []),
        (dict.fromkeys(range(10), 20), []),
        (dict.fromkeys(range(1, 100), 9), []),
        (dict.fromkeys([-2, -1, 1, 2], 20), []),
        (dict.fromkeys(range(-3, 4), 20), []),
        (dict.fromkeys([-1, 1], 20), []),
        (AGES | {99: 1}, []),
        (dict.fromkeys([0, 1, 2, 3, 7], 20), []),
        (dict.fromkeys([1, 3, 9], 20), []),
        (dict.fromkeys([9, 19, 29, 49, 99], 20), []),
    ],
)
def test_likely_codes_among_numbers(counts, suspects):
    assert list(suspect_numbers(counted(counts), {})) == suspects


def test_likely_codes_among_levels():
    def suspects(levels, of_label=None):
        return list(suspect_levels(levels, np.full(len(levels), 9), of_label or {}))

    assert suspects(["No", "Yes", "Don\u2019t know", "REFUSED"]) == ["Don\u2019t know", "REFUSED"]
    assert suspects(["-1. Not applicable", "1. Low", "2. High"]) == ["-1. Not applicable"]
    assert suspects(["-99", "0", "1", "2", "3+"]) == ["-99"]
    for level in ("IAP", "Not asked in this wave", "(VOL) Don't know", "Valid skip", "Declined"):
        assert suspects(["No", "Yes", level]) == [level]
    assert suspects(["No", "Refused", "Yes"]) == ["Refused"]
    assert suspects(["No", "Not sure", "Yes"]) == []
    assert suspects(["Declined", "Same", "Improved"]) == []
    assert suspects(["a", "b", "c", "k. A."], {"a": 1, "b": 2, "c": 3, "k. A.": 9}) == ["k. A."]
    assert suspects(["1", "2", "3", "9 or more"], {"9 or more": 9}) == []


def test_likely_codes_are_warned_of_in_every_fit(pair):
    codes, y = pair
    coded = np.where(np.arange(200) < 12, -99, y)
    with pytest.warns(UserWarning, match="y has -99 in 12 of its rows") as caught:
        result = jc.fit(codes, coded, "gaussian")
    assert caught[0].filename == __file__ and "-99" in result.notes[0]
    with pytest.warns(UserWarning, match=r"\(in pair 1\) y has -99"):
        many = jc.fit_many(codes, np.stack([y, coded]), "gaussian")
    assert many.copula(1).params[0] == pytest.approx(result.best.params[0])


def test_pandas_columns_whose_indexes_differ_are_paired_by_position_with_a_warning(pair):
    x, y = map(pd.Series, pair)
    shuffled = y.sort_values()
    with pytest.warns(UserWarning, match="x and y have different indexes"):
        found = jc.polyserial(x, shuffled)
    assert found.rho == jc.polyserial(x, shuffled.to_numpy()).rho
    for call in [
        lambda: jc.fit(x, y, "gaussian", sampling_weights=shuffled.abs()),
        lambda: jc.fit_many([x, x], [y, shuffled], "gaussian"),
        lambda: jc.fit_many(x, shuffled.to_frame(), "gaussian"),
        lambda: jc.screen(pd.DataFrame({"x": x, "y": y}), "gaussian", sampling_weights=shuffled**2),
        lambda: jc.screen({"x": x, "y": shuffled}, "gaussian"),
        lambda: jc.latent_scores(x, shuffled),
        lambda: jc.EmpiricalBeta(y, shuffled),
    ]:
        with pytest.warns(UserWarning, match="different indexes"):
            call()


@pytest.mark.filterwarnings("error")
def test_fit_many_keeps_names_and_shares_a_column(pair):
    codes, y = pair
    rho = jc.polyserial(codes, y).rho
    ys = {"up": y, "down": -y, "flat": 0 * y}
    for given in (ys, pd.DataFrame(ys)):
        many = jc.fit_many(pd.Series(codes, name="grade"), given, "gaussian")
        assert many.winners()[["x", "y"]].to_numpy().tolist() == [["grade", name] for name in ys]
        assert many.copula("down").params[0] == pytest.approx(-rho) and list(many.errors) == [2]
    with pytest.raises(ValueError, match="names 3 of the pairs"):
        many.copula("grade")

    by_key = jc.fit_many({"a": codes, "b": codes[::-1]}, {"b": -y[::-1], "a": y}, "gaussian")
    assert [by_key.copula(key).params[0] for key in "ab"] == pytest.approx([rho, -rho])
    shared = jc.fit_many([codes, 2 - codes], list(y), "gaussian", weights=np.ones(200))
    assert "x" not in shared.to_frame() and shared.copula(1).params[0] == pytest.approx(-rho)
    with pytest.warns(UserWarning, match="'a' in different places"):
        jc.fit_many({"a": codes, "b": codes}, {"B": y, "a": y}, "gaussian")
    with pytest.raises(ValueError, match="a row for each pair"):
        jc.fit_many(codes, np.stack([y, y], axis=1))


@pytest.mark.parametrize(
    "meant, computed", [(0.3, 0.1 + 0.2), (0.3, 100.3 - 100), (0.0, 0.1 + 0.2 - 0.3)]
)
def test_a_tie_that_rounding_split_is_warned_of_in_every_fit(pair, meant, computed):
    x, y = map(np.asarray, pair)
    twins = np.where(np.arange(len(y)) % 2, meant, computed)
    split = np.where(y < np.median(y), twins, 1 + y - y.min())
    levels = np.where(x == x.min(), twins, 1 + x)
    for fit in (
        lambda: jc.fit(x, split, "gaussian"),
        lambda: jc.fit(levels, y, "gaussian"),
        lambda: jc.fit_many(np.stack([x, x]), np.stack([y, split]), "gaussian"),
        lambda: jc.fit_many(np.stack([x, levels]), np.stack([y, y]), "gaussian"),
        lambda: jc.screen({"x": x, "y": split}, "gaussian"),
    ):
        with pytest.warns(UserWarning, match="differ only by rounding") as warned:
            fit()
        assert repr(computed) in str(warned[0].message)
    assert not split_tie_cautions("y", split.round(10))


@pytest.mark.parametrize(
    "values",
    [
        [0.0] * 50 + [1e-300, 1e-40, 1e-15, 0.5],  # p-values
        [1.7e18] * 50 + [1.7e18 + 1024, 1.8e18],  # times in nanoseconds
        [0.3, 0.1 + 0.2, *range(50)],  # too few rows to matter
        [np.nan],
    ],
)
def test_close_values_that_are_no_split_tie(values):
    assert not split_tie_cautions("y", np.array(values))


def test_a_split_tie_of_one_percent_is_found_in_a_long_column():
    values = np.random.default_rng(1).normal(size=200_000)
    assert not split_tie_cautions("y", values)
    values[::200], values[1::200] = 0.3, 0.1 + 0.2
    assert split_tie_cautions("y", values)


def test_a_blank_level_is_taken_for_a_likely_missing_answer():
    with pytest.raises(ValueError, match='If "" means no answer, make it NaN'):
        jc.fit(["Agree", "", "Neutral", "Disagree"] * 25, np.arange(100))
