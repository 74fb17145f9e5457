"""An absurd size is refused at once, before any memory is taken."""

import numpy as np
import pytest

import jaxcop as jc

A, B = np.random.default_rng(0).normal(size=(2, 300))
X = np.digitize(A + B, [-1, 1])
TABLE = {"x": X, "a": A}
MODEL = jc.Mixture([0.4, 0.6], jc.Normal([0, 1.5]))
GAUSSIAN = jc.Copula("gaussian", 0.5)
HUGE = 10**11


@pytest.mark.parametrize(
    "call",
    [
        lambda: GAUSSIAN.sample(0, HUGE),
        lambda: MODEL.sample(0, HUGE),
        lambda: jc.SplineCopula.from_mixed(X, A).sample(0, HUGE),
        lambda: jc.EmpiricalBeta(A, B).sample(0, HUGE),
        lambda: jc.fit(X, A, "gaussian").simulate(HUGE),
        lambda: jc.fit_vine(TABLE, families="gaussian").simulate(HUGE),
        lambda: jc.adequacy(X, A, GAUSSIAN, replicates=HUGE),
        lambda: jc.fit(X, A, "gaussian").adequacy(replicates=HUGE),
        lambda: jc.fit(X, A, "gaussian").held_out(folds=HUGE),
        lambda: jc.screen(TABLE, "gaussian", adequacy=True, replicates=HUGE),
        lambda: jc.estimation_risk(MODEL, n=HUGE),
        lambda: jc.estimation_risk(MODEL, replicates=HUGE),
        lambda: jc.kl_divergence(MODEL, GAUSSIAN, nodes=HUGE),
        lambda: jc.minimum_kl(MODEL, "gaussian", nodes=HUGE),
        lambda: jc.worst_case(lambda _: MODEL, [0], [1], "gaussian", starts=HUGE),
    ],
)
def test_an_absurd_count_is_refused(call):
    with pytest.raises(ValueError, match="must be at most"):
        call()


def test_the_members_of_a_batch_count_together():
    with pytest.raises(ValueError, match="Draw them in parts"):
        jc.Copula("gaussian", np.zeros((1000, 1))).sample(0, 10**7)


@pytest.mark.parametrize("kind", [jc.Copula, jc.SplineCopula, jc.FitResult, jc.Vine])
def test_deep_json_is_refused(kind):
    with pytest.raises(ValueError, match="levels deep"):
        kind.from_json('{"a": ' * 100_000 + "1" + "}" * 100_000)


def test_brackets_in_text_are_no_nesting():
    level = '\\"' + "[" * 100
    result = jc.fit(np.where(X > 0, level, "none"), A, "gaussian", levels=["none", level])
    assert jc.FitResult.from_json(result.to_json()).levels == ["none", level]
