"""Rows that a vine holds all but impossible, and margins with long tails."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxcop as jc


def table_with_dummies(seed):
    """No fitted row sets two dummies, and none has x far from z."""
    rng = np.random.default_rng(seed)
    group = rng.choice(4, 250, p=[0.5, 0.3, 0.15, 0.05])
    x, noise = rng.normal(size=(2, 250))
    dummies = pd.DataFrame(np.eye(4, dtype=int)[group][:, 1:], columns=list("abc"))
    y = np.digitize(x + 0.4 * group + rng.logistic(size=250), [0, 1.5])
    return dummies.assign(x=x, z=x + 0.05 * noise + 0.1 * group, y=y)


@pytest.mark.filterwarnings("ignore:the result is NaN")
@pytest.mark.parametrize("regularise", [False, True])
@pytest.mark.parametrize("seed", [6, 10, 11, 15])
def test_probabilities_sum_to_one_in_every_row(seed, regularise):
    vine = jc.fit_vine(table_with_dummies(seed), "y", "gaussian,clayton", regularise=regularise)
    values = itertools.product(*[[0, 1]] * 3, *[[-2, 0, 2]] * 2)
    rows = pd.DataFrame(values, columns=list("abcxz"))
    probabilities = vine.predict_proba(rows)
    known = ~np.isnan(probabilities).all(axis=1)
    assert known[rows["x"] == rows["z"]].all() and (probabilities[known] >= 0).all()
    np.testing.assert_allclose(probabilities[known].sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(vine.cdf(rows, 0)[known], probabilities[known, 0], atol=1e-6)


def gaussian_vine(table, rhos):
    """The vine of y and two predictors, with these correlations on the predictors' edge and y's two."""
    fields = json.loads(
        jc.fit_vine(table, "y", "gaussian", order=["q", "p"], regularise=False).to_json()
    )
    edges = [("p", "q", []), ("y", "q", []), ("y", "p", ["q"])]
    fields["edges"] = [
        fields["edges"][0]
        | {"tree": 1 + len(given), "first": first, "second": second, "given": given}
        | {"family": "gaussian", "params": [rho], "edf": 1}
        for (first, second, given), rho in zip(edges, rhos, strict=True)
    ]
    return jc.Vine.from_json(json.dumps(fields))


SCORES = stats.norm.ppf(np.arange(1, 200) / 200)
SHUFFLED = np.random.default_rng(0).permutation(SCORES)


def test_a_row_far_in_the_tail_has_the_right_probabilities():
    """Given q, the level of p lies 15 standard deviations out."""
    table = {"y": SHUFFLED > 0, "p": SCORES > 0, "q": SCORES}
    rho, own, partial = 0.99, 0.5, 0.1
    cut = stats.norm.ppf(np.mean(SCORES <= 0))
    q = SCORES[2]
    start = (cut - rho * q) / np.sqrt(1 - rho**2)
    y_cut = (cut - own * q) / np.sqrt(1 - own**2)

    def low_and_z(z):
        density = np.exp(stats.norm.logpdf(z) - special.log_ndtr(-start))
        return density * stats.norm.cdf((y_cut - partial * z) / np.sqrt(1 - partial**2))

    low, _ = integrate.quad(low_and_z, start, start + 5)
    found = gaussian_vine(table, [rho, own, partial]).predict_proba({"p": True, "q": q})
    np.testing.assert_allclose(found[0], [low, 1 - low], rtol=1e-7)


def test_a_row_beyond_a_float_is_nan_with_a_warning_and_spoils_no_other():
    vine = gaussian_vine({"y": SHUFFLED > 0, "p": SCORES[::-1], "q": SCORES}, [0.999, 0, 0.02])
    with pytest.warns(UserWarning, match="NaN for the row at position 1:"):
        found = vine.predict_proba({"p": [0, 2], "q": [0, -2]})
    assert np.isnan(found[1]).all()
    np.testing.assert_allclose(found[0], 0.5, atol=0.01)


NORMAL, NOISE = np.random.default_rng(3).normal(size=(2, 300))
CLAIMS = np.exp(7 + 2 * NORMAL)


@pytest.mark.parametrize(
    "y",
    [CLAIMS, -CLAIMS, np.where(NORMAL < 0, 0, CLAIMS), CLAIMS.round(-1)],
    ids=["right", "left", "zeros", "rounded"],
)
def test_a_margin_keeps_its_mean(y):
    vine = jc.fit_vine({"y": y, "x": NOISE}, "y", "independence")
    assert vine.mean({"x": 0.0})[0] == pytest.approx(y.mean(), rel=1e-6)
    draws = 400_000
    error = 4 * y.std() / np.sqrt(draws)
    assert vine.simulate(draws)["y"].mean() == pytest.approx(y.mean(), abs=error)
    _, drawn = jc.fit(NOISE > 0, y, "gaussian").simulate(draws)
    assert drawn.mean() == pytest.approx(y.mean(), abs=error)


def test_a_weighted_margin_keeps_the_weighted_mean():
    weights = np.exp(NOISE)
    fitted = jc.fit(NOISE > 0, CLAIMS, "gaussian", sampling_weights=weights)
    _, drawn = fitted.simulate(400_000)
    error = 4 * drawn.std() / np.sqrt(len(drawn))
    assert drawn.mean() == pytest.approx(np.average(CLAIMS, weights=weights), abs=error)
