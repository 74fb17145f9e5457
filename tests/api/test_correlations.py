"""The matrix of latent correlations, against SciPy, the fits of its pairs and a jackknife."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.pairs.matrices import nearest_definite
from tests.pairs.test_design import TABLE as SURVEY
from tests.pairs.test_design import jackknife

RNG = np.random.default_rng(0)
LATENT = RNG.normal(size=(600, 1)) + RNG.normal(size=(600, 5))
WHOLE = pd.DataFrame(
    {
        "pay": np.exp(LATENT[:, 0]),
        "mood": np.digitize(LATENT[:, 1], [-1, 0, 1.5]),
        "spent": LATENT[:, 2].clip(0),
        "ill": LATENT[:, 3] < -0.5,
        "height": LATENT[:, 4],
    }
)
GAPPY = WHOLE.astype(float).mask(RNG.random(WHOLE.shape) < 0.2)


@pytest.mark.parametrize("weights", [None, RNG.uniform(0.5, 2, 600)])
def test_each_entry_is_the_fit_of_its_pair(weights):
    found = jc.correlations(GAPPY, weights)
    for pair in found.to_frame().itertuples():
        names = sorted([pair.first, pair.second], key=lambda name: name not in found.thresholds)
        kinds = ["ordinal" if name in found.thresholds else "continuous" for name in names]
        fitted = jc.fit(
            *(GAPPY[name] for name in names), "gaussian", kinds=kinds, sampling_weights=weights
        )
        (rho,), (se,) = fitted.to_frame().loc[0, ["params", "se"]]
        # Two continuous columns have the correlation of their scores.
        is_plain = names == ["pay", "height"]
        assert pair.correlation == pytest.approx(rho, abs=0.01 if is_plain else 1e-5)
        assert pair.se == pytest.approx(se, rel=0.04 if is_plain else 0.01) and pair.n == fitted.n
    screened = jc.screen(GAPPY, "gaussian", sampling_weights=weights).correlations
    pd.testing.assert_frame_equal(found.matrix, screened)


def test_weak_and_strong_tables_agree_with_the_general_fit():
    """The weak ones are fitted by a series. Some levels are rare, and one row is far from the trend."""
    rng = np.random.default_rng(2)
    loadings = np.array([0.99, -0.95, 0.85, 0.8, -0.7, 0.3])
    latent = rng.normal(size=(2000, 1)) * loadings + rng.normal(size=(2000, 6)) * np.sqrt(
        1 - loadings**2
    )
    latent[0] = [4, 4, -4, 4, 4, -4]
    cuts = [[-2.5, 0, 2.5], [0.3], [-1, 0, 1, 2.8], [-2, -1, 1], [1.5], [-2.7, 2]]
    table = pd.DataFrame({f"q{i}": np.digitize(latent[:, i], own) for i, own in enumerate(cuts)})
    for pair in jc.correlations(table).to_frame().itertuples():
        expected = jc.polychoric(table[pair.first], table[pair.second]).rho
        assert pair.correlation == pytest.approx(expected, abs=1e-5)


def test_the_margins_of_whole_columns_give_the_two_step_estimate():
    found = jc.correlations(GAPPY[["mood", "ill"]], margins="column")
    cuts = {
        name: stats.norm.ppf(GAPPY[name].value_counts(normalize=True).sort_index().cumsum()[:-1])
        for name in found.matrix
    }
    np.testing.assert_allclose(found.thresholds["mood"], cuts["mood"])
    grid = np.stack(np.meshgrid(*(np.r_[-9, own, 9] for own in cuts.values()), indexing="ij"), -1)
    counts = pd.crosstab(GAPPY["mood"], GAPPY["ill"]).to_numpy()

    def loss(rho):
        cdf = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(grid)
        return -np.sum(counts * np.log(np.diff(np.diff(cdf, axis=0), axis=1)))

    best = optimize.minimize_scalar(loss, bounds=(-0.8, 0.8), options={"xatol": 1e-7}).x
    assert found.matrix.iloc[0, 1] == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("margins", ["pair", "column"])
def test_the_covariance_is_that_of_a_jackknife(margins):
    noise = np.random.default_rng(1).normal(size=len(SURVEY))
    table = SURVEY.assign(
        z=(SURVEY["y"] + noise / 4 > 0.6).mask(SURVEY["cluster"] % 5 == 0).astype(float)
    )
    columns = table[["x", "y", "z"]]
    found = jc.correlations(table, "w", "stratum", "cluster", margins=margins)
    upper = np.triu_indices(3, 1)
    expected = jackknife(
        table, lambda w: jc.correlations(columns, w, margins=margins).matrix.to_numpy()[upper]
    )
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found.covariance() / scale, expected / scale, atol=0.04)
    np.testing.assert_allclose(np.diag(found.covariance()), found.to_frame()["se"] ** 2)
    assert list(found.covariance().index) == [("x", "y"), ("x", "z"), ("y", "z")]


def test_a_pair_in_one_cluster_has_no_error():
    clusters = np.arange(600) // 15
    table = WHOLE[["mood", "pay"]].assign(local=WHOLE["height"].where(clusters == 0))
    with pytest.warns(UserWarning, match="mood and local have the fewest degrees of freedom, 0"):
        found = jc.correlations(table, clusters=clusters)
    assert found.to_frame()["se"].isna().tolist() == [False, True, True]


def test_whole_weights_are_repeated_rows():
    counts = WHOLE[["mood", "ill"]].value_counts().reset_index()
    expected = jc.correlations(WHOLE[["mood", "ill"]]).to_frame()
    pd.testing.assert_frame_equal(jc.correlations(counts, weights="count").to_frame(), expected)


def test_a_pair_that_gives_no_estimate_has_a_status_and_spoils_no_other():
    position = np.arange(600)
    table = WHOLE[["mood", "pay"]].assign(
        rare=position < 30,
        other=position >= 570,
        copy=WHOLE["mood"],
        early=WHOLE["height"].mask(position >= 300),
        late=WHOLE["ill"].astype(float).mask(position < 300),
    )
    with pytest.warns(UserWarning) as caught:
        found = jc.correlations(table)
    expected = {
        ("rare", "other"): "empty_cell",
        ("mood", "copy"): "at_bound",
        ("early", "late"): "too_few_rows",
        ("other", "early"): "constant",
    }
    pairs = found.to_frame().set_index(["first", "second"])
    for pair, status in expected.items():
        assert pairs["status"][pair] == status and np.isnan(pairs["se"][pair])
        assert any(" and ".join(pair) in str(own.message) for own in caught)
    moved = jc.polychoric([0, 0, 1, 1], [0, 1, 0, 1], weights=[1081, 59, 59, 1])
    assert pairs["correlation"]["rare", "other"] == pytest.approx(moved.rho, abs=1e-5)
    assert pairs["se"]["mood", "pay"] == pytest.approx(
        jc.polyserial(table["mood"], table["pay"]).se, rel=0.01
    )
    assert (
        found.covariance().notna().any(axis=1).tolist() == (pairs["status"] == "converged").tolist()
    )
    with pytest.raises(ValueError, match="the matrix has gaps"):
        found.positive_definite()


def test_the_nearest_matrix_is_highams():
    nearest = nearest_definite(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    np.testing.assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=1e-4)
    assert np.linalg.eigvalsh(nearest)[0] >= 1e-6


def test_an_indefinite_matrix_is_warned_of_and_mended():
    z, noise = LATENT[:, :2].T.reshape(2, 3, 200)
    other = z + noise / 5
    gap = np.full(200, np.nan)
    table = {
        "a": [*z[0], *gap, *z[2]],
        "b": [*other[0], *z[1], *gap],
        "c": [*gap, *other[1], *-other[2]],
    }
    with pytest.warns(UserWarning, match="not positive definite"):
        found = jc.correlations(table)
    matrix, distance, largest = found.positive_definite()
    assert np.linalg.eigvalsh(matrix)[0] > 0 and largest == pytest.approx(0.5, abs=0.02)
    assert distance == pytest.approx(np.linalg.norm(matrix - found.matrix))
    assert jc.correlations(WHOLE).positive_definite().distance == 0


def test_a_nominal_column_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="Left out, having no order: town"):
        found = jc.correlations(WHOLE.assign(town=["Bath", "Ely", "York"] * 200))
    assert list(found.matrix) == list(WHOLE)
