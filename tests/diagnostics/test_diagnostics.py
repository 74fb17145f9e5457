import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcop as jc
from experiments.paper_models import MODELS

X, Y = MODELS["E4"].sample(jax.random.key(0), 1000)
GAUSSIAN = jc.Copula("gaussian", 0.7)


def test_conditional_cdf_and_quantile():
    low, high = stats.norm.ppf([0.2, 0.7])

    def density(z):
        return stats.norm.pdf(z) * np.diff(stats.norm.cdf([low, high], 0.7 * z, 0.51**0.5))[0] / 0.5

    assert jc.conditional_cdf(GAUSSIAN, 0.2, 0.7, 0.4) == pytest.approx(
        integrate.quad(density, -9, stats.norm.ppf(0.4))[0]
    )
    q = np.array([0, 1e-6, 0.3, 0.999, 1])
    for copula in (jc.Copula("gumbel", 20, 90), jc.EmpiricalBeta.from_mixed(X, Y)):
        np.testing.assert_allclose(
            jc.conditional_cdf(copula, 0.2, 0.7, jc.conditional_quantile(copula, 0.2, 0.7, q)),
            q,
            atol=1e-10,
        )


def test_qq_under_independence_is_the_margin():
    frame = jc.conditional_qq(X, Y, jc.Copula("independence")).to_frame()
    assert list(frame) == ["level", "probability", "observed", "fitted"]
    for level, rows in frame.groupby("level"):
        np.testing.assert_allclose(
            rows["probability"], (np.arange(len(rows)) + 0.5) / (level == X).sum()
        )
        np.testing.assert_array_equal(rows["observed"], np.sort(Y[level == X]))
        np.testing.assert_allclose(
            rows["fitted"], np.quantile(Y, rows["probability"], method="weibull"), atol=1e-9
        )


def test_a_misfit_is_rejected_and_the_empirical_beta_copula_mends_it():
    verdict = jc.adequacy(X, Y, jc.fit(X, Y, "gaussian").best, replicates=99)
    assert verdict.refitted and verdict.p_value == 0.01 and not verdict.adequate
    parametric = verdict.qq.to_frame()
    assert not parametric["observed"].between(parametric["lower"], parametric["upper"]).all()
    beta = jc.conditional_qq(X, Y, jc.EmpiricalBeta.from_mixed(X, Y)).to_frame()
    miss = [(frame["observed"] - frame["fitted"]).abs().mean() for frame in (parametric, beta)]
    assert miss[1] < miss[0] / 3


def test_the_statistic_is_anderson_darling():
    verdict, cuts = (
        jc.adequacy(X, Y, GAUSSIAN, replicates=19),
        np.r_[0, np.cumsum(np.bincount(X))] / 1000,
    )
    t = np.sort(jc.conditional_cdf(GAUSSIAN, cuts[1], cuts[2], (stats.rankdata(Y) / 1001)[X == 1]))
    n = len(t)
    expected = -n - np.mean((2 * np.arange(1, n + 1) - 1) * (np.log(t) + np.log1p(-t[::-1])))
    assert (
        verdict.to_frame()["statistic"][1] == pytest.approx(expected, rel=5e-3)
        and not verdict.refitted
    )
    assert verdict.to_frame().equals(
        jc.adequacy(X[::-1], Y[::-1], GAUSSIAN, replicates=19).to_frame()
    )


@pytest.mark.parametrize("ties", [False, True])
def test_p_values_are_uniform_under_the_null(ties):
    u, v = np.moveaxis(
        jc.Copula("gaussian", np.full((100, 1), 0.6)).sample(jax.random.key(2), 150), -1, 0
    )
    xs, ys = np.digitize(u, [0.3, 0.7]), np.floor(8 * v) if ties else v
    fits = jc.fit_many(xs, ys, "gaussian")
    p = np.array(
        [jc.adequacy(xs[i], ys[i], fits.copula(i), 39, seed=i).p_value for i in range(100)]
    )
    assert p.mean() == pytest.approx(0.5125, abs=0.09) and (p <= 0.1).mean() < 0.2
