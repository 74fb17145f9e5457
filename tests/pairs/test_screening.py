import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from experiments import auto_mpg_data


@pytest.mark.filterwarnings("ignore:The correlation matrix")
def test_the_auto_mpg_tree():
    cars = auto_mpg_data.load()
    result = jc.screen(cars, "gaussian", skip=["mpg"], ties="midrank", adequacy=True, replicates=19)
    edges = {(row.first, row.second): abs(row.correlation) for row in result.tree.itertuples()}
    expected = {
        ("cylinders", "weight"): 0.972,
        ("cylinders", "horsepower"): 0.927,
        ("cylinders", "origin"): 0.828,
    }
    expected |= {("cylinders", "model_year"): 0.435, ("horsepower", "acceleration"): 0.691}
    assert edges == pytest.approx(expected, abs=5e-4)
    assert result.correlations.loc["origin", "weight"] == pytest.approx(-0.729, abs=5e-4)
    complete = cars[["horsepower", "weight"]].dropna()
    scores = stats.norm.ppf(complete.rank() / (len(complete) + 1))
    assert result.correlations.loc["weight", "horsepower"] == pytest.approx(
        np.corrcoef(scores.T)[0, 1]
    )
    pairs = result.to_frame()
    assert len(pairs) == 8 and set(pairs["n"]) == {392, 398} and pairs["p_value"][0] == 0.05
    # As intervals, only the 13 model years are tied enough to show.
    tree = jc.screen(cars, "gaussian", skip=["mpg"]).tree
    expected["cylinders", "model_year"] = 0.426
    edges = {(row.first, row.second): abs(row.correlation) for row in tree.itertuples()}
    assert edges == pytest.approx(expected, abs=5e-4)


def test_typing_overrides_and_a_pair_with_no_common_rows():
    rng = np.random.default_rng(0)
    early = np.arange(60) < 30
    frame = pd.DataFrame(
        {
            "id": range(60),
            "same": 1,
            "word": rng.choice(["lo", "hi"], 60),
            "rated": rng.choice(["10. Top", "2. Low"], 60),
            "early": np.where(early, rng.integers(3, size=60), np.nan),
            "late": np.where(early, np.nan, rng.normal(size=60)),
        }
    )
    result = jc.screen(frame, "gaussian")
    assert list(result.columns["type"]) == ["skipped"] * 2 + ["ordinal"] * 3 + ["continuous"]
    assert list(result.to_frame()["status"]) == ["converged"] * 2 + ["too_few_rows"] and np.isnan(
        result.correlations.loc["early", "late"]
    )
    changed = jc.screen(frame, "gaussian", continuous=["ID"], levels={"word": ["lo", "hi"]})
    expected = jc.polyserial(frame["word"] == "hi", frame["id"]).rho
    assert changed.correlations.loc["word", "id"] == pytest.approx(expected, abs=1e-12)


def latent_table(n=400):
    rng = np.random.default_rng(1)
    a, b, c, d = (rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, 4))).T
    columns = {"a": np.digitize(a, [-1, 0.5]), "b": np.digitize(b, [-0.5, 0, 1])}
    return pd.DataFrame(columns | {"spent": np.maximum(c, 0.5), "d": d})


def test_all_pairs_are_fitted_and_correlated_as_single_fits_would_be():
    table = latent_table()
    result = jc.screen(table, "gaussian", pairs="all")
    pairs = result.to_frame()
    assert len(pairs) == 6 and pairs["evidence"].is_monotonic_decreasing and not result.notes
    for pair in pairs.itertuples():
        kinds = tuple(pair.kinds.split(", "))
        single = jc.fit(table[pair.first], table[pair.second], "gaussian", kinds=kinds)
        (rho,) = single.best.params
        assert pair.params[0] == pytest.approx(rho) and pair.interval_rows == single.interval_rows
        assert result.correlations.loc[pair.first, pair.second] == pytest.approx(rho)
    assert len(result.qq("spent", "d").to_frame()) == len(table)


def test_pairs_are_ordered_by_evidence_that_allows_for_the_levels():
    # The statistic grows with the levels, so nine that fit outscore two that do not.
    rng = np.random.default_rng(0)
    y, noise, other = rng.normal(size=(3, 1500))
    fitting = np.digitize(0.5 * y + noise, np.linspace(-1.5, 1.5, 8))
    table = {"fitting": fitting, "bent": 0.5 * y + 0.12 * y**2 + other > 0, "y": y}
    first, second = jc.screen(table, "gaussian").to_frame().itertuples()
    assert first.ordinal == "bent" and first.misfit < second.misfit
    assert first.evidence > 2 > second.evidence


def test_sampling_weights_by_name_or_as_values():
    table = latent_table()
    weights = np.exp(table["d"] / 2)
    named = jc.screen(table.assign(w=weights), "gaussian", sampling_weights="w")
    given = jc.screen(table, "gaussian", sampling_weights=7 * weights)
    pd.testing.assert_frame_equal(named.correlations, given.correlations)
    assert named.columns["reason"].iloc[-1] == "the sampling weights"
    assert named.to_frame()["misfit"].isna().all()
    tested = (
        jc.screen(table, "gaussian", sampling_weights=weights, adequacy=True).to_frame().iloc[0]
    )
    pair = table[tested["ordinal"]], table[tested["continuous"]]
    alone = jc.fit(*pair, "gaussian", sampling_weights=weights).adequacy(replicates=199)
    assert tested[["p_value", "kl"]].tolist() == pytest.approx([alone.p_value, alone.kl], abs=1e-5)
    expected = jc.polychoric(table["a"], table["b"], sampling_weights=weights).rho
    assert named.correlations.loc["a", "b"] == pytest.approx(expected)
    for options, message in [
        ({"sampling_weights": -weights}, "must not be negative"),
        ({"sampling_weights": weights[1:]}, "399 values"),
        ({"pairs": "every"}, "'mixed' or 'all'"),
        ({"ties": "none"}, "ties must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.screen(table, "gaussian", **options)


def test_separated_pairs_are_named_and_columns_that_never_meet_get_a_status():
    table = latent_table().assign(high=lambda table: table["d"] > 0)
    table.loc[:199, "spent"] = table.loc[200:, "d"] = np.nan
    with pytest.warns(UserWarning) as caught:
        pairs = jc.screen(table, "gaussian", pairs="all").to_frame()
    assert "complete separation of high and d," in str(caught[0].message)
    assert pairs.iloc[-1][["first", "status"]].tolist() == ["spent", "too_few_rows"]


def test_correlations_that_no_joint_law_has_are_warned_of():
    # Each pair of columns is seen in its own third of the rows.
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(90, 1)) + 0.2 * rng.normal(size=(90, 3)))
    table.loc[:29, 0] = table.loc[30:59, 1] = table.loc[60:, 2] = np.nan
    table.loc[:29, 1] *= -1
    with pytest.warns(UserWarning, match="not positive definite"):
        result = jc.screen(table)
    least = np.linalg.eigvalsh(result.correlations)[0]
    assert least < 0 and f"{least:.2g}" in result.notes[0]
