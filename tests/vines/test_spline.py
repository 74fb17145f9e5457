"""The spline of an edge, against SciPy's integrals and simulation."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcop as jc

FAMILIES = "gaussian,spline"
EFFECTS = {"east": 1.5, "north": -1.0, "south": 0.0, "west": 0.4}


def hump(n, seed):
    """y rises with x and falls again, and has a level of its own in each region."""
    rng = np.random.default_rng(seed)
    x, region = rng.uniform(-2, 2, n), rng.choice(list(EFFECTS), n)
    mean = pd.Series(region).map(EFFECTS) - x**2
    return pd.DataFrame({"x": x, "region": region, "y": mean + rng.normal(size=n)}), mean


@pytest.fixture(scope="module")
def vine():
    return jc.fit_vine(hump(1500, 0)[0], "y", FAMILIES)


@pytest.fixture(scope="module", params=["x", "region"])
def spline(request):
    table = hump(600, 1)[0][[request.param, "y"]]
    copula = jc.fit_vine(table, families="spline").copula(request.param, "y")
    assert copula.family == "spline"
    return copula


def test_it_is_a_copula_whose_functions_agree(spline):
    grid = (np.arange(40_000) + 0.5) / 40_000
    for at in (1e-9, 0.3, 0.97):
        assert spline.pdf(grid, at).mean() == pytest.approx(1, abs=2e-4)
        assert spline.pdf(at, grid).mean() == pytest.approx(1, abs=2e-4)
        assert spline.hfunc2(0.4, at) == pytest.approx(
            spline.pdf(0.4 * grid, at).mean() * 0.4, abs=1e-4
        )
        assert spline.hfunc1(at, 0.4) == pytest.approx(
            spline.pdf(at, 0.4 * grid).mean() * 0.4, abs=1e-4
        )
        assert spline.hfunc2(spline.hinv2(0.2, at), at) == pytest.approx(0.2, abs=1e-10)
        assert spline.hfunc1(at, spline.hinv1(at, 0.2)) == pytest.approx(0.2, abs=1e-10)
    mass = integrate.quad(lambda v: spline.hfunc2(0.7, v) - spline.hfunc2(0.2, v), 0.5, 0.6)[0]
    rectangle = spline.log_prob(jc.Place(0.2, 0.7), jc.Place(0.5, 0.6))
    assert np.exp(rectangle) == pytest.approx(mass / 0.1, rel=1e-5)
    np.testing.assert_allclose(
        spline.cdf([0.3, 1, 0, 0.3], [1, 0.6, 0.5, 0]), [0.3, 0.6, 0, 0], atol=1e-9
    )


def test_its_measures_are_those_of_its_draws(spline):
    u, v = spline.sample(0, 4000).T
    assert spline.tau() == pytest.approx(stats.kendalltau(u, v).statistic, abs=0.03)
    assert spline.spearman() == pytest.approx(stats.spearmanr(u, v).statistic, abs=0.04)


def test_it_keeps_far_tails_and_can_be_traced(spline):
    far = jc.Place.from_scores(12.0)
    expected = far.log_above + spline.logpdf(1.0, 0.5)
    assert spline.condition(far, 0.5).log_above == pytest.approx(expected, abs=1e-9)
    u = np.array([0.1, 0.6], np.float32)
    np.testing.assert_allclose(jax.jit(spline.hfunc2)(u, u), spline.hfunc2(u, u), atol=1e-4)


def test_a_vine_follows_a_hump_and_a_nominal_column(vine):
    new, mean = hump(500, 2)
    assert vine.order == ["region", "x"]
    assert np.sqrt(np.mean((vine.mean(new) - mean) ** 2)) < 0.25
    assert 0.75 < new["y"].between(*vine.quantile(new, [0.1, 0.9]).T).mean() < 0.85
    sample = vine.simulate(3000)
    assert not sample["region"].cat.ordered
    effects = (sample["y"] + sample["x"] ** 2).groupby(sample["region"], observed=True).mean()
    assert effects.to_dict() == pytest.approx(EFFECTS, abs=0.25)


def test_two_discrete_columns_get_the_shares_of_their_table():
    shares = np.array([[8, 1, 1, 5], [1, 9, 2, 1], [2, 1, 7, 6]]) / 44
    first, second = np.indices(shares.shape).reshape(2, -1)
    table = {"a": first, "b": second, "rows": np.round(4400 * shares.ravel())}
    for nominal in ([], ["a", "b"]):
        fitted = jc.fit_vine(table, "b", FAMILIES, weights="rows", nominal=nominal)
        found = pd.DataFrame(fitted.predict_proba({"a": [0, 1, 2]}), columns=fitted.levels["b"])
        np.testing.assert_allclose(
            found[[0, 1, 2, 3]], shares / shares.sum(1, keepdims=True), atol=0.02
        )


def test_it_is_stored_checked_and_reported(vine, tmp_path):
    loaded = jc.Vine.from_json(vine.to_json())
    rows = hump(50, 3)[0]
    pd.testing.assert_frame_equal(loaded.to_frame(), vine.to_frame())
    np.testing.assert_array_equal(loaded.quantile(rows, 0.9), vine.quantile(rows, 0.9))
    assert loaded.nominal == ["region"] and loaded.aic == vine.aic
    assert vine.logpdf(hump(1500, 0)[0]).sum() == pytest.approx(vine.loglik)
    assert "spline" in vine.report(tmp_path).read_text()
    with pytest.raises(ValueError, match="pyvinecopulib has no spline"):
        vine.to_vinecopulib_json()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda own: own["density"][1].__setitem__(15, 9.0), "uniform margins"),
        (lambda own: own["density"].pop(), "a row for each function"),
        (lambda own: own["v"]["ends"].reverse(), "between its start and the next"),
    ],
)
def test_a_damaged_spline_is_refused(vine, damage, message):
    fields = json.loads(vine.to_json())
    damage(fields["edges"][0]["spline"])
    with pytest.raises(ValueError, match=rf"edges\[0\].spline.*{message}"):
        jc.Vine.from_json(json.dumps(fields))
