"""A result in use: on the data's scale, saved and loaded, and judged."""

import json
import shlex

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcop as jc
from experiments import truths
from experiments.paper_models import MODELS
from jaxcop.copulas.registry import BUILT_IN
from jaxcop.data.columns.advice import command_line
from jaxcop.results import named_params

LEVELS = ["low", "mid", "top"]
X, Z = truths.of_copula(jc.Copula("gaussian", 0.6), truths.SHARES[3]).sample(2, 1000)
WORDS = pd.Series(np.array(LEVELS)[X], name="grade")
Y = pd.Series(np.exp(Z), name="pay")
CUTS = stats.norm.ppf(np.cumsum([0, *np.bincount(X)]) / 1000)


@pytest.fixture(scope="module")
def result():
    return jc.fit(WORDS, Y, "gaussian,spline", levels=LEVELS)


def probit(rho, z):
    return np.diff(stats.norm.cdf(CUTS, rho * np.asarray(z)[..., None], np.sqrt(1 - rho**2)))


def test_probabilities_of_the_levels(result):
    (rho,) = result.best.params
    expected = probit(rho, stats.norm.ppf(stats.rankdata(Y) / 1001))
    np.testing.assert_allclose(result.predict_proba(Y), expected, atol=1e-10)
    beyond = result.predict_proba([-1, 1e9, np.nan])
    np.testing.assert_allclose(beyond[:2], expected[[Y.argmin(), Y.argmax()]], atol=1e-10)
    assert np.isnan(beyond[2]).all()
    of_spline = result.predict_proba(Y, "spline")[np.arange(1000), X]
    assert np.log(of_spline).sum() == pytest.approx(result.copula("spline").loglik)


def test_a_heavy_tie_is_predicted_as_its_interval_and_drawn_as_its_value():
    tied = jc.fit(X, np.maximum(Z, 0), "gaussian")
    (rho,) = tied.best.params
    share = np.mean(Z <= 0)
    mean = integrate.quad_vec(lambda v: probit(rho, stats.norm.ppf(v)), 0, share)[0] / share
    np.testing.assert_allclose(tied.predict_proba([0])[0], mean, atol=1e-7)
    assert np.mean(tied.simulate(20_000)[1] == 0) == pytest.approx(share, abs=0.012)


def test_the_extreme_quantiles_of_a_law_are_infinite_or_come_with_a_warning():
    fitted = jc.fit(X, Z, "gaussian", margin="normal")
    np.testing.assert_array_equal(fitted.quantile([0, 1]), [[-np.inf, np.inf]] * 3)
    with pytest.warns(UserWarning, match="not accurate"):
        fitted.quantile(1e-100)
    # A difference of CDFs would cancel in so small a mass.
    (rho,) = fitted.best.params
    end = stats.norm.ppf(fitted.margin.cdf(fitted.quantile(1e-8)[2]))
    mass = integrate.quad(lambda z: stats.norm.pdf(z) * probit(rho, z)[2], -9, end, epsabs=1e-16)[0]
    assert mass / np.mean(X == 2) == pytest.approx(1e-8, rel=1e-5)


def test_held_out_scores_do_not_depend_on_the_order_of_tied_rows_with_weights():
    weights = np.random.default_rng(0).lognormal(size=len(X))
    forward, backward = (
        jc.fit(X[::step], Z.round(1)[::step], "gaussian", sampling_weights=weights[::step])
        for step in (1, -1)
    )
    pd.testing.assert_frame_equal(forward.held_out(), backward.held_out())


@pytest.mark.parametrize("margin", ["ranks", "normal", stats.norm.cdf])
def test_quantiles_within_the_levels(margin):
    fitted = jc.fit(X, Z, "gaussian", margin=margin)
    (rho,) = fitted.best.params
    q = np.array([0.9, 0.1, 0.5])
    found = fitted.quantile(q)
    if margin == "ranks":
        v = np.interp(found, np.sort(Z), np.arange(1, 1001) / 1001)
    else:
        v = (fitted.margin.cdf if fitted.margin else margin)(found)
    for level, ends in enumerate(stats.norm.ppf(v)):
        masses = [
            integrate.quad(lambda z, j=level: stats.norm.pdf(z) * probit(rho, z)[j], -9, end)[0]
            for end in ends
        ]
        np.testing.assert_allclose(masses / np.mean(level == X), q, atol=1e-7)
    np.testing.assert_allclose(
        fitted.predict_proba(found[0]), probit(rho, stats.norm.ppf(v[0])), atol=1e-9
    )


def test_simulated_rows_are_like_the_data(result):
    x, y = result.simulate(20_000, seed=3)
    assert list(x.categories) == LEVELS and x.ordered
    np.testing.assert_allclose(np.bincount(x.codes) / 20_000, np.bincount(X) / 1000, atol=0.012)
    assert stats.ks_2samp(y, Y).statistic < 0.012
    assert jc.polyserial(x, y).rho == pytest.approx(result.best.params[0], abs=0.015)
    np.testing.assert_array_equal(result.simulate(20_000, seed=3)[1], y)


def test_dates_and_an_ordinal_y_keep_their_own_values():
    days = np.datetime64("2020-01-01") + stats.rankdata(Z).astype("timedelta64[D]")
    dated = jc.fit(X, days, "gaussian")
    np.testing.assert_array_equal(
        dated.predict_proba(days[:5].astype("datetime64[ns]")), dated.predict_proba(days[:5])
    )
    assert dated.quantile(0.5).dtype == dated.simulate(2)[1].dtype == days.dtype
    for wrong in ([3], pd.to_timedelta([5], "D")):
        with pytest.raises(ValueError, match="fitted as dates"):
            dated.predict_proba(wrong)
    fine = jc.fit(X, days.astype("datetime64[ns]"), "gaussian")
    far = np.array(["9999-12-31", "1000-01-01"], "datetime64[D]")
    np.testing.assert_allclose(fine.predict_proba(far), dated.predict_proba(far))

    words = np.array(list("abcd"))[np.digitize(Z, [-1, 0, 1])]
    both = jc.fit(
        X, words, "gaussian", kinds=("ordinal",) * 2, y_levels=list("abcd"), y_merge={"d": "c"}
    )
    assert both.quantile([0.01, 0.99]).tolist() == [["a", "c"]] * 3
    np.testing.assert_allclose(both.predict_proba(words).mean(axis=0), np.bincount(X) / 1000)
    with pytest.raises(ValueError, match="'e'"):
        both.predict_proba(["e"])


def test_a_saved_result_loads_with_its_margins(result):
    weighted = jc.fit(X, np.maximum(Z, 0), "gaussian", sampling_weights=1 + X)
    for saved in (result, weighted, jc.fit(X, Z, "gaussian", margin="normal")):
        loaded = jc.FitResult.from_json(saved.to_json())
        pd.testing.assert_frame_equal(loaded.to_frame(), saved.to_frame())
        assert repr(loaded) == repr(saved) and loaded.to_json() == saved.to_json()
        np.testing.assert_array_equal(loaded.predict_proba([0, 1.5]), saved.predict_proba([0, 1.5]))
        np.testing.assert_array_equal(loaded.quantile([0.2, 0.8]), saved.quantile([0.2, 0.8]))
    with pytest.raises(ValueError, match="not its rows"):
        loaded.adequacy()
    with pytest.raises(ValueError, match="newer jaxcop"):
        jc.FitResult.from_json(json.dumps(json.loads(result.to_json()) | {"format_version": 3}))
    with pytest.raises(ValueError, match="not the JSON of a fit"):
        jc.FitResult.from_json(result.best.to_json())


def test_the_verdict_has_a_size():
    # The Gaussian family's minima, from SciPy, are 0.00216 and 0.0801.
    slight = jc.fit(*MODELS["E1"].sample(0, 50_000), "gaussian").adequacy(replicates=19)
    assert not slight.adequate and slight.kl_verdict == "good" and "so it is good" in repr(slight)
    assert 0.001 < slight.kl_interval[0] < 0.00216 < slight.kl_interval[1] < 0.0035
    large = jc.fit(*MODELS["E4"].sample(0, 3000), "gaussian").adequacy(replicates=19)
    assert 0.05 < large.kl_interval[0] < 0.0801 < large.kl_interval[1] < 0.11


def test_a_misfit_that_jumps_between_levels_is_measured():
    # Whether the level is odd depends on y. The true law gains 0.020 a row on the Gaussian fit.
    rng = np.random.default_rng(0)
    y, noise = rng.normal(size=(2, 3000))
    odd = rng.random(3000) < 1 / (1 + np.exp(-y))
    x = 2 * np.digitize(0.6 * y + 0.8 * noise, stats.norm.ppf(np.arange(1, 6) / 6)) + odd
    lower, upper = jc.fit(x, y, "gaussian").adequacy(replicates=19).kl_interval
    assert 0.008 < lower < 0.020 < upper


def test_held_out_scores_and_the_advice_that_rests_on_them(result, tmp_path):
    scores = result.held_out().set_index("candidate")["log_score"]
    assert scores["independence"] == pytest.approx(-stats.entropy(np.bincount(X)), abs=1e-3)
    in_sample = result.to_frame()["loglik"][0] / 1000
    assert in_sample - 0.01 < scores["gaussian"] < in_sample
    page = result.report(tmp_path / "good", replicates=19).read_text()
    assert "Keep the family" in page and "rho = 0." in page and "by its normal scores" in page

    x, y = MODELS["E4"].sample(0, 1000)
    page = jc.fit(x, y, "gaussian").report(tmp_path / "poor", replicates=19).read_text()
    assert "Use the spline copula" in page and "clearly better" in page and "so it is poor" in page
    lone = np.where(Z.min() == Z, 3, X)
    with pytest.warns(UserWarning, match="few rows"):
        page = jc.fit(lone, Z, "gaussian").report(tmp_path / "lone", replicates=19).read_text()
    assert "Deal with the sparse levels" in page


def test_the_result_checks_itself_as_the_functions_would(result):
    verdict = jc.adequacy(WORDS, Y, result.best, 19, levels=LEVELS)
    assert (result.adequacy(replicates=19).p_value, verdict.refitted) == (verdict.p_value, True)
    pd.testing.assert_frame_equal(result.qq().to_frame(), verdict.qq.to_frame().iloc[:, :4])
    with pytest.raises(ValueError, match="judged against"):
        result.adequacy("spline")


def test_qq_plots_ring_what_leaves_the_band_and_keep_the_judged_fit_on_top():
    fitted = jc.fit(*MODELS["E4"].sample(0, 1000), "gaussian,spline")
    judged = fitted.adequacy(replicates=19).qq
    rows = judged.to_frame().query("level == 1")
    outside = rows[(rows["observed"] < rows["lower"]) | (rows["observed"] > rows["upper"])]
    drawn = {own.get_label(): own for own in jc.plot_qq(fitted.qq(), judged)[1].collections}
    np.testing.assert_array_equal(
        drawn["outside it"].get_offsets(), outside[["fitted", "observed"]]
    )
    assert len(outside) > 10 and drawn["gaussian"].zorder > drawn["spline"].zorder

    other = jc.adequacy(*MODELS["E4"].sample(0, 1000), jc.Copula("gumbel", 2), replicates=19).qq
    legend = {text.get_text() for text in jc.plot_qq(judged, other)[0].get_legend().texts}
    assert {"95% band of gaussian", "95% band of gumbel"} <= legend

    points = fitted.plot_qq("gaussian", scale="normal")[1].collections[0].get_offsets()
    ranks = np.searchsorted(np.sort(judged.to_frame()["observed"]), rows["observed"]) + 1
    np.testing.assert_allclose(points[:, 1], stats.norm.ppf(ranks / 1001), atol=1e-9)
    plt.close("all")


@pytest.mark.parametrize("floor", [0, 0.5])
def test_true_data_fill_the_contours_of_their_copula(floor):
    joe = jc.Copula("joe", 4)
    u, v = joe.sample(0, 3000).T
    ax = jc.plot_normal_scores(np.digitize(u, [0.3, 0.6]), np.maximum(v, floor), joe)
    u, v = stats.norm.cdf(ax.collections[0].get_offsets()).T
    plt.close(ax.figure)
    # Rosenblatt's transform is uniform under the copula, also in the tail where Joe's is narrow.
    for rows in (v > 0.9, v < 0.5):
        assert stats.kstest(joe.hfunc2(u, v)[rows], "uniform").pvalue > 0.01


def test_sparse_levels_get_a_merge_that_can_be_pasted():
    cylinders = np.repeat([3, 4, 5, 6, 8], [4, 204, 3, 84, 103])
    weight = cylinders + Z[:398]
    with pytest.warns(UserWarning, match=r"4 at 3, 3 at 5.*merge=\{3: 4, 5: 6\}"):
        jc.fit(cylinders, weight, "gaussian")
    with command_line(), pytest.warns(UserWarning) as caught:
        jc.fit(cylinders, weight, "gaussian", merge={5: 4})
    assert shlex.split(str(caught[0].message))[-2:] == ["--merge", "5=4,3=4"]
    with pytest.warns(UserWarning) as caught:
        jc.fit(np.where(cylinders == 3, 99, cylinders), weight, "gaussian")
    assert not any("merge" in str(warning.message) for warning in caught)
    assert not jc.fit(cylinders, weight, "gaussian", merge={3: 4, 5: 6}).notes


def test_a_parameter_is_named_and_never_shown_as_a_bound_that_it_is_not_on():
    assert named_params("bb10", [12.2413, 0.99996]) == "theta = 12.24, pi = 0.99996"
    assert named_params("bb10", [2, 1]) == "theta = 2, pi = 1"
    assert named_params("gumbel", [1.00002]) == "delta = 1.00002"
    assert "0.999999999999]" in repr(jc.Copula("bb10", [2, 1 - 1e-12]))


def test_vuong_warns_of_nested_candidates():
    fitted = jc.fit(X, Z, "gaussian,bb1,gumbel")
    with pytest.warns(UserWarning, match="nested"):
        fitted.vuong("gumbel_0", "bb1_0")
    with pytest.warns() as caught:
        fitted.vuong("gumbel_180", "bb1_0")
        fitted.vuong("gaussian", "bb1")
        fitted.vuong("bb1_180", "gumbel_180")
    assert len(caught) == 1


def test_the_table_of_special_cases_is_true():
    limits = {
        ("student", "gaussian"): ([0.5, 1e6], [0.5]),
        ("skew_normal", "gaussian"): ([0.5, 0, 0], [0.5]),
        ("bb1", "clayton"): ([2, 1], [2]),
        ("bb1", "gumbel"): ([1e-8, 2], [2]),
        ("bb6", "gumbel"): ([1, 2], [2]),
        ("bb6", "joe"): ([2, 1], [2]),
        ("bb7", "clayton"): ([1, 2], [2]),
        ("bb7", "joe"): ([2, 1e-8], [2]),
        ("bb8", "frank"): ([1e6, 3e-6], [3]),
        ("bb8", "joe"): ([2, 1], [2]),
        ("bb10", "clayton"): ([2, 1], [2]),
        ("tawn", "gumbel"): ([1, 1, 2], [2]),
    }
    assert set(limits) == {(outer.name, inner) for outer in BUILT_IN for inner in outer.contains}
    for (outer, inner), (wide, narrow) in limits.items():
        expected = jc.Copula(inner, narrow).hfunc2(0.3, 0.6)
        assert jc.Copula(outer, wide).hfunc2(0.3, 0.6) == pytest.approx(expected, abs=1e-5)


def test_every_sample_takes_an_integer_seed(result):
    for source in (result.best, result.copula("spline"), MODELS["E4"], jc.EmpiricalBeta(Z, -Z)):
        np.testing.assert_array_equal(
            source.sample(5, 1000), source.sample(jax.random.key(5), 1000)
        )
    with pytest.raises(ValueError, match="a seed must be"):
        result.best.sample(0.5, 3)


def test_a_rounding_error_does_not_move_a_prediction_off_its_tie():
    tenths = np.round(Z / 3, 1)
    fitted = jc.fit(X, tenths, "gaussian")
    at_tie, rounded, above = fitted.predict_proba([0.3, 0.1 + 0.2, 0.3001])
    assert np.array_equal(rounded, at_tie)
    assert np.abs(above - at_tie).max() > 0.01


def test_a_fitted_value_is_not_predicted_as_its_neighbour():
    split = np.where(Z < 0, np.where(np.arange(len(Z)) % 2, 0.3, 0.1 + 0.2), 1 + Z)
    with pytest.warns(UserWarning, match="differ only by rounding"):
        fitted = jc.fit(X, split, "gaussian")
    own_level = np.searchsorted(fitted.levels, X)
    predicted = fitted.predict_proba(split)[np.arange(len(Z)), own_level]
    assert np.log(predicted).sum() == pytest.approx(fitted.to_frame()["loglik"][0], abs=1e-5)
