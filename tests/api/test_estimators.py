"""The vine as a scikit-learn estimator."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import jaxcop as jc

A, B, NOISE = np.random.default_rng(0).normal(size=(3, 300))
TOWNS = np.array(["Bath", "Ely", "York"])[np.digitize(B, [-0.5, 0.5])]


@pytest.mark.filterwarnings("ignore::jaxcop.data.columns.advice.Caution")
@pytest.mark.filterwarnings("ignore::jaxcop.data.columns.advice.Guess")
@pytest.mark.parametrize("name", ["VineRegressor", "VineClassifier"])
def test_scikit_learns_own_checks(name):
    estimator = getattr(jc, name)("gaussian,spline", truncation=2)
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert not {own["check_name"]: own["exception"] for own in results if own["status"] == "failed"}
    check_dataframe_column_names_consistency(name, estimator)


def test_a_pipeline_scores_about_as_the_true_model():
    pipeline = make_pipeline(StandardScaler(), jc.VineRegressor("gaussian"))
    scores = cross_val_score(pipeline, np.c_[A, B], A + B + NOISE, cv=3)
    assert scores.mean() == pytest.approx(1 - NOISE.var() / (A + B + NOISE).var(), abs=0.03)


def test_a_frame_may_have_text_gaps_and_new_levels():
    frame = pd.DataFrame({"y": np.where(NOISE > 1.5, np.nan, A), "town": TOWNS})
    model = jc.VineRegressor("gaussian").fit(frame, A + B)
    np.testing.assert_array_equal(model.predict(frame[:9]), model.vine_.mean(frame[:9]))
    with pytest.warns(UserWarning, match="It was taken as missing"):
        new, gap = model.predict_quantiles(pd.DataFrame({"y": 1.0, "town": ["Rome", None]}), 0.5)
    assert new == pytest.approx(gap) and abs(gap - 1) < 0.3


def test_columns_are_counted_from_0():
    model = jc.VineRegressor("gaussian", order=[1], margins={1: "normal"}).fit(np.c_[A, B], A + B)
    assert model.vine_.order == ["x1"]


def test_probabilities_are_in_the_order_of_the_classes():
    labels = np.array(["mid", "zero", "high"])[np.digitize(A + NOISE / 3, [-0.5, 0.5])]
    model = jc.VineClassifier("gaussian").fit(np.c_[A, B], labels)
    rows = [[-2, 0], [0, 0], [2, 0]]
    assert model.predict(rows).tolist() == ["mid", "zero", "high"]
    assert model.predict_proba(rows).argmax(axis=1).tolist() == [1, 2, 0]


def test_scikit_learn_is_optional():
    code = "import sys; sys.modules['sklearn'] = None; from jaxcop import *; print(fit)"
    command = [sys.executable, "-c", f"{code}; import jaxcop; jaxcop.VineRegressor"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert "function fit" in ended.stdout and "need scikit-learn" in ended.stderr
