import jax
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from experiments.paper_models import MODELS


def test_hard_values():
    assert jc.EmpiricalBeta([1, 2, 3, 4], [2, 1, 4, 3]).cdf(0.3, 0.6) == pytest.approx(
        0.24445152, abs=1e-12
    )
    tied = jc.EmpiricalBeta([1, 1, 2, 2], [5, 5, 5, 6])
    np.testing.assert_allclose(
        tied.cdf([0.3, 1, 0, 1], [1, 0.3, 0.5, 1]), [0.3, 0.3, 0, 1], atol=1e-14
    )


@pytest.mark.parametrize("n", [1000, 100_000])
def test_against_scipy(n):
    rng = np.random.default_rng(n)
    a = rng.normal(size=n)
    b = a + rng.normal(size=n)
    u, v = np.hstack([rng.random((2, 5)), [[1e-4, 0.999, 1, 0], [2e-4, 0.9995, 0.4, 0.2]]])
    first, second = (
        stats.beta(r[:, None], n + 1 - r[:, None]) for r in map(stats.rankdata, (a, b))
    )
    (cdf_u, pdf_u), (cdf_v, pdf_v) = (first.cdf(u), first.pdf(u)), (second.cdf(v), second.pdf(v))
    copula = jc.EmpiricalBeta(a, b)
    for method, terms in [
        ("cdf", cdf_u * cdf_v),
        ("hfunc1", pdf_u * cdf_v),
        ("hfunc2", cdf_u * pdf_v),
        ("pdf", pdf_u * pdf_v),
    ]:
        np.testing.assert_allclose(
            getattr(copula, method)(u, v), terms.mean(0), atol=1e-10, rtol=1e-9 * (method == "pdf")
        )


def test_data_sets_grids_and_samples():
    a, b = np.random.default_rng(0).normal(size=(2, 3, 30))
    batch, grid = jc.EmpiricalBeta(a, a + b), np.linspace(0.1, 0.9, 5)
    values = batch.cdf(grid[:, None], grid)
    np.testing.assert_allclose(
        values[2], jc.EmpiricalBeta(a[2], (a + b)[2]).cdf(grid[:, None], grid)
    )
    np.testing.assert_allclose(jax.jit(batch.cdf)(grid[:, None], grid), values, atol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda: batch.cdf(0.5, 0.5))(), values[:, 2, 2], atol=1e-5)
    draws = batch.sample(jax.random.key(0), 20000)
    np.testing.assert_allclose((draws <= grid[[1, 3]]).all(-1).mean(1), values[:, 1, 3], atol=0.012)


def test_latent_scores_have_what_the_paper_proves():
    x, y = MODELS["E2"].sample(jax.random.key(0), 5000)
    z_x, z_y = jc.latent_scores(x, y, seed=1)
    cuts = stats.norm.ppf(np.r_[0, np.cumsum(np.bincount(x))] / len(x))
    assert ((cuts[x] < z_x) & (z_x <= cuts[x + 1])).all()
    assert stats.kstest(z_x, "norm").pvalue > 0.01
    np.testing.assert_allclose(z_y, stats.norm.ppf(stats.rankdata(y) / 5001), atol=1e-12)
    for j in (0, 1):
        assert np.array_equal(stats.rankdata(z_x) <= (x <= j).sum(), x <= j)
    assert np.corrcoef(z_x, z_y)[0, 1] == pytest.approx(jc.polyserial(x, y).rho, abs=0.05)
    assert np.array_equal(jc.latent_scores(x[::-1], y[::-1], seed=1)[0], z_x[::-1])
    assert not np.array_equal(jc.latent_scores(x, y, seed=2)[0], z_x)
