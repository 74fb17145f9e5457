import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxcop as jc
from experiments import auto_mpg_data
from jaxcop.fitting.polychoric import polychoric


def test_the_auto_mpg_tree():
    cars = auto_mpg_data.load()
    result = jc.screen(cars, "gaussian", skip=["mpg"], adequacy=True, replicates=19)
    edges = {(row.first, row.second): abs(row.correlation) for row in result.tree.itertuples()}
    expected = {
        ("cylinders", "weight"): 0.972,
        ("cylinders", "horsepower"): 0.927,
        ("cylinders", "origin"): 0.828,
    }
    expected |= {("cylinders", "model_year"): 0.435, ("horsepower", "acceleration"): 0.691}
    assert edges == pytest.approx(expected, abs=5e-4)
    assert result.correlations.loc["origin", "weight"] == pytest.approx(-0.729, abs=5e-4)
    complete = cars[["horsepower", "weight"]].dropna()
    scores = stats.norm.ppf(complete.rank() / (len(complete) + 1))
    assert result.correlations.loc["weight", "horsepower"] == pytest.approx(
        np.corrcoef(scores.T)[0, 1]
    )
    pairs = result.to_frame()
    assert len(pairs) == 8 and set(pairs["n"]) == {392, 398} and pairs["p_value"][0] == 0.05


def scipy_polychoric(table):
    a, b = (
        np.clip(stats.norm.ppf(np.r_[0, np.cumsum(table.sum(axis))] / table.sum()), -9, 9)
        for axis in (1, 0)
    )

    def cell(i, j, rho):
        def density(x):
            low, high = (b[j : j + 2] - rho * x) / np.sqrt(1 - rho**2)
            return np.exp(-x * x / 2) * (
                special.ndtr(-low) - special.ndtr(-high)
                if low > 0
                else special.ndtr(high) - special.ndtr(low)
            )

        return integrate.quad(density, a[i], a[i + 1], epsabs=0, epsrel=1e-11, limit=200)[0]

    def loss(rho):
        return -sum(table[i, j] * np.log(cell(i, j, rho)) for i, j in np.argwhere(table))

    return optimize.minimize_scalar(loss, bounds=(-0.997, 0.997), options={"xatol": 1e-9}).x


def test_polychoric_with_and_without_empty_cells():
    tables = [
        np.array(rows)
        for rows in (
            [[20, 9], [7, 30]],
            [[0, 3, 40], [2, 30, 5], [50, 4, 0], [9, 0, 0]],
            [[900, 20, 1], [20, 900, 20], [0, 20, 900]],
        )
    ]
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            polychoric(tables), list(map(scipy_polychoric, tables)), atol=1e-5
        )
        assert polychoric([np.array([[10, 5], [0, 10]])])[0] > 0.99


def test_typing_overrides_and_a_pair_with_no_common_rows():
    rng = np.random.default_rng(0)
    early = np.arange(60) < 30
    frame = pd.DataFrame(
        {
            "id": range(60),
            "same": 1,
            "word": rng.choice(["lo", "hi"], 60),
            "rated": rng.choice(["10. Top", "2. Low"], 60),
            "early": np.where(early, rng.integers(3, size=60), np.nan),
            "late": np.where(early, np.nan, rng.normal(size=60)),
        }
    )
    result = jc.screen(frame, "gaussian")
    assert list(result.columns["type"]) == ["skipped"] * 3 + ["ordinal"] * 2 + ["continuous"]
    assert list(result.to_frame()["status"]) == ["converged", "too_few_rows"] and np.isnan(
        result.correlations.loc["early", "late"]
    )
    changed = jc.screen(frame, "gaussian", continuous=["ID"], levels={"word": ["lo", "hi"]})
    assert (
        changed.correlations.loc["word", "id"]
        == jc.polyserial(frame["word"] == "hi", frame["id"]).rho
    )
