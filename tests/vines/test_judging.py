"""Cross-validation, effects, the simplifying assumption and the report."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from experiments.conditional_truths import changing_table

A, B, NOISE = np.random.default_rng(0).normal(size=(3, 600))
TABLE = pd.DataFrame({"a": A, "b": 0.9 * A + 0.4 * B}).eval("y = 2 * a - b + 0.5 * @NOISE")


@pytest.fixture(scope="module")
def vine():
    return jc.fit_vine(TABLE, "y", "gaussian", margins=dict.fromkeys(TABLE, "normal"))


def test_cross_validation_gives_the_scores_of_the_true_law(vine):
    scores = pickle.loads(pickle.dumps(vine)).cross_validate(3)
    spreads = {"vine": 0.5 * NOISE.std(), "margin": TABLE["y"].std()}
    for name, spread in spreads.items():
        own = scores[name]
        assert own["log_score"] == pytest.approx(-stats.norm(0, spread).entropy(), abs=0.02)
        assert own["squared_error"] == pytest.approx(spread**2, rel=0.03)
        assert own["width_80"] == pytest.approx(2.563 * spread, rel=0.03)
        assert own["coverage_80"] == pytest.approx(0.8, abs=0.04)
    gain = (TABLE["y"] - TABLE["y"].mean()) ** 2 - (0.5 * NOISE) ** 2
    assert scores["se"]["squared_error"] == pytest.approx(gain.sem(), rel=0.05)
    with pytest.raises(ValueError, match="loaded from JSON"):
        jc.Vine.from_json(vine.to_json()).cross_validate()
    with pytest.raises(ValueError, match="folds must be"):
        vine.cross_validate(1)


def test_cross_validation_is_not_flattered_by_noise():
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 6))).add_prefix("x")
    fitted = jc.fit_vine(table, "x0", "gaussian", order=list(table)[1:], criterion="aic")
    errors = fitted.cross_validate(3).loc["squared_error"]
    assert np.mean((fitted.mean(table) - table["x0"]) ** 2) < table["x0"].var(ddof=0)
    assert errors["vine"] > errors["margin"]


@pytest.mark.filterwarnings("ignore:.*row")
def test_cross_validation_deals_out_repeats_and_survives_rare_levels():
    counts = {"x": [0, 0, 1, 1, 1], "y": [0, 1, 0, 1, 1], "rare": [0, 0, 0, 0, 1]}
    fitted = jc.fit_vine(
        counts, "y", "gaussian", weights=[400, 100, 100, 399, 1], order=["x", "rare"]
    )
    scores = fitted.cross_validate(3)["vine"]
    assert scores["accuracy"] == pytest.approx(0.8) and scores["brier_score"] == pytest.approx(
        0.32, abs=0.005
    )


def test_the_effects_of_a_linear_model_are_its_slopes(vine):
    """Taken alone, b rises with y."""
    for ax in vine.plot_effects():
        x, median = ax.lines[2].get_data()
        expected = {"a": 2, "b": -1}[ax.get_xlabel()]
        np.testing.assert_allclose(np.diff(median) / np.diff(x), expected, atol=0.1)
    plt.close("all")


@pytest.mark.parametrize("slope", [0, 0.45])
def test_a_copula_that_changes_with_a_given_column_is_found(slope):
    table, kl = changing_table(0, 2000, slope)
    other = np.random.default_rng(1).normal(size=2000)
    checks = jc.fit_vine(table.assign(w=other), "b", "gaussian", order=["w", "z", "a"]).check()
    assert checks.query("tree == 1")["simplifying_p_value"].isna().all()
    (edge,) = checks.query("tree == 3").itertuples()
    assert edge.kl == pytest.approx(kl, abs=0.015)
    assert (checks["adjusted_simplifying_p_value"] < 0.05).sum() == bool(slope)
    assert not slope or (edge.varies_with, edge.Index) == ("z", 0)


def test_the_report_opens_with_the_predictions(tmp_path):
    table = TABLE.assign(y=np.where(TABLE["y"] > 0, "<b>", "$low$")).rename(columns={"a": "<i>"})
    fitted = jc.fit_vine(table, "y", "gaussian")
    page = fitted.report(tmp_path).read_text()
    parts = ["5-fold cross-validation", "Calibration", "The effect of each predictor", "Tree 1"]
    assert sorted(parts, key=page.index) == parts and "<i>" not in page
    saved = pd.read_csv(tmp_path / "scores.csv", index_col="measure")
    pd.testing.assert_frame_equal(saved, fitted.cross_validate())
    loaded = jc.Vine.from_json(fitted.to_json())
    assert "On the rows that were given" in loaded.report(tmp_path, table).read_text()
    jc.fit_vine(table, families="gaussian").report(tmp_path)
    assert not (tmp_path / "effects.png").exists()
