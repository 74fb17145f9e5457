import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcop as jc

LAWS = [
    (jc.Normal(1, 2), stats.norm(1, 2)),
    (jc.StudentT(2.5, 1, 2), stats.t(2.5, 1, 2)),
    (jc.SkewNormal(-4, 1, 2), stats.skewnorm(-4, 1, 2)),
    (jc.ExtremeValue(1, 2), stats.gumbel_r(1, 2)),
]


@pytest.mark.parametrize(("law", "truth"), LAWS)
def test_laws_and_regression_samples(law, truth):
    y = truth.ppf(np.linspace(1e-6, 1 - 1e-6, 50))
    np.testing.assert_allclose(law.cdf(y), truth.cdf(y), rtol=1e-8)
    np.testing.assert_allclose(law.logpdf(y), truth.logpdf(y), rtol=1e-10)
    x, y = jc.OrdinalRegression(law, -0.7, [-1, 1], "logit").sample(jax.random.key(0), 20000)
    assert stats.kstest(y, truth.cdf).pvalue > 1e-3
    high = y > truth.median()
    assert (x[high] <= 1).mean() == pytest.approx(
        special.expit(1 - 0.7 * y[high]).mean(), abs=0.015
    )


def test_a_batch_of_mixtures_samples():
    models = jc.Mixture([[0.2, 0.8], [0.6, 0.4]], jc.Normal([0, 5e4], [1, 1e4]))
    x, y = models.sample(jax.random.key(1), 20000)
    np.testing.assert_allclose(x.mean(1), [0.8, 0.4], atol=0.012)
    assert stats.kstest(y[x == 1], stats.norm(5e4, 1e4).cdf).pvalue > 1e-3
    assert models[1].batch_shape == ()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: jc.Mixture([[0.5, 0.5], [1.2, -0.2]], jc.Normal([0, 1])),
            "weights must not be negative.* model 1",
        ),
        (lambda: jc.Mixture([0.5, 0.6], jc.Normal([0, 1])), "weights must sum to 1"),
        (lambda: jc.Mixture([0.5, 0.5], jc.Normal([0, 1, 2])), "weights has shape"),
        (lambda: jc.Normal(0, [[1, 1], [1, 1], [1, 0]]), "scale must be positive.* model 2"),
        (lambda: jc.Normal([0, np.nan]), "loc must be finite"),
        (lambda: jc.StudentT([3, 4], [0, 1, 2]), "shapes of df"),
        (
            lambda: jc.OrdinalRegression(jc.Normal(), 1, [[0, 1], [1, 0]]),
            "intercepts must increase.* model 1",
        ),
        (lambda: jc.OrdinalRegression(jc.Normal(), 1, [0], "cloglog"), "link"),
        (lambda: jc.project([]), "empty"),
        (lambda: jc.project([3]), r"models\[0\]"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
