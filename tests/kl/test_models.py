"""Samples from the models, and the errors for bad arguments."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcop as jc
from tests.laws.references import LAWS_WITH_REFERENCES


@pytest.mark.parametrize(("law", "reference"), LAWS_WITH_REFERENCES)
def test_a_regression_sample_follows_its_margin_and_its_link(law, reference):
    model = jc.OrdinalRegression(law, slope=-0.7, intercepts=[-1, 1], link="logit")
    x, y = model.sample(jax.random.key(0), 20000)
    assert stats.kstest(y, reference.cdf).pvalue > 1e-3
    high = y > reference.median()
    expected_share = special.expit(1 - 0.7 * y[high]).mean()
    assert (x[high] <= 1).mean() == pytest.approx(expected_share, abs=0.015)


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
        (
            lambda: jc.OrdinalRegression(jc.Normal(), 1, [[0, 1], [1, 0]]),
            "intercepts must increase.* model 1",
        ),
        (lambda: jc.OrdinalRegression(jc.Normal(), 1, [0], "cauchit"), "link"),
        (lambda: jc.project([]), "empty"),
        (lambda: jc.project([3]), r"models\[0\]"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
