"""Predictors, Regression and Discriminant, against SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc

N = jc.Normal()
MIXED = jc.Predictors({"g": [0.3, 0.4, 0.3], "a": jc.Normal(1, 2)}, correlation=0.4)
ROWS = pd.DataFrame({"a": [-1.0, 0.5, 30.0], "g": [0, 2, 1], "unused": "text"})
COVARIANCES = np.array([[[1, 0.3], [0.3, 1]], [[2, -0.5], [-0.5, 0.7]]])


def eta(x, b):
    return b * x["a"] + jnp.array([0, 0.5, 3])[x["g"]]


def true_eta(x, b):
    return np.multiply.outer(b, np.asarray(x["a"])) + np.array([0, 0.5, 3])[x["g"]]


@pytest.mark.parametrize(
    ("link", "cdf"),
    [
        ("logit", special.expit),
        (None, special.ndtr),
        ("cloglog", stats.gumbel_l.cdf),
        (jc.StudentT(1, 0.5, 2), stats.cauchy(0.5, 2).cdf),
    ],
)
def test_an_ordinal_regression_has_the_probabilities_of_its_link(link, cdf):
    models = jc.Regression(MIXED, eta, link, [-1, 1], b=[0.3, -1])
    up_to = cdf(np.array([-1, 1, np.inf]) - true_eta(ROWS, [0.3, -1])[..., None])
    expected = np.diff(up_to, prepend=0)
    np.testing.assert_allclose(models.predict_proba(ROWS), expected, atol=1e-14)
    np.testing.assert_allclose(models.cdf(ROWS, 1), up_to[..., 1], atol=1e-14)
    np.testing.assert_allclose(np.exp(models.log_prob(ROWS, 2)), expected[..., 2], atol=1e-14)


def test_a_continuous_regression_has_the_law_of_its_noise():
    model = jc.Regression(MIXED, eta, noise=jc.StudentT(4, 1, 2), b=0.3)
    law = stats.t(4, 1 + true_eta(ROWS, 0.3), 2)
    np.testing.assert_allclose(model.log_prob(ROWS, 2.0), law.logpdf(2))
    np.testing.assert_allclose(model.cdf(ROWS, 2.0), law.cdf(2))
    x, y = model.sample(0, 20_000)
    assert stats.kstest(y - true_eta(x, 0.3), stats.t(4, 1, 2).cdf).pvalue > 0.01


def test_samples_follow_the_predictors_and_the_link():
    x, y = jc.Regression(MIXED, eta, "cloglog", [-1, 1], b=[0.3, -1]).sample(1, 50_000)
    assert list(x) == ["g", "a"] and y.shape == x["a"].shape == (2, 50_000)
    x, y = {name: own[1] for name, own in x.items()}, y[1]
    assert stats.kstest(x["a"], stats.norm(1, 2).cdf).pvalue > 0.01
    lowest = stats.norm.pdf(stats.norm.ppf(0.3)) / 0.3
    assert x["a"][x["g"] == 0].mean() == pytest.approx(1 - 2 * 0.4 * lowest, abs=0.05)
    residual = (y == 0) - stats.gumbel_l.cdf(-1 - true_eta(x, -1))
    assert abs(residual.mean()) < 0.005 and abs(np.mean(residual * x["a"])) < 0.01


def test_a_copula_joins_two_predictors_with_the_first_as_u():
    copula = jc.Copula("clayton", 3, rotation=90)
    x = jc.Predictors({"a": N, "b": N}, copula=copula).sample(0, 50_000)
    below = np.mean((x["a"] < stats.norm.ppf(0.8)) & (x["b"] < stats.norm.ppf(0.3)))
    assert below == pytest.approx(copula.cdf(0.8, 0.3), abs=0.005)
    assert abs(copula.cdf(0.8, 0.3) - copula.cdf(0.3, 0.8)) > 0.02


def test_a_discriminant_model_follows_bayes_and_draws_its_classes():
    loc = np.array([[0, 0], [1, -1.0]])
    model = jc.Discriminant([0.4, 0.6], loc, COVARIANCES, names=["a", "g"])
    points = ROWS[["a", "g"]].to_numpy()
    logs = [
        stats.multivariate_normal(*own).logpdf(points) for own in zip(loc, COVARIANCES, strict=True)
    ]
    expected = special.softmax(np.log([0.4, 0.6]) + np.transpose(logs), axis=1)
    np.testing.assert_allclose(model.predict_proba(ROWS), expected, atol=1e-14)
    x, y = model.sample(0, 50_000)
    assert y.mean() == pytest.approx(0.6, abs=0.01)
    np.testing.assert_allclose(np.cov(x["a"][y == 1], x["g"][y == 1]), COVARIANCES[1], atol=0.05)
    assert jc.Discriminant([0.4, 0.6], loc, COVARIANCES[:, None]).batch_shape == (2,)


def test_gradients_reach_the_keywords_the_predictors_and_the_classes():
    def of_regression(b):
        return jc.Regression(MIXED, eta, "logit", [0], b=b).predict_proba({"a": 2.0, "g": 1})[1]

    def of_sample(rho):
        x = jc.Predictors({"a": N, "b": N}, rho).sample(0, 20_000)
        return jnp.mean(x["a"] * x["b"])

    def of_classes(gap):
        loc = gap * jnp.array([[0.0], [1.0]])
        return jc.Discriminant([0.5, 0.5], loc, [[1.0]]).predict_proba({"x0": 0.0})[1]

    with jax.enable_x64(True):
        slopes = [float(jax.grad(own)(0.5)) for own in (of_regression, of_sample, of_classes)]
        assert np.isnan(jax.jit(of_sample)(1.5))
    assert slopes[0] == pytest.approx(2 * stats.logistic.pdf(1.5))
    assert slopes[1] == pytest.approx(1, abs=0.04)
    assert slopes[2] == pytest.approx(-0.5 * stats.logistic.pdf(0.125))


def test_data_frames_are_read_by_their_labels():
    matrix = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], list("cba"), list("cba"))
    assert jc.Predictors(dict.fromkeys("abc", N), matrix).correlation[1].tolist() == [0, 1, 0.8]
    model = jc.Discriminant(
        [0.5, 0.5], pd.DataFrame(np.eye(2, 3), columns=list("abc")), [matrix] * 2
    )
    assert model.names == ("a", "b", "c") and model.covariance[1, 1].tolist() == [0, 1, 0.8]
    with pytest.raises(ValueError, match="is labelled"):
        jc.Predictors(dict.fromkeys("xyz", N), matrix)


def test_a_model_survives_a_pickle():
    model = jc.Regression(MIXED, eta, "logit", [-1, 1], b=[0.3, -1])
    assert (
        pickle.loads(pickle.dumps(model)).predict_proba(ROWS) == model.predict_proba(ROWS)
    ).all()


def test_an_eta_that_is_not_finite_is_an_error_or_spoils_only_its_model():
    with pytest.raises(ValueError, match="eta is not finite"):
        jc.Regression(MIXED, eta, "logit", [-1, 1], b=np.inf).sample(0, 5)
    with pytest.warns(UserWarning, match="not finite .* in model 1"):
        found = jc.Regression(MIXED, eta, "logit", [-1, 1], b=[1, np.inf]).predict_proba(ROWS)
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).all()


THREE = dict.fromkeys("abc", N)
MISTAKES = {
    "positive definite": lambda: jc.Predictors(THREE, -0.6),
    "definite, but is 1.0 in model 1": lambda: jc.Predictors(THREE, [0, 1]),
    "symmetric": lambda: jc.Predictors(THREE, np.triu(np.full((3, 3), 0.5)) + np.eye(3) / 2),
    "ones on its diagonal": lambda: jc.Predictors(THREE, 2 * np.eye(3)),
    "1 to 5 predictors, not 6": lambda: jc.Predictors(dict.fromkeys("abcdef", N)),
    "other than 'response'": lambda: jc.Predictors({"response": N}),
    "shares of g must sum to 1": lambda: jc.Predictors({"g": [0.5, 0.6]}),
    "100,000 combinations": lambda: jc.Predictors(dict.fromkeys("abcde", np.full(10, 0.1))),
    "exactly two": lambda: jc.Predictors(THREE, copula=jc.Copula("gumbel", 2)),
    "give cutpoints": lambda: jc.Regression(MIXED, eta, "logit", noise=N, b=1),
    "link must be": lambda: jc.Regression(MIXED, eta, "logistic", [0], b=1),
    "increase strictly": lambda: jc.Regression(MIXED, eta, "logit", [1, 0], b=1),
    "asks for 'c', but its variables are g, a": lambda: jc.Regression(
        MIXED, lambda x: x["c"], noise=N
    ),
    "jax.numpy": lambda: jc.Regression(MIXED, lambda x: np.exp(x["a"]), noise=N),
    "one number": lambda: jc.Regression(MIXED, lambda x: x["a"] * jnp.ones(2), noise=N),
    "too few entries": lambda: jc.Regression(MIXED, lambda x: jnp.array([0, 1])[x["g"]], noise=N),
    "too few entries for": lambda: jc.Regression(
        MIXED, lambda x: jnp.array([0, 1])[2 - x["g"]], noise=N
    ),
    "a dict of single numbers": lambda: jc.Regression(MIXED, lambda x: x.a, noise=N),
    "a must be a law": lambda: jc.Predictors({"a": stats.norm()}),
    "cannot be traced": lambda: jax.jit(jc.project_vine)(jc.Regression(MIXED, eta, noise=N, b=1)),
    "pass that as a keyword": lambda: jax.grad(
        lambda b: jc.Regression(MIXED, lambda x: b * x["a"], noise=N)
    )(1.0),
    "batch shapes": lambda: jc.Regression(MIXED, eta, noise=jc.Normal([0, 1]), b=[1, 2, 3]),
    "g must be a level from 0 to 2": lambda: jc.Regression(MIXED, eta, noise=N, b=1).cdf(
        {"a": 0, "g": 3}, 0
    ),
    "lacks g": lambda: jc.Regression(MIXED, eta, noise=N, b=1).cdf({"a": 0}, 0),
    "covariance must be positive definite": lambda: jc.Discriminant(
        [0.5, 0.5], np.eye(2), np.ones((2, 2))
    ),
    "a row for each of the 2 classes": lambda: jc.Discriminant([0.5, 0.5], [0, 1], [[1]]),
    "goes to project_vine": lambda: jc.project(jc.Regression(MIXED, eta, noise=N, b=1)),
    r"goes to project\)": lambda: jc.project_vine(jc.Mixture([0.5, 0.5], jc.Normal([0, 1]))),
    "each of the predictors": lambda: jc.project_vine(
        jc.Regression(MIXED, eta, noise=N, b=1), order=["a"]
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
