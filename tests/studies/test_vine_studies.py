"""Studies of models with several predictors."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.reporting.sweep_report import write_sweep_report

REGRESSION = {
    "kind": "regression",
    "predictors": [{"name": "a", "scale": 2}, {"name": "g", "shares": [0.3, 0.4, 0.3]}],
    "correlation": {"grid": [0, 0.4]},
    "terms": {"a": 0.5, "g": [0, 0.2, 3], "a * g": {"grid": [0, 0.2]}},
    "link": "logit",
    "cutpoints": [0, 1.5],
    "order": ["g", "a"],
}
DISCRIMINANT = {
    "kind": "discriminant",
    "predictors": ["a", "b"],
    "weights": [0.4, 0.6],
    "correlation": 0.3,
    "classes": [{"loc": 0}, {"loc": [1, {"grid": [0, 1]}], "scale": [1, 2]}],
}
MIXTURE = {"kind": "mixture", "weights": [0.5, 0.5], "loc": [0, {"grid": [1, 2]}]}
STUDY = jc.Study(families="gaussian", models=[MIXTURE, REGRESSION, DISCRIMINANT, MIXTURE])


def test_blocks_make_the_models_that_they_describe():
    (_, regressions, classes, _), table = STUDY.expand()
    x = {"a": np.array([-1, 0.5, 2]), "g": np.arange(3), "b": 0.3}
    row = table.iloc[5]
    assert (row["term_a*g"], row["correlation"], row["term_g_2"]) == (0.2, 0.4, 3)

    def eta(x):
        return x["a"] / 2 + jnp.array([0, 0.2, 3])[x["g"]] + 0.2 * x["a"] * x["g"]

    by_hand = jc.Regression(regressions.predictors[3], eta, "logit", [0, 1.5])
    np.testing.assert_allclose(regressions[3].predict_proba(x), by_hand.predict_proba(x))
    np.testing.assert_allclose(classes[1].covariance, [[[1, 0.3], [0.3, 1]], [[1, 0.6], [0.6, 4]]])
    np.testing.assert_array_equal(classes[1].loc, [[0, 0], [1, 1]])


def test_the_order_of_the_terms_does_not_number_the_models():
    terms = {"a": {"grid": [1, 2]}, "g": {"grid": [3, 4]}}
    both = (REGRESSION | {"terms": own} for own in (terms, dict(reversed(terms.items()))))
    pd.testing.assert_frame_equal(*(jc.Study(models=[own]).expand()[1] for own in both))


def test_a_mixed_study_sweeps_resumes_and_reports(tmp_path):
    def interrupt(done):
        if done >= 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jc.sweep(STUDY, tmp_path, chunk_size=3, progress=interrupt)
    counts = []
    sweep = jc.sweep(STUDY, tmp_path, progress=counts.append)
    assert counts[0] == 6 and sweep.study == STUDY
    table = sweep.to_frame()
    (mixtures, regressions, classes, _), _ = STUDY.expand()
    direct = jc.project_vine(regressions, "gaussian", order=["g", "a"])
    pairs = jc.project(mixtures, "gaussian").to_frame()
    parts = pairs, direct.to_frame(), jc.project_vine(classes, "gaussian").to_frame(), pairs
    np.testing.assert_allclose(table["kl"], pd.concat(parts)["kl"], atol=1e-10)
    assert list(table["model"]) == list(range(10)) and list(table["order"][2]) == ["g", "a"]
    stored = pd.DataFrame(json.loads(table["edges"][3]))
    pd.testing.assert_frame_equal(
        stored.drop(columns="params"), direct.edges(1).drop(columns="params")
    )
    assert "vine(g, a)" in str(sweep)
    assert pd.read_csv(sweep.write_csv())["order"][2] == "['g', 'a']"
    write_sweep_report(tmp_path, sweep, str(sweep), None)
    assert "to vine(" in (tmp_path / "report.html").read_text()


def test_a_cluster_gives_the_same_vines(tmp_path):
    study = jc.Study(families="gaussian", models=[REGRESSION])
    here = jc.sweep(study, tmp_path / "here", chunk_size=3).to_frame()
    there = jc.sweep(study, tmp_path / "there", chunk_size=2, workers=1).to_frame()
    np.testing.assert_allclose(there["kl"], here["kl"], atol=1e-12)


def test_the_spline_is_swept_and_reported(tmp_path):
    block = MIXTURE | {"scale": [1, 2]}
    sweep = jc.sweep(jc.Study(families="gaussian,spline", models=[block]), tmp_path)
    assert list(sweep.winners()["family"]) == ["spline"] * 2
    write_sweep_report(tmp_path, sweep, str(sweep), None)
    assert "to spline" in (tmp_path / "report.html").read_text()


THREE = [{"name": name} for name in "abc"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terms": {"__import__('os')": 1}}, "must be one of a, g"),
        ({"terms": {"a": [1, 2]}}, "needs one ordinal"),
        ({"terms": {"a*g": 1, "a * g": 2}}, "two parameters would be called"),
        ({"order": ["a"]}, "each of the predictors"),
        ({"noise": {}}, "give cutpoints"),
        ({"predictors": [{"name": "=a"}]}, r"predictors\[0\].name"),
        ({"predictors": [{"name": "a", "share": [0.5, 0.5]}]}, "Did you mean 'shares'"),
        ({"predictors": [{"name": "a"}] * 2}, "distinct"),
        ({"predictors": THREE, "correlation": {"uniform": [-0.6, 0]}}, "positive definite"),
        (
            {"predictors": THREE, "correlation": [0.8, 0.8, {"uniform": [0, 0.9]}]},
            "positive definite",
        ),
    ],
)
def test_a_mistake_is_found_before_anything_runs(change, message):
    with pytest.raises(ValueError, match=message):
        jc.Study(models=[REGRESSION | change])
