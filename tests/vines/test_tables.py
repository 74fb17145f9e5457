"""Vines on tables as they come: gaps, weights, text, noise and few rows."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from experiments.regression_tables import regression_table

FAMILIES = "gaussian,clayton"


def linear(n, seed=0, slopes=(1.0, 0.7, 0.4), noise=0):
    """Normal predictors x0, x1, ... with correlation 0.3, and y with an error of variance 1."""
    rng = np.random.default_rng(seed)
    count = len(slopes) + noise
    x = np.sqrt(0.7) * rng.normal(size=(n, count)) + np.sqrt(0.3) * rng.normal(size=(n, 1))
    y = x[:, : len(slopes)] @ np.array(slopes) + rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def taus(vine):
    edges = vine.to_frame()
    return {frozenset(edge[1:3]): edge.tau for edge in edges.itertuples(index=False)}


def test_each_edge_has_the_rows_that_it_can_use():
    whole = linear(900)
    table = whole.mask(np.arange(900)[:, None] % 3 == [0, 1, 2, -1])
    with pytest.raises(ValueError, match=r"too few rows: 0 of 900.*x0 \(300\)"):
        jc.fit_vine(table, complete_rows=True)
    with pytest.warns(UserWarning, match="Fewer than 10 rows have the values"):
        vine = jc.fit_vine(table, None, "gaussian")
    assert (vine.n, vine.dropped) == (900, 0)
    edges = vine.to_frame()
    assert edges["n"].tolist() == [600, 600, 600, 300, 300, 0]
    for edge in edges[:3].itertuples():
        scores = stats.norm.ppf(table.rank() / (table.count() + 1))
        expected = pd.DataFrame(scores, columns=table.columns).corr()[edge.first][edge.second]
        assert edge.params[0] == pytest.approx(expected, abs=0.04)
    loaded = jc.Vine.from_json(vine.to_json())
    pd.testing.assert_frame_equal(loaded.check(table), vine.check())
    assert vine.check()["p_value"].isna().sum() == 1


def test_gaps_that_depend_on_another_column_are_warned_of():
    table = linear(900)
    with pytest.warns(UserWarning, match="Whether y is missing depends on x0.*complete_rows=True"):
        jc.fit_vine(table.assign(y=table["y"].where(table["x0"] < 0.5)), None, "gaussian")


def test_rows_without_the_response_do_not_bias_its_prediction():
    table = linear(2000, slopes=[1.0])
    with pytest.warns(UserWarning, match="rows were dropped for lacking y"):
        vine = jc.fit_vine(
            table.assign(y=table["y"].where(table["x0"] < 0.3)), "y", "gaussian,spline"
        )
    np.testing.assert_allclose(vine.mean({"x0": [-1.0, 0.0]}), [-1, 0], atol=0.15)


def test_a_nominal_column_with_no_value_beside_the_response_is_named():
    table = linear(60)
    table = table.assign(y=table["y"][9:], kind=pd.Series(list("pqr") * 3))
    with pytest.raises(ValueError, match="kind is constant in the 51 rows that are used"):
        jc.fit_vine(table, "y")


def test_a_sparse_nominal_column_does_not_take_the_rows_of_the_others():
    table = linear(600)
    kind = np.random.default_rng(1).choice(["p", "q", "r"], 600)
    table = table.assign(y=table["y"] + 3 * (kind == "q"), kind=pd.Series(kind[:60]))
    assert jc.fit_vine(table, "y", "gaussian,spline").to_frame()["n"][0] == 600


def test_a_table_of_counts_is_typed_as_its_rows_would_be():
    counts = {"g": list("pqrs"), "y": [1, 2, 2, 3], "w": [50, 60, 40, 30]}
    assert jc.fit_vine(counts, "y", "gaussian", weights="w").nominal == ["g"]
    scores = {"score": range(20), "y": np.arange(20) % 3, "w": [30] * 20}
    assert jc.fit_vine(scores, None, "gaussian", weights="w").columns == ["score", "y"]


def test_the_order_of_a_nominal_column_counts_in_the_aic_and_the_intervals():
    rng = np.random.default_rng(1)
    level = np.tile(np.arange(24), 60)
    table = pd.DataFrame(
        {"g": level, "y": 1.5 * rng.normal(size=24)[level] + rng.normal(size=1440)}
    )
    vine = jc.Vine.from_json(jc.fit_vine(table[:120], "y", "gaussian", nominal="g").to_json())
    assert vine.aic == pytest.approx(2 * 23 - 2 * vine.loglik)
    assert 0.76 < table["y"][120:].between(*vine.quantile(table[120:], [0.1, 0.9]).T).mean() < 0.86


def test_what_a_law_cannot_give_is_refused():
    table = linear(200, slopes=[1.0])
    vine = jc.fit_vine(table, "y", "gaussian", margins={"x0": "normal", "y": jc.StudentT(1)})
    with pytest.warns(UserWarning, match="NaN for the row at position 1"):
        found = vine.quantile({"x0": [1.0, 100.0]}, 0.5)
    assert np.isnan(found).tolist() == [False, True]
    with pytest.raises(ValueError, match="too heavy for a mean"):
        vine.mean(table)
    with pytest.raises(ValueError, match="the column g was left out"), pytest.warns(UserWarning):
        jc.fit_vine(table.assign(g=["p", "q"] * 100), margins={"g": "normal"})


@pytest.mark.filterwarnings("ignore:Whether")
@pytest.mark.parametrize("response", [None, "y"])
def test_whole_weights_equal_repeated_rows(response):
    rng = np.random.default_rng(1)
    table = linear(150)
    table["x1"] = pd.cut(table["x1"], [-9, -0.5, 0.5, 9], labels=["oak", "ash", "elm"]).astype(str)
    table["x2"] = table["x2"].round().mask(rng.random(150) < 0.1)
    counts = rng.integers(0, 5, 150)
    arguments = {"response": response, "families": f"{FAMILIES},spline"}
    weighted = jc.fit_vine(table.assign(count=counts), weights="count", **arguments)
    repeated = jc.fit_vine(table.loc[table.index.repeat(counts)], **arguments)
    pd.testing.assert_frame_equal(weighted.to_frame(), repeated.to_frame(), atol=1e-6)
    pd.testing.assert_frame_equal(weighted.check(), repeated.check(), rtol=1e-4, atol=1e-6)
    assert (weighted.n, weighted.levels) == (repeated.n, repeated.levels)
    assert (weighted.bic, weighted.widening) == pytest.approx((repeated.bic, repeated.widening))


def test_sampling_weights_undo_a_biased_sample():
    population = linear(12_000, slopes=[1.0])
    chance = np.where(population["y"] > 0, 0.05, 0.3)
    taken = np.random.default_rng(1).random(len(chance)) < chance
    table, weights = population[taken], 1 / chance[taken]
    vine = jc.fit_vine(table, "y", "gaussian", sampling_weights=weights)
    rows = {"x0": [-1.0, 1.0]}
    np.testing.assert_allclose(vine.mean(rows), [-1, 1], atol=0.12)
    assert jc.fit_vine(table, "y", "gaussian").mean(rows)[1] < 0.6
    assert vine.design_effect == pytest.approx(np.mean(weights**2) / weights.mean() ** 2)
    assert np.isnan(vine.bic) and vine.check()["p_value"].item() > 0.01
    scaled = jc.fit_vine(table.assign(w=1000 * weights), "y", "gaussian", sampling_weights="w")
    assert scaled.aic == pytest.approx(vine.aic)
    with pytest.warns(UserWarning, match="these rows count equally"):
        jc.Vine.from_json(vine.to_json()).check(table)
    with pytest.raises(ValueError, match="BIC cannot"):
        jc.fit_vine(table, sampling_weights=weights, truncation="bic")


def test_an_empty_cell_does_not_send_an_edge_to_its_bound():
    rows = np.arange(400)
    flags = pd.DataFrame({"a": rows < 24, "b": rows >= 376})
    assert jc.fit_vine(flags, None, "gaussian", regularise=False).to_frame()["tau"].item() < -0.5
    assert abs(jc.fit_vine(flags, None, FAMILIES).to_frame()["tau"].item()) < 0.3
    y = flags.sum(axis=1) + np.random.default_rng(0).normal(size=400)
    vine = jc.fit_vine(flags.assign(y=y), "y", FAMILIES)
    low, median, high = vine.quantile({"a": True, "b": True}, [0.1, 0.5, 0.9])[0]
    assert 1 < median < 3 and high - low > 1.5
    # With enough rows, the empty cell is evidence.
    many = jc.fit_vine(flags, None, "gaussian", weights=np.full(400, 100))
    assert many.to_frame()["tau"].item() < -0.4


def test_the_priors_fade():
    gaps = []
    for n in (50, 5000):
        table = pd.DataFrame(jc.Copula("clayton", 3.0).sample(0, n), columns=["a", "b"])
        plain, regular = (
            jc.fit_vine(table, None, "clayton", regularise=own) for own in (False, True)
        )
        gaps.append(plain.to_frame()["tau"].item() - regular.to_frame()["tau"].item())
    assert 0.005 < gaps[0] < 0.06 and abs(gaps[1]) < gaps[0] / 40


def test_predictors_are_chosen_for_what_they_add():
    table = linear(400, noise=10)
    # It says much about y, but nothing that x0 does not.
    table["echo"] = table["x0"] + np.random.default_rng(1).normal(size=400) / 2
    best = jc.fit_vine(table, "y", "gaussian", 3)
    assert best.order == ["x0", "x1", "x2"] == best.predictors
    new = linear(2000, 1, noise=10).assign(echo=0.0)
    every = jc.fit_vine(table, "y", "gaussian")
    assert len(every.to_frame()) == 105 and len(every.predictors) <= 4
    errors = [np.mean((own.mean(new) - new["y"]) ** 2) for own in (every, best)]
    assert errors[0] < 1.02 * errors[1] < 1.1


def test_a_response_that_nothing_predicts_gets_its_margin():
    table = linear(200, slopes=[], noise=4)
    vine = jc.Vine.from_json(jc.fit_vine(table, "y", "gaussian").to_json())
    assert vine.predictors == []
    np.testing.assert_allclose(vine.quantile(table[:3], 0.5), table["y"].median(), atol=0.02)


def test_an_order_fixes_the_predictors():
    table = linear(300, noise=1)
    vine = jc.fit_vine(table, "y", "gaussian", order=["x3", "x1"])
    assert vine.order == ["x3", "x1"] and vine.predictors == ["x1", "x3"]
    assert vine.to_frame()["given"][4:7].tolist() == [["x3"]] * 3
    slopes = np.linalg.lstsq(table[["x1", "x3"]].assign(one=1), table["y"])[0]
    assert vine.mean({"x1": 1.0, "x3": 0.5}).item() == pytest.approx(slopes @ [1, 0.5, 1], abs=0.15)
    for arguments, message in [
        ({"order": ["x0"]}, "needs response="),
        ({"response": "y", "order": ["x0", "y"]}, "each predictor once"),
        ({"response": "y", "order": ["x0", "x1"], "truncation": 1}, "each needs a tree"),
        ({"response": "y", "order": ["x0"], "skip": "x0"}, "the predictor x0 was left out"),
        ({"margins": "normal"}, "must map columns to laws"),
        ({"margins": {"y": stats.expon.cdf}}, r"margins\['y'\]: .* strictly between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.fit_vine(table, **arguments)
    fields = json.loads(vine.to_json())
    with pytest.raises(ValueError, match="predictor_count"):
        jc.Vine.from_json(json.dumps(fields | {"predictor_count": 1}))


def test_normal_margins_give_least_squares_and_extrapolate():
    table = linear(200)
    margins = dict.fromkeys(table, "normal")
    fitted = jc.fit_vine(table, "y", "gaussian", margins=margins, regularise=False)
    vine = jc.Vine.from_json(fitted.to_json())
    slopes, (squares,), *_ = np.linalg.lstsq(table.drop(columns="y").assign(one=1), table["y"])
    rows = pd.DataFrame({"x0": [0.0, 9.0, -12.0], "x1": [1.0, 5.0, -6.0], "x2": [0.0, 4.0, -5.0]})
    law = stats.norm(rows.assign(one=1) @ slopes, np.sqrt(squares / 200))
    np.testing.assert_allclose(vine.mean(rows), law.mean(), atol=0.02)
    np.testing.assert_allclose(vine.quantile(rows, 0.9), law.ppf(0.9), atol=0.02)
    np.testing.assert_allclose(vine.cdf(rows, law.ppf(0.3)), 0.3, atol=0.01)
    assert vine.quantile(rows[:1], [0, 1]).tolist() == [[-np.inf, np.inf]]
    assert vine.simulate(5000)["y"].max() > table["y"].max()


def test_intervals_allow_for_the_error_of_the_fit():
    covered = {True: [], False: []}
    for seed in range(2000, 2020):
        table = regression_table(seed, 350, 8)
        for regularise, found in covered.items():
            options = {"continuous": list(table), "ties": "midrank", "regularise": regularise}
            vine = jc.fit_vine(table[:50], "y", "gaussian", "aic", **options)
            found.append(table["y"][50:].between(*vine.quantile(table[50:], [0.1, 0.9]).T).mean())
    assert 0.765 < np.mean(covered[True]) < 0.835
    assert np.mean(covered[False]) < np.mean(covered[True]) - 0.04


def test_no_level_is_ruled_out_more_surely_than_the_rows_can_show():
    table = linear(297, slopes=[6.0])
    vine = jc.Vine.from_json(jc.fit_vine(table.assign(y=table["y"] > 0), "y", "gaussian").to_json())
    share = np.mean(table["y"] > 0)
    row = {"x0": -2.0}
    assert vine.predict_proba(row)[0, 1] == pytest.approx(0.01 * share, rel=1e-6)
    assert vine.cdf(row, False).item() == pytest.approx(1 - 0.01 * share)
    assert vine.quantile(row, [0.5, 0.99, 0.999]).tolist() == [[False, False, True]]


def test_a_nominal_response_has_probabilities_but_no_order():
    rng = np.random.default_rng(0)
    kind = rng.choice(["b", "c", "a"], 600)
    x = pd.Series(kind).map({"b": -2.0, "c": 0.0, "a": 2.0}) + rng.normal(size=600)
    vine = jc.fit_vine({"kind": kind, "x": x}, "kind", "gaussian,spline")
    found = pd.Series(vine.predict_proba({"x": [1.0]})[0], vine.levels["kind"])
    assert found.to_dict() == pytest.approx({"a": 0.495, "b": 0.009, "c": 0.495}, abs=0.08)
    for method in (vine.mean, vine.cdf, lambda rows: vine.quantile(rows, 0.5)):
        with pytest.raises(ValueError, match="kind is nominal"):
            method({"x": [1.0]})


def test_a_column_of_noise_is_not_made_to_matter_by_its_order():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"g": rng.integers(12, size=200), "y": rng.normal(size=200)})
        family = jc.fit_vine(table, None, "gaussian", nominal="g").to_frame()["family"].item()
        p_value = stats.f_oneway(*(own for _, own in table.groupby("g")["y"])).pvalue
        assert family == "independence" or p_value < 0.02
