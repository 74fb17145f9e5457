"""A short pass over the whole product, as a new user meets it and under JAX's strictest settings.

CI also runs it on the oldest and the newest libraries. Those may lack SciPy, which jaxcop must not need.
"""

import json
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.cli.app import app
from jaxcop.runtime.fusion.compiling import fusion_enabled

normal_cdf = np.vectorize(NormalDist().cdf)
normal_score = np.vectorize(NormalDist().inv_cdf)

RHO = 2 / 5**0.5
# Its copula is the Gaussian, with that correlation.
PROBIT = jc.OrdinalRegression(jc.Normal(), -2.0, [-1.0, 1.5])
STUDY = """
format_version = 1
families = ["gaussian"]

[[models]]
kind = "ordinal_regression"
link = "probit"
margin = { law = "normal", loc = 0, scale = 1 }
slope = { grid = [-2, -1, 0.5] }
intercepts = [-1, 1.5]
"""


@pytest.fixture(autouse=True)
def strict_and_hasty(monkeypatch):
    monkeypatch.delenv("JAXCOP_COMPILE", raising=False)
    settings = {
        "jax_numpy_rank_promotion": "raise",
        "jax_numpy_dtype_promotion": "strict",
    }
    before = {name: getattr(jax.config, name) for name in settings}
    # These reach every thread, as a context would not.
    for name, value in settings.items():
        jax.config.update(name, value)
    with jax.default_device("cpu"):
        yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture(scope="module")
def table():
    a, b, c = np.random.default_rng(0).normal(size=(3, 400))
    grade = np.array(["low", "medium", "high"])[np.digitize(RHO * a + b / 5**0.5, [-0.5, 0.6])]
    return pd.DataFrame({"grade": grade, "pay": np.exp(a), "age": a + c})


def test_kernels_are_fused():
    assert fusion_enabled()


def test_a_projection_finds_the_true_copula():
    projection = jc.project(PROBIT, "gaussian,clayton")
    best, *_, worst = projection.to_frame().itertuples()
    assert best.kl < 1e-8 and best.params[0] == pytest.approx(RHO, abs=1e-5)
    other = jc.Copula(worst.family, worst.params, worst.rotation)
    assert jc.kl_divergence(PROBIT, other) == pytest.approx(worst.kl, abs=1e-7)


def test_a_fit_its_verdict_and_its_report(table, tmp_path):
    result = jc.fit(table["grade"], table["pay"], "gaussian")
    (rho,) = result.best.params
    shares = table["grade"].value_counts(normalize=True)[result.levels].cumsum()
    cuts = np.r_[-np.inf, normal_score(shares[:-1]), np.inf]
    score = normal_score(table["pay"].rank() / 401).reshape(-1, 1)
    truth = np.diff(normal_cdf((cuts - rho * score) / np.sqrt(1 - rho**2)))
    np.testing.assert_allclose(result.predict_proba(table["pay"]), truth, atol=1e-10)
    assert abs(rho - RHO) < 3 * result.to_frame()["se"][0][0] < 0.06

    verdict = result.adequacy(replicates=39)
    assert verdict.p_value > 0.05 and verdict.kl < 0.01
    assert "gaussian" in result.report(tmp_path, replicates=39).read_text()
    assert jc.FitResult.from_json(result.to_json()).best.params == result.best.params


def test_a_vine_predicts(table):
    vine = jc.fit_vine(table[["grade", "pay"]], "pay", "gaussian")
    low, high = vine.quantile(table, [0.1, 0.9]).T
    assert table["pay"].between(low, high).mean() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_the_command_line_reads_a_file(table, tmp_path, capsys, suffix):
    path = tmp_path / f"table.{suffix}"
    getattr(table, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    flags = ["--ordinal", "grade", "--continuous", "pay", "--families", "gaussian", "--json"]
    app(["fit", str(path), *flags], standalone_mode=False)
    printed = json.loads(capsys.readouterr().out)
    assert printed["levels"] == ["low", "medium", "high"]
    expected = jc.fit(table["grade"], table["pay"], "gaussian").to_frame()["loglik"][0]
    assert printed["candidates"][0]["loglik"] == pytest.approx(expected)


def test_text_levels_are_ordered_and_gaps_stay_gaps(table, tmp_path):
    table.assign(grade=table["grade"].mask(table.index < 3)).to_csv(
        tmp_path / "table.csv", index=False
    )
    with pytest.warns(UserWarning, match="low-to-high"):
        grade = jc.read_table(tmp_path / "table.csv")["grade"]
    assert list(grade.cat.categories) == ["low", "medium", "high"] and grade.isna().sum() == 3


def test_a_law_of_ones_own():
    variance = 1.0

    def logpdf(z):
        return -z * z / (2 * variance)

    law = jc.CustomLaw(logpdf, loc=1.0)
    np.testing.assert_allclose(law.cdf([0.0, 2.5]), normal_cdf([-1, 1.5]), atol=1e-8)
    variance = 4.0
    density = jax.jit(lambda loc: jc.CustomLaw(logpdf, loc=loc).logpdf(0.0))(1.0)
    np.testing.assert_allclose(density, np.log(NormalDist(1, 2).pdf(0)), rtol=1e-5)
    # What is compiled keeps the old value, and what is not refuses to take the new one.
    np.testing.assert_allclose(law.cdf(0.5), normal_cdf(-0.5), atol=1e-8)
    with pytest.raises(ValueError, match="has changed since the law or the model was made"):
        law.logpdf(0.5)


def test_the_gradient_of_a_cdf_by_quadrature_in_float32():
    slope = jax.grad(lambda rho: jc.Copula("gaussian", rho).cdf(0.2, 0.3))(0.4)
    a, b = normal_score([0.2, 0.3])
    density = NormalDist().pdf(a) * NormalDist(0.4 * a, (1 - 0.4**2) ** 0.5).pdf(b)
    np.testing.assert_allclose(slope, density, rtol=1e-4)


def test_the_command_line_sweeps_a_study(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(STUDY)
    app(["sweep", str(study), "--out", str(tmp_path)], standalone_mode=False)
    winners = jc.Sweep(tmp_path).winners()
    expected = winners["slope"] / np.hypot(1, winners["slope"])
    np.testing.assert_allclose(np.concatenate(winners["params"]), -expected, atol=1e-5)
    assert len(winners) == 3 and "gaussian" in (tmp_path / "report.html").read_text()


def test_copulas_and_models_under_transformations():
    def log_cell(theta):
        copula = jc.Copula("clayton", theta)
        return jnp.log(copula.cdf(jnp.array([[0.3]]), jnp.array([0.6]))).sum()

    def closed_form(theta):
        return -jnp.log(0.3**-theta + 0.6**-theta - 1) / theta

    slope = jax.grad(jax.jit(log_cell))(2.0)
    assert float(slope) == pytest.approx(float(jax.grad(closed_form)(2.0)), rel=1e-4)

    def mean(loc):
        return jc.Mixture([0.5, 0.5], jc.Normal(loc)).sample(0, 2000)[1].mean()

    np.testing.assert_allclose(jax.grad(mean)(jnp.array([0.0, 2.0])), 0.5, atol=0.05)
