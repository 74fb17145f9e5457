"""Text with no order, and columns that only name their rows."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc

NOMINAL = ("nominal", "continuous")
TRADES = ["weaver", "baker", "smith", "cook"]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    trade, male = rng.integers(4, size=400), rng.random(400) < 0.5
    columns = {"trade": np.array(TRADES)[trade], "sex": np.where(male, "male", "female")}
    return pd.DataFrame(columns).assign(pay=trade / 2 + male + rng.normal(size=400))


def test_two_texts_need_no_order(table):
    found = jc.polyserial(table["sex"][::-1], table["pay"][::-1])
    assert list(found.levels) == ["female", "male"] and "by the alphabet" in found.notes[0]
    assert found.rho == jc.polyserial(table["sex"] == "male", table["pay"]).rho > 0.3


def test_a_nominal_column_is_ordered_by_the_other_and_pays_for_it(table):
    families = "independence,gaussian"
    nominal = jc.fit(table["trade"], table["pay"], families, kinds=NOMINAL)
    ordinal = jc.fit(table["trade"], table["pay"], families, levels=TRADES)
    assert nominal.levels == TRADES
    np.testing.assert_allclose(nominal.to_frame()["aic"] - ordinal.to_frame()["aic"], [4, 0])
    loaded = jc.FitResult.from_json(nominal.to_json())
    assert not loaded.simulate(5)[0].ordered
    codes = pd.factorize(table["trade"])[0]
    many = jc.fit_many([codes], [table["pay"].to_numpy()], families, kinds=NOMINAL)
    np.testing.assert_allclose(many.to_frame()["aic"], nominal.to_frame()["aic"])
    merged = jc.fit(table["trade"], table["pay"], families, kinds=NOMINAL, merge={"weaver": "cook"})
    assert sorted(merged.levels) == ["baker", "cook", "smith"]
    with pytest.raises(ValueError, match=r"no certain order.*'nominal' in kinds="):
        jc.fit(table["trade"], table["pay"])
    with pytest.raises(ValueError, match="takes no list of levels"):
        jc.fit(table["trade"], table["pay"], kinds=NOMINAL, levels=TRADES)


def test_screen_takes_both(table):
    screening = jc.screen(table, "gaussian", pairs="all")
    assert screening.columns["type"].tolist() == ["nominal", "ordinal", "continuous"]
    assert list(screening.correlations) == ["sex", "pay"]
    pairs = screening.to_frame().set_index(["first", "second"])
    alone = jc.fit(table["trade"], table["pay"], "gaussian", kinds=NOMINAL).to_frame()
    assert len(pairs) == 3 and pairs["aic"]["trade", "pay"] == pytest.approx(alone["aic"][0])


RNG = np.random.default_rng(0)
SOME_ROWS = np.sort(RNG.choice(500, 400, replace=False))


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("a", SOME_ROWS, "skipped"),
        ("a", RNG.permutation(SOME_ROWS) + 10_000, "skipped"),
        ("PatientID", RNG.integers(10**7, size=400), "skipped"),
        ("case_no", RNG.choice(10**7, 400, replace=False), "skipped"),
        ("a", [f"person {i}" for i in range(400)], "skipped"),
        ("row", np.arange(1600, 2000), "skipped"),
        ("a", np.arange(1600, 2000), "continuous"),
        ("year", np.arange(400), "continuous"),
        ("paid", np.sort(RNG.choice(10**6, 400, replace=False)), "continuous"),
        ("a", RNG.integers(500, size=400), "continuous"),
    ],
)
def test_identifiers_are_left_out_with_a_warning(table, name, values, kind, recwarn):
    columns = jc.screen(table[["sex", "pay"]].assign(**{name: values}), "gaussian").columns
    assert columns["type"].iloc[-1] == kind
    assert any(f"{name} was left out" in str(own.message) for own in recwarn) == (kind == "skipped")
