"""Draws and predictions given any columns, against the normal formulas and rejection sampling."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcop as jc
from experiments.conditional_truths import gaussian_vine, near, normal_given
from jaxcop.vines import rows as by_rows
from tests.vines.test_vines import FAMILIES, known_table


@pytest.fixture(scope="module", params=[None, "x0"])
def gaussian(request):
    return gaussian_vine(1, 4, request.param)


@pytest.fixture(scope="module")
def mixed():
    return jc.fit_vine(known_table(1500, 1), "a", FAMILIES, order=["b", "c", "d"], regularise=False)


def every_pattern(row):
    """The row with each set of its values missing."""
    masks = np.array(list(itertools.product([False, True], repeat=len(row))))
    return pd.DataFrame([row] * len(masks)).reset_index(drop=True).mask(masks)


def test_draws_have_the_normal_law_given_any_columns(gaussian):
    vine, mean, covariance, table = gaussian
    rows, draws = every_pattern(table.iloc[0])[1:], 1000
    imputed = np.array(vine.impute(rows, draws))
    for number, (_, row) in enumerate(rows.iterrows()):
        means, among = normal_given(mean, covariance, row)
        sample = imputed[:, number, row.isna()] - means.to_numpy()
        white = np.linalg.solve(np.linalg.cholesky(among), sample.T)
        assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(draws)
        np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=4 * np.sqrt(2 / draws))
        assert (imputed[:, number, row.notna()] == row.dropna().to_numpy()).all()
        assert len(np.unique(sample[:, 0])) > 0.99 * draws


def test_imputations_allow_for_the_error_of_the_fit():
    vine, mean, covariance, table = gaussian_vine(1, 4)
    wider = jc.Vine.from_json(json.dumps(json.loads(vine.to_json()) | {"imputation_widening": 1.3}))
    rows = table[:4].mask(np.eye(4, dtype=bool))
    spreads = [
        normal_given(mean, covariance, row)[1].iloc[0, 0] ** 0.5 for _, row in rows.iterrows()
    ]
    found = np.std(wider.impute(rows, 1000), axis=0).diagonal()
    np.testing.assert_allclose(found / spreads, 1.3, rtol=0.07)
    # As in least squares with three slopes.
    fitted = jc.fit_vine(table[:40], families="gaussian")
    assert 1 + 2 / 40 < fitted.imputation_widening < 1 + 4.5 / 40


def test_gaps_are_integrated_out_and_exactly_where_the_order_allows():
    vine, mean, covariance, table = gaussian_vine(1, 4, "x0")
    y = table["x0"][0]
    rows = every_pattern(table.iloc[0, 1:]).assign(x0=np.nan)
    found = [normal_given(mean, covariance, row) for _, row in rows.iterrows()]
    law = stats.norm([own["x0"] for own, _ in found], [own["x0"]["x0"] ** 0.5 for _, own in found])
    # Only the last predictors are missing.
    exact = (np.diff(rows[vine.order].isna().astype(int)) >= 0).all(axis=1)
    assert exact.sum() == 4
    rows["x0"] = y
    for errors in [
        (vine.mean(rows) - law.mean()) / law.std(),
        (vine.quantile(rows, 0.9) - law.ppf(0.9)) / law.std(),
        vine.cdf(rows) - law.cdf(y),
        vine.log_score(rows) - law.logpdf(y),
    ]:
        assert np.abs(errors).max() < 0.03 and np.abs(errors[exact]).max() < 1e-5


@pytest.mark.parametrize("given", [{"a": 2.0}, {"b": 3}, {"d": 0.5}, {"a": 3.0, "c": 2}])
def test_mixed_draws_are_those_of_rejection(mixed, given):
    kept = near(mixed.simulate(60_000, 1), given, 0.03)
    drawn = mixed.simulate(3000, 2, given=given)
    assert len(kept) > 100 and (drawn[list(given)] == pd.Series(given)).all(axis=None)
    for name in drawn.columns.difference(given):
        both = drawn[name], kept[name]
        assert stats.ttest_ind(*both, equal_var=False).pvalue > 1e-3
        squares = [(own - own.mean()) ** 2 for own in both]
        assert stats.ttest_ind(*squares, equal_var=False).pvalue > 1e-3


def test_a_missing_level_is_the_sum_over_its_values(mixed):
    row = {"c": 1, "d": 0.3}
    whole = pd.DataFrame({"a": 2.5, "b": range(5), **row})
    # The density of the predictors is the whole row's over the response's conditional one.
    shares = np.diff(np.unique(mixed.uniforms()[:, 1]), prepend=0)
    slopes = mixed.cdf(whole, 2.5001) - mixed.cdf(whole, 2.4999)
    weights = shares * np.exp(mixed.logpdf(whole)) / slopes
    expected = np.average(mixed.cdf(whole), weights=weights)
    assert mixed.cdf(row | {"b": np.nan}, 2.5)[0] == pytest.approx(expected, abs=0.003)


def test_a_row_with_gaps_has_the_same_result_in_any_table(mixed):
    rows = known_table(6, 2).mask(np.eye(6, 4, dtype=bool) | np.eye(6, 4, -2, dtype=bool))
    alone = [mixed.quantile(row, [0.1, 0.9])[0] for _, row in rows.iterrows()]
    np.testing.assert_allclose(mixed.quantile(rows, [0.1, 0.9]), alone, rtol=1e-7)


def test_a_column_that_is_no_predictor_stands_in_for_a_missing_one():
    x, noise, error = np.random.default_rng(0).normal(size=(3, 400))
    table = {"x": x, "copy": x + 0.3 * noise, "y": x + 0.2 * error}
    vine = jc.fit_vine(table, "y", "gaussian", order=["x"])
    assert vine.mean({"x": np.nan, "copy": 1.0})[0] == pytest.approx(0.92, abs=0.1)
    assert vine.mean({"x": np.nan})[0] == pytest.approx(table["y"].mean(), abs=0.01)
    assert vine.mean({"x": 1.0, "copy": -1.0}) == vine.mean({"x": 1.0})
    with pytest.warns(UserWarning, match="copy was not used to fill gaps"):
        assert vine.mean({"x": np.nan, "copy": "unknown word"}) == vine.mean({"x": np.nan})


def test_too_few_effective_completions_are_warned_of(mixed, monkeypatch):
    monkeypatch.setattr("jaxcop.vines.completions._MOST_COMPLETIONS", by_rows._ENOUGH - 20)
    with pytest.warns(UserWarning, match="rough for the row at position 1:"):
        mixed.mean({"b": [1, None], "c": 1, "d": 0.0})
    with pytest.warns(UserWarning, match="may be far from their law"):
        mixed.simulate(125, given={"a": 2.0, "d": 0.0})


def test_a_score_that_few_completions_bear_on_is_warned_of():
    vine, *_, table = gaussian_vine(1, 4, "x0")
    with pytest.warns(UserWarning, match="score is rough for the row at position 0"):
        vine.log_score(table[:1].assign(x0=4.95, x1=np.nan))


def test_given_takes_one_row_or_one_for_each_draw(mixed):
    drawn = mixed.simulate(3, given={"b": [0, None, 2.5], "D": [0.25, 0.5, None]})
    assert drawn["b"][[0, 2]].tolist() == [0, 2.5] and drawn["d"][:2].tolist() == [0.25, 0.5]
    assert drawn.notna().all(axis=None)
    pd.testing.assert_frame_equal(mixed.simulate(5, 3, given={}), mixed.simulate(5, 3))
    assert not mixed.simulate(5, 3, given={"a": 2}).equals(mixed.simulate(5, 4, given={"a": 2}))
    assert mixed.simulate(0, given={"a": 2}).shape == (0, 4)
    with pytest.raises(ValueError, match="no column 'age'"):
        mixed.simulate(3, given={"a": 2, "age": 50})
    with pytest.raises(ValueError, match="given has 2 rows"):
        mixed.simulate(3, given={"a": [1, 2]})


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    z, a, b, c = rng.normal(size=(4, 300))
    table = pd.DataFrame(
        {
            "pay": np.exp(z + a / 2),
            "children": 2 * np.digitize(z + b, [-1, 0, 1]),
            "town": np.array(["Bath", "Ely", "York"])[np.digitize(z + c, [-0.5, 0.5])],
            "born": pd.Timestamp("1980-01-01") + pd.to_timedelta((900 * (z - a)).round(), "D"),
            "weight": (70 + 9 * (b + c)).round(),
        }
    )
    order = ["town", "children", "born", "weight"]
    return table, jc.fit_vine(
        table, "pay", "gaussian", order=order, continuous=["born"], ties="midrank"
    )


def test_imputing_keeps_all_that_was_given(people):
    table, vine = people
    kinds = {"children": "Int64", "town": "category", "pay": "float32"}
    rows = table[:6].astype(kinds).mask(np.eye(6, 5, dtype=bool)).assign(note="=keep")
    rows.index = list("uuwxyz")
    before = rows.copy()
    first, second = vine.impute(rows, draws=2)
    pd.testing.assert_frame_equal(rows, before)
    pd.testing.assert_frame_equal(first.mask(rows.isna().to_numpy()), rows, check_categorical=False)
    assert first.notna().all(axis=None) and not first.equals(second)
    assert first["weight"].iloc[4] % 1 == 0 and first["born"].iloc[3].hour == 0
    with pytest.warns(UserWarning, match="the rows have no pay"):
        assert list(vine.impute(rows.drop(columns="pay"), 1)[0]) == list(rows)[1:]
    assert vine.impute(rows[:0], 1)[0].shape == (0, 6)


def test_imputing_writes_values_as_their_column_does(people):
    table = people[0].assign(
        weight=lambda own: own["weight"] + 100, rich=lambda own: own["pay"] > 1
    )
    vine = jc.fit_vine(
        table[["born", "weight", "rich", "children"]], families="gaussian", continuous="born"
    )
    rows = {
        "born": [table["born"][0].date(), None],
        "weight": pd.array([120, None], "Int8"),
        "rich": [1, np.nan],
        "children": pd.NaT,
    }
    (filled,) = vine.impute(pd.DataFrame(rows), 1)
    assert type(filled["born"][1]) is type(filled["born"][0]) and filled["weight"][1] > 127
    assert filled["rich"].dtype == float and filled["children"].isin([0, 2, 4, 6]).all()


def test_imputing_keeps_a_time_zone_and_draws_no_merged_level(people):
    table = people[0][["born", "children"]].assign(
        born=lambda own: own["born"].dt.tz_localize("Asia/Tokyo")
    )
    vine = jc.fit_vine(table, families="gaussian", continuous="born", merge={"children": {4: 6}})
    rows = table[:40].assign(children=[4, 5, *[None] * 38])
    rows.loc[0, "born"] = None
    (filled,) = vine.impute(rows, 1)
    assert filled["born"].dtype == rows["born"].dtype and filled["born"].notna().all()
    assert set(filled["children"][2:]) == {0, 2, 6}


def test_refitting_to_imputations_undoes_gaps_that_depend_on_another_column():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000))
    gaps = rng.random(2000) < stats.norm.cdf(0.7 * x - 0.3)
    table = pd.DataFrame({"x": x, "y": np.where(gaps, np.nan, x + noise)})
    with pytest.warns(UserWarning, match="Whether y is missing depends on x"):
        vine = jc.fit_vine(table, families="gaussian")
    errors = []
    for seed in range(10):
        (completed,) = vine.impute(table, 1, seed)
        vine = jc.fit_vine(completed, families="gaussian")
        errors.append((completed["y"] - x)[gaps].mean())
    assert errors[0] < -0.2 and abs(np.mean(errors[5:])) < 0.15


def test_imputing_reads_text_and_fills_missing_codes():
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    texts = [f"{own:.2f}" for own in 10 + x[2:]]
    table = pd.DataFrame(
        {
            "x": ["<2", "-99", *texts],
            "y": np.append((50 + 9 * (x + noise))[1:].round(), -99).astype(int),
        }
    )
    with pytest.warns(UserWarning):
        (filled,) = jc.fit_vine(table, families="gaussian", missing=-99).impute(table, 1)
    assert filled["x"][0] == "<2" and 1 < filled["x"][1] < 14 and filled["x"][2] == float(texts[0])
    assert filled["y"].dtype == table["y"].dtype and filled["y"].min() > 0


def test_an_unseen_level_spoils_only_its_row(people):
    table, vine = people
    rows = table[:3].assign(town=["Ely", "Rome", "York"], weight=np.nan)
    with pytest.warns(UserWarning, match="town holds 'Rome' in the row at position 1"):
        means = vine.mean(rows)
        (filled,) = vine.impute(rows, 1)
    np.testing.assert_array_equal(means, np.insert(vine.mean(rows[::2]), 1, np.nan))
    assert filled["weight"].isna().tolist() == [False, True, False] and filled["town"][1] == "Rome"
    with pytest.raises(ValueError, match="town holds 'Rome'"):
        vine.simulate(2, given={"town": "Rome"})


@pytest.mark.parametrize("levels", [[0, 2, 4, 6], [6, 4, 2, 0]])
def test_a_number_takes_its_natural_place_among_the_levels(people, levels):
    vine = jc.fit_vine(
        people[0][["pay", "children"]], "pay", "gaussian", levels={"children": levels}
    )
    below, least, low, between, high, most, above = vine.mean({"children": [-1, 0, 2, 3, 4, 6, 7]})
    assert below == least < low < between < high < most == above


@pytest.mark.parametrize(
    ("name", "factor", "count"),
    [("weight", 1000, 1), ("weight", 0.001, 1), ("weight", 1.7, 20), ("children", 99, 20)],
)
def test_other_units_are_warned_of(people, name, factor, count):
    table, vine = people
    with pytest.warns(UserWarning, match=f"{name} lies far outside its fitted range"):
        vine.quantile(table[:count].assign(**{name: table[name] * factor}), 0.5)


@pytest.mark.filterwarnings("error")
def test_new_rows_like_the_fitted_ones_are_not_warned_of(mixed):
    assert np.isfinite(mixed.log_score(known_table(2000, 5))).all()


@pytest.mark.parametrize("zeros", [False, True])
def test_the_log_score_is_that_of_a_law(zeros):
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    y = np.exp((x + noise) / 2) * (x + noise > (-0.5 if zeros else -np.inf))
    vine = jc.fit_vine({"x": x, "y": y}, "y", "gaussian")
    grid = np.sinh(np.linspace(-6, 6, 20_000))
    with pytest.warns(UserWarning, match="far outside"):
        density = np.exp(vine.log_score({"x": np.full(len(grid), 0.3), "y": grid}))
    at_zero = np.exp(vine.log_score({"x": 0.3, "y": 0.0}))[0] * zeros
    assert integrate.trapezoid(density, grid) + at_zero == pytest.approx(1, abs=2e-3)
    if zeros:
        assert at_zero == pytest.approx(stats.norm.cdf(-0.8), abs=0.05)
    else:
        truth = stats.lognorm(0.5, scale=np.exp(x / 2)).logpdf(y)
        assert vine.log_score({"x": x, "y": y}).mean() == pytest.approx(truth.mean(), abs=0.04)


def test_the_log_score_is_smooth_in_rounded_values_and_counts_dates_in_days(people):
    table = people[0].assign(weight=lambda own: (own["weight"] / 2).round())
    vine = jc.fit_vine(table[["weight", "pay"]], "weight", "gaussian")
    assert np.ptp(vine.log_score({"pay": [1.0] * 3, "weight": [34.99, 35, 35.01]})) < 0.2
    days = table.assign(born=(table["born"] - pd.Timestamp(0)).dt.days)
    both = [
        jc.fit_vine(own[["born", "pay"]], "born", "gaussian", continuous="born")
        for own in (table, days)
    ]
    pd.testing.assert_frame_equal(*(own.cross_validate(2) for own in both), rtol=1e-4)


def test_the_log_score_of_a_level_is_its_log_probability(people):
    table = people[0]
    vine = jc.fit_vine(table, "children", "gaussian")
    expected = vine.predict_proba(table)[np.arange(300), table["children"] // 2]
    np.testing.assert_allclose(vine.log_score(table), np.log(expected), rtol=1e-9)
    with pytest.warns(UserWarning, match="position 0, where children is no fitted level"):
        scores = vine.log_score(table[:3].assign(children=[3, None, 2]))
    assert np.isnan(scores).tolist() == [True, True, False]
