import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxcop as jc
from experiments import auto_mpg_data, peer
from experiments.likelihood_check import shortfalls
from experiments.paper_models import MODELS
from experiments.seeded import seeded_pair
from jaxcop.engine.samples.strips import Strips
from jaxcop.pairs import chunks
from jaxcop.pairs.pair import check_pair

RARE = np.isin(np.arange(1, 501), [494, 497, 498, 499, 500]), np.arange(1, 501)
TIED = [1, 1, 1, 2, 2, 3, 2, 3], [1, 2, 2, 2, 3, 3, 4, 5]
GAPPED = [1, 1, 2, 1, 2, 4, 2, 4, 4, 4], list(range(1, 11))
X, Y = seeded_pair(4, 400)


def exact_loglik(copula, x, y):
    points, _ = peer.pseudo_observations(x, y)
    return copula.log_cell(points[:, 2], points[:, 0], points[:, 1])


def test_hard_gaussian_fits_alone_and_in_a_batch():
    expected = pytest.approx([0.991069, 0.905748, 0.947227], abs=1e-6)
    assert [jc.polyserial(*pair).rho for pair in (RARE, TIED, GAPPED)] == expected
    batch = jc.fit_many(*zip(RARE, TIED, GAPPED, strict=True), "gaussian").to_frame()
    assert [params[0] for params in batch["params"]] == expected
    assert batch["loglik"][0] == pytest.approx(-3.528400, abs=1e-6)
    assert jc.polyserial(TIED[0][::-1], TIED[1][::-1]) == jc.polyserial(*TIED)
    assert jc.polyserial(*GAPPED, levels=[1, 2, 3, 4, 5]) == jc.polyserial(*GAPPED)
    assert not jax.config.jax_enable_x64


def test_separation_warns_and_ends_on_the_bound():
    with pytest.warns(UserWarning, match="separation"):
        result = jc.polyserial([0] * 5 + [1] * 5, range(1, 11))
    assert result.status == "at_bound" and result.rho >= 0.999 and np.isnan(result.se)


def test_auto_mpg():
    cars = auto_mpg_data.load()
    first = jc.fit(-cars["cylinders"], -cars["weight"], "gaussian").to_frame().iloc[0]
    assert (first["params"][0], first["loglik"]) == pytest.approx((0.97226, -121.2198), abs=5e-5)
    result = jc.fit(cars["origin"], -cars["weight"], ["clayton_0", "bb1_0", "bb7_0"])
    assert result.best.family == "clayton" and result.best.params[0] == pytest.approx(
        3.0778, abs=2e-4
    )
    loglik = result.to_frame()["loglik"]
    assert (
        loglik[0] == pytest.approx(-269.2504, abs=5e-5)
        and (loglik - loglik[0]).between(-1e-7, 0.15).all()
    )
    assert result.levels == ["USA", "Europe", "Japan"] and "origin" in result._repr_html_()


def test_every_way_to_hold_the_same_data():
    x, y = np.array(TIED[0]), np.array(TIED[1], float)
    order = ["low", "mid", "high"]
    words = [order[i - 1] for i in x]
    expected = jc.polyserial(x, y).rho
    for column, options in [
        (jnp.asarray(x), {}),
        (pd.Series(x * 2.5 - 9), {}),
        (pd.Series(x, dtype="Int64"), {}),
        (pd.Categorical(words, order, ordered=True), {}),
        (pl.Series(words, dtype=pl.Enum(order)), {}),
        (words, {"levels": order}),
        ([f"{i * 5}. {word}" for i, word in zip(x, words, strict=True)], {}),
        ([0, *x[1:]], {"merge": {0: 1}}),
    ]:
        assert jc.polyserial(column, pl.Series(y), **options).rho == expected
    gappy = jc.polyserial([*words, np.nan, None, "low"], [*y, 1, 2, None], levels=order)
    assert (gappy.rho, gappy.n, gappy.dropped) == (expected, 8, 3)


def test_weights_equal_repeated_rows():
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    weighted, repeated = (
        jc.fit(X, Y, "bb1", weights),
        jc.fit(X.repeat(weights), Y.repeat(weights), "bb1"),
    )
    pd.testing.assert_frame_equal(weighted.to_frame(), repeated.to_frame())


def test_a_change_of_sign_is_a_rotation():
    both = (jc.fit(X, y, criterion="bic").to_frame() for y in (Y, -Y))
    up, down = (frame.sort_values(["family", "loglik"]) for frame in both)
    np.testing.assert_allclose(up[["loglik", "bic"]], down[["loglik", "bic"]], atol=1e-6)
    np.testing.assert_allclose(up["tau"], -down["tau"], atol=1e-4)
    assert len(up) == 21 and "independence" in set(up["family"])


def test_never_below_the_peer_or_a_contained_family():
    table = shortfalls([seeded_pair(seed, 200) for seed in range(6)])
    assert table["status"].isin(["converged", "at_bound"]).all()
    assert table[["nested", "peer"]].max().max() < 1e-5


def test_every_family_of_the_wrong_sign_reaches_independence():
    x = np.arange(2000) % 2
    names = [f"{name}_0" for name in ("clayton", "joe", "bb1", "bb6", "bb7", "bb8", "bb10")]
    loglik = jc.fit(x, np.arange(2000) % 7 - 3 * x, names).to_frame()["loglik"]
    np.testing.assert_allclose(loglik, 2000 * np.log(0.5), atol=1e-5, rtol=0)


def test_a_large_strongly_dependent_sample_ends_at_the_exact_optimum():
    u, y = jc.Copula("gumbel", 10).sample(jax.random.key(0), 60000).T
    x = np.digitize(u, [0.2, 0.5, 0.9])
    for row in jc.fit(x, y, ["gaussian", "bb1_0"]).to_frame().itertuples():
        steps = 1 + 1e-4 * np.vstack(
            [np.zeros(len(row.params)), np.eye(len(row.params)), -np.eye(len(row.params))]
        )
        around = [
            exact_loglik(jc.Copula(row.family, row.params * step), x, y).sum() for step in steps
        ]
        assert row.loglik == pytest.approx(around[0], abs=1e-6) and max(around) < row.loglik + 1e-6


def test_the_estimate_reaches_the_kl_minimiser():
    target = jc.project(MODELS["E2"], "gumbel_0").copula().params[0]
    row = jc.fit(*MODELS["E2"].sample(jax.random.key(3), 200_000), "gumbel_0").to_frame().iloc[0]
    assert abs(row["params"][0] - target) < 3 * row["se"][0] < 0.03


@pytest.mark.parametrize(
    "margin", ["ranks", jc.Normal, stats.norm.cdf], ids=["ranks", "law", "cdf"]
)
def test_standard_errors_match_the_spread_of_estimates(margin):
    u, v = np.moveaxis(
        jc.Copula("clayton", np.full((600, 1), 2.0)).sample(jax.random.key(1), 500), -1, 0
    )
    frame = jc.fit_many(
        np.digitize(u, [0.3, 0.8]), stats.norm.ppf(v), "clayton_0", margin=margin
    ).to_frame()
    estimates, errors = np.concatenate(frame["params"]), np.concatenate(frame["se"])
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.08)
    assert 0.925 < (np.abs(estimates - 2) < 1.96 * errors).mean() < 0.975


def test_a_fitted_margin_is_scipys():
    law = jc.fit(X, Y, "gaussian", margin="extreme_value").margin
    np.testing.assert_allclose([law.loc, law.scale], stats.gumbel_r.fit(Y), rtol=1e-5)


def test_vuong():
    result = jc.fit(X, Y, ["frank", "gaussian"])
    ratio = exact_loglik(result.copula("frank"), X, Y) - exact_loglik(
        result.copula("gaussian"), X, Y
    )
    z = ratio.sum() / (ratio.std() * len(X) ** 0.5)
    assert result.vuong("frank", "gaussian")[2:] == pytest.approx((z, 2 * stats.norm.sf(abs(z))))


def test_a_batch_equals_single_fits_survives_bad_pairs_and_compiles_once(caplog):
    pairs = [seeded_pair(seed) for seed in range(5)]
    xs, ys = zip(*pairs[:2], ([1] * 6, range(6)), *pairs[2:], strict=True)
    many = jc.fit_many(xs, ys, "bb7", ties="midrank")
    frame = many.to_frame()
    assert (
        list(frame.loc[frame["pair"] == 2, "status"]) == ["one_category"]
        and "constant" in many.errors[2]
    )
    with jax.log_compiles():
        for position in (0, 1, 3, 4, 5):
            single, rows = (
                jc.fit(xs[position], ys[position], "bb7", ties="midrank").to_frame(),
                frame[frame["pair"] == position],
            )
            np.testing.assert_allclose(rows["loglik"], single["loglik"], atol=1e-7)
            np.testing.assert_allclose(rows["se"].tolist(), single["se"].tolist(), rtol=1e-3)
        jc.fit_many(*zip(*map(seeded_pair, range(10, 19)), strict=True), "bb7", ties="midrank")
        assert "Compiling" not in caplog.text
        jax.jit(lambda t: t + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ([1] * 8, TIED[1], {}, "x is constant"),
        (TIED[0], [2] * 8, {}, "y is constant"),
        (TIED[0], [np.inf, *TIED[1][1:]], {}, "y is infinite at position 0"),
        (TIED[0], TIED[1][1:], {}, "unequal lengths"),
        ([0, 1], [1, 2], {}, "too few rows"),
        (*TIED, {"weights": [-1] + [1] * 7}, "weights must not be negative"),
        (*TIED, {"weights": [1e19] * 8}, "must not exceed"),
        (*TIED, {"weights": [0.5] * 8}, "whole numbers"),
        (["b", "a", "c", "a"] * 2, TIED[1], {}, r"rearrange it .*levels=\['b', 'a', 'c'\]"),
        (["2 cups", "1 pint", "3 cups", "1 pint"] * 2, TIED[1], {}, "no certain order"),
        (Y, X, {}, "swapped"),
        (*TIED, {"levels": [1, 2]}, "holds 3"),
        (*TIED, {"merge": {1: 3}}, "neighbouring"),
        (*TIED, {"margin": lambda y: y}, "strictly between 0 and 1"),
        (*TIED, {"criterion": "dic"}, "criterion"),
    ],
)
def test_bad_input_is_named(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(x, y, **options)


def test_a_rectangle_is_read_without_a_loop_and_as_each_pair_would_be(monkeypatch):
    rng = np.random.default_rng(0)
    xs = rng.integers(0, 4, (12, 300)) * rng.uniform(1, 9, (12, 1))
    ys = np.round(xs / xs.max(axis=1, keepdims=True) * 2 + rng.normal(size=xs.shape), 1)
    weights = rng.integers(0, 3, xs.shape).astype(float)
    xs[0, :20] = ys[1, 10:40] = weights[2, :5] = np.nan
    xs[3] = 1
    ys[4] = 2
    ys[5, 7] = np.inf
    weights[6, 0] = 0.5
    xs[7] = rng.normal(size=300)
    weights[8] = 0
    one_by_one = jc.fit_many(*(rows.tolist() for rows in (xs, ys)), "gumbel", weights.tolist())
    assert sorted(one_by_one.errors) == [3, 4, 5, 6, 7, 8]

    read = []
    monkeypatch.setattr(chunks, "check_pair", lambda *args: read.append(1) or check_pair(*args))
    for form in (np.asarray, list, lambda rows: pd.DataFrame(rows.T)):
        read.clear()
        many = jc.fit_many(form(xs), form(ys), "gumbel", form(weights))
        pd.testing.assert_frame_equal(many.to_frame(), one_by_one.to_frame())
        assert len(read) == 6


def test_a_rectangle_takes_levels_merge_and_margins():
    xs = np.stack([X, X.max() - X, np.minimum(X, 1)])
    ys = np.stack([Y, Y, np.exp(Y)])
    for options in (
        {"levels": list(range(X.max(), -1, -1))},
        {"merge": {2: 1}},
        {"margin": "normal"},
        {"margin": lambda y: stats.norm.cdf(y, 0, 4)},
    ):
        whole = jc.fit_many(xs, ys, "gaussian", **options)
        lists = jc.fit_many(xs.tolist(), ys.tolist(), "gaussian", **options)
        pd.testing.assert_frame_equal(whole.to_frame(), lists.to_frame())
        assert whole.errors == lists.errors
        single = jc.fit(X, Y, "gaussian", **options).to_frame()
        np.testing.assert_allclose(whole.to_frame()["se"][0], single["se"][0], rtol=1e-6)


def test_a_sharp_ridge_in_a_large_sample_is_summed_over_its_rows():
    u, y = jc.Copula("gumbel", 45).sample(jax.random.key(1), 140_000).T
    x = np.digitize(u, [0.3, 0.6])
    # The rows fill two pages, and no short rule resolves so sharp a copula.
    row = jc.fit(x, y, "gumbel_0").to_frame().iloc[0]
    exact = exact_loglik(jc.Copula("gumbel", row["params"]), x, y).sum()
    assert row["loglik"] == pytest.approx(exact, abs=1e-6)


def test_a_member_that_is_no_column_spoils_no_other():
    many = jc.fit_many([X, X, X], [Y, np.array(3.0), None], "gaussian")
    assert list(many.to_frame()["status"]) == ["converged", "bad_shape", "bad_shape"]


def test_a_normal_margin_is_fitted_despite_an_outlier():
    y = np.r_[1000, Y[1:]]
    law = jc.fit(X[:50], y[:50], "gaussian", margin="normal").margin
    np.testing.assert_allclose([law.loc, law.scale], stats.norm.fit(y[:50]))


def test_standard_errors_on_gauss_rules_are_near_those_on_the_rows(monkeypatch):
    pairs = [seeded_pair(seed, n) for seed in range(4) for n in (1000, 10_000)]
    # One row lies far from the rest of its category.
    x, y = pairs[-1]
    x[y.argmax()] = x[y.argmin()]

    def errors():
        frame = jc.fit_many(*zip(*pairs, strict=True), ["gaussian", "joe", "bb1"]).to_frame()
        return np.concatenate(frame.sort_values(["pair", "family", "rotation"])["se"].tolist())

    on_rules = errors()
    probes = Strips.probes
    monkeypatch.setattr(Strips, "probes", lambda tables, _, levels: probes(tables, True, levels))
    np.testing.assert_allclose(on_rules, errors(), rtol=0.02)
