"""Heavy ties, two ordinals, two continuous variables, and given pseudo-observations."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxcop as jc
from experiments import peer
from experiments.dense_likelihood import log_terms
from experiments.likelihood_check import shortfalls
from experiments.seeded import KINDS, seeded_pair

ORDINALS = "ordinal", "ordinal"
CONTINUOUS = "continuous", "continuous"
U, V = np.asarray(jc.Copula("gumbel", 2).sample(jax.random.key(0), 600)).T
X = np.digitize(U, [0.3, 0.7])
# Piled up at both ends, and lightly tied between.
PILED = np.clip(V, 0.5, 0.95).round(3)


def cells_of(table):
    """A table of counts as x, y and weights."""
    return *np.indices(np.shape(table)).reshape(2, -1), np.ravel(table)


def gaussian_loglik(rho, data):
    """By SciPy alone, for rows of (u+, v+, u-, v-). It is relative to independence."""
    spread = np.sqrt(1 - rho**2)

    def mean_density(low, high, z):
        if low == high:
            return stats.norm.pdf(low, rho * z, spread) / stats.norm.pdf(low)
        ends = (np.array([low, high]) - rho * z) / spread
        tail = -special.ndtr(-ends) if ends[0] > 0 else special.ndtr(ends)
        return (tail[1] - tail[0]) / (special.ndtr(high) - special.ndtr(low))

    def term(high, stop, low, start):
        if low == high:
            return mean_density(start, stop, low)
        if start == stop:
            return mean_density(low, high, start)
        mass, _ = integrate.quad(
            lambda z: np.exp(-z * z / 2) * mean_density(low, high, z), start, stop, epsabs=0
        )
        return mass / np.sqrt(2 * np.pi) / (special.ndtr(stop) - special.ndtr(start))

    cells, counts = np.unique(data, axis=0, return_counts=True)
    return counts @ np.log([term(*cell) for cell in np.clip(special.ndtri(cells), -9, 9)])


def assert_is_scipys_maximum(result, data, offset):
    row = result.to_frame().iloc[0]
    (rho,) = row["params"]
    best = optimize.minimize_scalar(
        lambda rho: -gaussian_loglik(rho, data),
        bounds=(rho - 1e-3, rho + 1e-3),
        options={"xatol": 1e-6},
    )
    assert rho == pytest.approx(best.x, abs=2e-5)
    assert row["loglik"] == pytest.approx(offset - best.fun, abs=1e-6)


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (X, PILED, {}),
        (X, PILED, {"ties": "interval"}),
        (X, PILED, {"ties": "midrank"}),
        (PILED, X, {"kinds": ("continuous", "ordinal")}),
        (U, V, {"kinds": CONTINUOUS}),
        (np.minimum(U, 0.8), -PILED, {"kinds": CONTINUOUS}),
    ],
    ids=["auto", "interval", "midrank", "reversed", "continuous", "both piled up"],
)
def test_the_gaussian_fit_is_scipys(x, y, options):
    x, y = x[:200], y[:200]
    data, offset = peer.pseudo_observations(x, y, **{"ties": "auto"} | options)
    result = jc.fit(x, y, "gaussian", **options)
    assert_is_scipys_maximum(result, data, offset)
    continuous = np.equal(options.get("kinds", ["ordinal", "continuous"]), "continuous")
    assert result.interval_rows == (data[:, :2] > data[:, 2:])[:, continuous].any(axis=1).sum()


def test_a_value_is_an_interval_from_ten_rows_and_one_percent():
    def interval_rows(n, tied):
        y = np.maximum(np.arange(n), tied - 1)
        return jc.polyserial(np.arange(n) % 3, y).interval_rows

    assert [interval_rows(100, 9), interval_rows(100, 10)] == [0, 10]
    assert [interval_rows(1300, 12), interval_rows(1300, 13)] == [0, 13]
    assert "of the 600 rows hold a tied value" in repr(jc.fit(X, PILED, "gaussian"))


def test_a_table_of_counts():
    x, y, counts = cells_of([[30, 12, 3], [14, 40, 15], [2, 11, 33], [0, 4, 16]])
    result = jc.fit(x, y, ["gaussian", "gumbel_0"], counts, kinds=ORDINALS)
    frame = result.to_frame()
    np.testing.assert_allclose(frame["params"].tolist(), [[0.741582], [2.165103]], atol=2e-6)
    np.testing.assert_allclose(frame["loglik"], [-189.394896, -190.441967], atol=1e-6, rtol=0)
    assert "n = 180 (the total weight of 11 rows)" in repr(result)
    words = np.array(["low", "mid", "high"])[y.repeat(counts)]
    rows = jc.polychoric(x.repeat(counts), words, y_levels=["low", "mid", "high"])
    assert (rows.rho, rows.se) == pytest.approx((frame["params"][0][0], frame["se"][0][0]))


@pytest.mark.parametrize(
    "table",
    [
        [[20, 9], [7, 30]],
        [[0, 3, 40], [2, 30, 5], [50, 4, 0], [9, 0, 0]],
        [[900, 20, 1], [20, 900, 20], [0, 20, 900]],
    ],
)
def test_polychoric_with_and_without_empty_cells(table):
    x, y, counts = cells_of(table)
    data, offset = peer.pseudo_observations(x.repeat(counts), y.repeat(counts), ORDINALS)
    assert_is_scipys_maximum(jc.fit(x, y, "gaussian", counts, kinds=ORDINALS), data, offset)


def test_the_tetrachoric_error_at_the_medians_has_a_closed_form():
    found = jc.polychoric(*cells_of([[350, 150], [150, 350]]))
    # rho = -cos(pi p), where p is the share of the rows on the diagonal.
    se = np.pi * np.sin(0.7 * np.pi) * np.sqrt(0.7 * 0.3 / 1000)
    assert (found.rho, found.se) == pytest.approx((-np.cos(0.7 * np.pi), se), rel=1e-4)


def test_a_table_that_says_too_little_is_warned_of():
    with pytest.warns(UserWarning, match="separation"):
        found = jc.polychoric(*cells_of([[10, 5], [0, 10]]))
    assert found.status == "at_bound" and found.rho > 0.999 and np.isnan(found.se)
    x, y, counts = cells_of([[20, 9], [7, 30]])
    with pytest.warns(UserWarning, match="cannot tell families apart"):
        result = jc.fit(x, y, ["gaussian", "bb1_0"], counts, kinds=ORDINALS)
    assert np.isnan(result.to_frame()["se"][1]).all()
    with pytest.raises(ValueError, match="nothing to test"):
        result.vuong("gaussian", "bb1")


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_never_below_the_peer(kind):
    pairs = [seeded_pair(seed, 200, kind) for seed in range(3)]
    table = shortfalls(pairs, kind, ["gaussian", "clayton", "gumbel", "bb1"])
    assert table["status"].isin(["converged", "at_bound"]).all()
    assert table[["nested", "peer", "error"]].max().max() < 1e-5


def test_an_optimum_that_only_a_rough_rule_shows_does_not_hide_the_true_one():
    table = shortfalls([seeded_pair(54, kind="zeros")], "zeros", ["gumbel", "tawn"])
    assert table[["nested", "peer"]].max().max() < 1e-5


def test_exchanging_the_columns_transposes_an_asymmetric_copula():
    u, v = np.asarray(jc.Copula("tawn", [0.4, 0.9, 4]).sample(jax.random.key(1), 600)).T
    x = np.digitize(u, [0.3, 0.6, 0.9])
    forward = jc.fit(x, v, "tawn_0").to_frame().iloc[0]
    backward = jc.fit(v, x, "tawn_0", kinds=("continuous", "ordinal")).to_frame().iloc[0]
    for name in ("params", "se"):
        np.testing.assert_allclose(np.take(backward[name], [1, 0, 2]), forward[name], rtol=2e-3)
    _, offset = peer.pseudo_observations(x, v)
    assert backward["loglik"] == pytest.approx(forward["loglik"] - offset, abs=1e-6)


def jackknife_error(x, y, **options):
    """The infinitesimal jackknife, in which each row in turn counts a little more."""
    weights = 100 + np.vstack([np.eye(len(x)), -np.eye(len(x))])
    xs, ys = (np.tile(column, (len(weights), 1)) for column in (x, y))
    fits = jc.fit_many(xs, ys, "gumbel_0", sampling_weights=weights, **options).to_frame()
    up, down = np.concatenate(fits["params"]).reshape(2, -1)
    return np.linalg.norm(50 * (up - down))


@pytest.mark.parametrize(
    ("x", "y", "kinds"),
    [
        (X, PILED, ("ordinal", "continuous")),
        (X, np.digitize(V, [0.2, 0.5, 0.9]), ORDINALS),
        (U, V, CONTINUOUS),
        (np.maximum(U, 0.3), PILED, CONTINUOUS),
    ],
    ids=["piled up", "ordinals", "continuous", "both piled up"],
)
def test_standard_errors_are_those_of_the_jackknife(x, y, kinds):
    x, y = x[:60], y[:60]
    (se,) = jc.fit(x, y, "gumbel_0", kinds=kinds).to_frame()["se"][0]
    assert se == pytest.approx(jackknife_error(x, y, kinds=kinds), rel=0.02)


def test_vuong_takes_the_intervals():
    result = jc.fit(X, PILED, ["gumbel_0", "gaussian"])
    data, _ = peer.pseudo_observations(X, PILED, ties="auto")
    ratio = log_terms(result.copula("gumbel"), data) - log_terms(result.copula("gaussian"), data)
    expected = ratio.sum() / (ratio.std() * np.sqrt(len(X)))
    assert result.vuong("gumbel", "gaussian").statistic == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["zeros", "ordinals", "continuous"])
def test_a_batch_equals_single_fits_and_survives_bad_pairs(kind):
    pairs = [seeded_pair(seed, 150, kind) for seed in range(6)]
    xs, ys = (np.array(columns, float) for columns in zip(*pairs, strict=True))
    xs[1] = 3
    ys[2, 5] = np.inf
    ys[3, :9] = np.nan
    many = jc.fit_many(xs, ys, "gumbel", **KINDS[kind])
    listed = jc.fit_many(xs.tolist(), ys.tolist(), "gumbel", **KINDS[kind])
    pd.testing.assert_frame_equal(many.to_frame(), listed.to_frame())
    constant = "constant_x" if kind == "continuous" else "one_category"
    assert list(many.winners()["status"][[1, 2]]) == [constant, "infinite_values"]
    for i in (0, 3, 4, 5):
        single = jc.fit(xs[i], ys[i], "gumbel", **KINDS[kind])
        best = single.to_frame().iloc[0]
        assert many.winners()["loglik"][i] == pytest.approx(best["loglik"], abs=1e-6)
        assert many.winners()["se"][i] == pytest.approx(best["se"], rel=1e-4)
        assert many.interval_rows[i] == single.interval_rows


def test_rectangles_that_fill_several_pages():
    u, v = np.asarray(jc.Copula("gumbel", 1.5).sample(jax.random.key(2), 60_000)).T
    x, y = np.floor(150 * u), np.floor(150 * v)
    row = jc.fit(x, y, "gumbel_0", kinds=ORDINALS).to_frame().iloc[0]
    data, _ = peer.pseudo_observations(x, y, ORDINALS)
    high, stop, low, start = data.T
    (delta,) = row["params"]

    def cdf(*point):
        with np.errstate(divide="ignore"):
            return np.exp(-np.linalg.norm(np.log(point), delta, axis=0))

    mass = cdf(high, stop) - cdf(high, start) - cdf(low, stop) + cdf(low, start)
    assert row["loglik"] == pytest.approx(np.log(mass / (stop - start)).sum(), abs=1e-6)
    assert abs(row["params"][0] - 1.5) < 3 * row["se"][0] < 0.02


@pytest.mark.parametrize("kind", ["zeros", "ordinals"])
def test_under_strong_dependence_the_rules_are_refined_until_they_are_exact(kind):
    u, v = np.array(jc.Copula("gumbel", 25, 90).sample(jax.random.key(3), 1500)).T
    v[0] = 0.5
    x = np.digitize(u, [0.2, 0.45, 0.8])
    y = np.maximum(v, 0.6) if kind == "zeros" else np.digitize(v, [0.3, 0.54, 0.9])
    data, offset = peer.pseudo_observations(x, y, **KINDS[kind])
    for row in (
        jc.fit(x, y, ["gaussian", "gumbel_90", "bb7_90"], **KINDS[kind]).to_frame().itertuples()
    ):
        exact = log_terms(jc.Copula(row.family, row.params, row.rotation), data)
        assert row.loglik == pytest.approx(exact.sum() + offset, abs=1e-6)


def test_a_fitted_margin_cannot_take_ties_as_intervals():
    with pytest.warns(UserWarning, match="heavy ties"):
        assert jc.fit(X, PILED, "gaussian", margin="normal").interval_rows == 0


def test_uniforms_with_their_own_lower_ends():
    rng = np.random.default_rng(0)
    u, v = U[:80], V[:80]
    # Each variable is a point in a third of the rows, and reaches down to 0 in another.
    u_lower, v_lower = (end * rng.choice([0, 0.8, 1], len(end)) for end in (u, v))
    result = jc.fit_uniforms(u, v, u_lower, v_lower, "gaussian")
    offset = np.log((u - u_lower)[u > u_lower]).sum()
    assert_is_scipys_maximum(result, np.c_[u, v, u_lower, v_lower], offset)


def test_uniforms_that_perfect_dependence_fits_best_end_on_the_bound():
    cells = [0.5, 1], [0.25, 1], [0, 0.5], [0, 0.25]
    flat = jc.fit_uniforms(*cells, "clayton_0,gumbel_0", weights=[25, 50]).to_frame()
    assert list(flat["status"]) == ["at_bound"] * 2 and np.isnan(flat["se"].tolist()).all()
    # These cells touch the diagonal too, but two of them only at a corner.
    u, v, counts = cells_of([[30, 10], [10, 30]])
    inner = jc.fit_uniforms((u + 1) / 2, (v + 1) / 2, u / 2, v / 2, "gaussian", counts)
    assert inner.best.params[0] == pytest.approx(np.sqrt(0.5)) and inner.interval_rows == 80


def test_a_batch_with_no_good_pair_has_a_status_for_each():
    many = jc.fit_many([[1] * 9, range(9)], [range(9), [np.nan] * 9], "gaussian")
    assert list(many.winners()["status"]) == ["one_category", "too_few_rows"]


def test_a_sample_that_says_little_has_a_note_on_its_errors():
    assert "all but 45 of the rows" in repr(jc.fit(X, np.maximum(V, np.sort(V)[-46]), "gaussian"))
    uneven = np.r_[1e9, np.ones(599)]
    assert "worth only about 1 rows" in repr(jc.fit(X, V, "gaussian", sampling_weights=uneven))
    assert "too small" not in repr(jc.fit(X, PILED, "gaussian", sampling_weights=1 + V))


def test_uniforms_are_taken_as_known():
    row = jc.fit_uniforms(U, V, families="gumbel_0").to_frame().iloc[0]
    step = 1e-4
    low, middle, high = (
        jc.Copula("gumbel", row["params"][0] + shift).logpdf(U, V) for shift in (-step, 0, step)
    )
    curvature = (2 * middle - low - high).sum() / step**2
    assert row["loglik"] == pytest.approx(middle.sum(), abs=1e-8)
    assert row["se"][0] == pytest.approx(np.linalg.norm(high - low) / (2 * step) / curvature, 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.fit(X, V, ties="average"), "ties must be"),
        (lambda: jc.fit(X, V, kinds="ordinal"), "kinds must"),
        (lambda: jc.fit(X, V, kinds=ORDINALS), "y has 600 levels"),
        (lambda: jc.fit(X, V, y_levels=[1, 2]), "y is continuous"),
        (lambda: jc.fit(U, V, kinds=CONTINUOUS, merge={1: 2}), "x is continuous"),
        (lambda: jc.fit(X, X, kinds=ORDINALS, margin="normal"), "y is ordinal"),
        (lambda: jc.fit(X, V, ties="interval", margin="normal"), "needs margin='ranks'"),
        (lambda: jc.polychoric(X[:4], list("abcb")), r"y_levels=\["),
        (lambda: jc.polychoric(X, 0 * X), "y is constant"),
        (lambda: jc.fit_uniforms(2 * U, V), "u must lie between 0 and 1"),
        (lambda: jc.fit_uniforms(U, V, v_lower=V + 0.01), "v_lower must lie between 0 and v"),
        (lambda: jc.fit_uniforms(U, V / V.max()), "strictly between"),
        (lambda: jc.fit_uniforms(U, V, U[1:]), "unequal lengths"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
