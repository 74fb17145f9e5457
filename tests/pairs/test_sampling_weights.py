import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from experiments.seeded import KINDS, seeded_pair

X, Y = seeded_pair(4, 400)
WEIGHTS = np.random.default_rng(0).lognormal(0, 0.7, len(X))
FAMILIES = ["gaussian", "gumbel"]


@pytest.mark.parametrize("kind", ["mixed", "zeros", "ordinals", "continuous"])
def test_their_scale_changes_nothing(kind):
    def fitted(weights):
        pair = seeded_pair(4, 400, kind)
        return jc.fit(*pair, FAMILIES, sampling_weights=weights, **KINDS[kind]).to_frame()

    for scale in (1e-200, 3, 1e200):
        pd.testing.assert_frame_equal(fitted(scale * WEIGHTS), fitted(WEIGHTS))
    # Without weights the errors may be those of a Gauss rule.
    equal, plain = (fitted(own).drop(columns="bic") for own in (np.full(400, 0.1), None))
    np.testing.assert_allclose(equal.pop("se").tolist(), plain.pop("se").tolist(), rtol=0.01)
    pd.testing.assert_frame_equal(equal, plain)


def test_they_weight_the_margins_and_the_likelihood():
    x, y = seeded_pair(4, 400, "ordinals")
    counts = np.ceil(WEIGHTS)
    sampled = jc.polychoric(x, y, sampling_weights=counts)
    repeated = jc.polychoric(x, y, counts)
    assert sampled.rho == pytest.approx(repeated.rho, abs=1e-5) and sampled.se > repeated.se
    assert sampled.loglik == pytest.approx(repeated.loglik * 400 / counts.sum())


def test_the_aic_charges_the_design_effect_of_the_score():
    u, v = np.asarray(jc.Copula("gumbel", 2).sample(jax.random.key(0), 400)).T
    result = jc.fit_uniforms(u, v, families="gumbel_0", sampling_weights=WEIGHTS)
    row = result.to_frame().iloc[0]
    low, high = (jc.Copula("gumbel", row["params"][0] + h).logpdf(u, v) for h in (-1e-5, 1e-5))
    scaled = WEIGHTS / WEIGHTS.mean()
    effect = np.average(scaled, weights=scaled * (high - low) ** 2)
    assert row["aic"] == pytest.approx(2 * effect - 2 * row["loglik"]) and np.isnan(row["bic"])
    assert result.design_effect == pytest.approx(np.mean(scaled**2))


def test_an_informative_design_is_undone_and_its_errors_are_right():
    rng = np.random.default_rng(0)
    u, v = np.asarray(jc.Copula("gaussian", 0.6).sample(jax.random.key(1), 700_000)).T
    chance = np.where((u > 0.7) == (v > 0.7), 0.3, 0.9)
    drawn = np.flatnonzero(rng.random(len(u)) < chance)[: 500 * 500].reshape(500, 500)
    xs = np.digitize(u[drawn], [0.3, 0.7])
    ys = np.maximum(v[drawn], 0.3)
    frame = jc.fit_many(xs, ys, "gaussian", sampling_weights=1 / chance[drawn]).to_frame()
    estimates, errors = np.concatenate(frame["params"]), np.concatenate(frame["se"])
    assert abs(estimates.mean() - 0.6) < errors.mean() / 3
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.08)
    assert jc.polyserial(xs[0], ys[0]).rho < 0.45


def test_vuong_and_the_qq_table_allow_for_them():
    x, y = seeded_pair(4, 400, "ordinals")
    counts = np.ceil(WEIGHTS)
    sampled, repeated = (
        jc.fit(x, y, FAMILIES, **KINDS["ordinals"], **{name: counts}).vuong(*FAMILIES).statistic
        for name in ("sampling_weights", "weights")
    )
    assert 0.3 < sampled / repeated < np.sqrt(400 / counts.sum())

    frame = jc.conditional_qq(X, Y, jc.Copula("independence"), sampling_weights=WEIGHTS).to_frame()
    below = [np.average(value >= Y, weights=WEIGHTS) for value in frame["fitted"]]
    assert np.abs(below - frame["probability"]).max() < WEIGHTS.max() / WEIGHTS.sum()
    first = X == 0
    middle = np.average(Y[first] < np.median(Y[first]), weights=WEIGHTS[first])
    own = frame[frame["level"] == 0]
    assert np.interp(np.median(Y[first]), own["observed"], own["probability"]) == pytest.approx(
        middle, abs=0.02
    )


def test_rows_without_weight_are_dropped_and_a_bad_weight_spoils_no_other_pair():
    gappy = np.r_[0, np.nan, WEIGHTS[2:]]
    found = jc.polyserial(X, Y, sampling_weights=gappy)
    assert found == jc.polyserial(X[2:], Y[2:], sampling_weights=gappy[2:])._replace(dropped=2)
    weights = np.stack([gappy, -WEIGHTS, np.r_[np.inf, WEIGHTS[1:]]])
    many = jc.fit_many([X] * 3, [Y] * 3, "gaussian", sampling_weights=weights).to_frame()
    assert list(many["status"]) == ["converged", "bad_weights", "infinite_values"]
    assert many["se"][0] == pytest.approx([found.se])


def test_what_cannot_allow_for_them_says_so():
    result = jc.fit(X, Y, FAMILIES, sampling_weights=WEIGHTS)
    for call in (
        lambda: jc.fit(X, Y, criterion="bic", sampling_weights=WEIGHTS),
        lambda: result.vuong(*FAMILIES, correction="bic"),
    ):
        with pytest.raises(ValueError, match="cannot allow for sampling weights"):
            call()
