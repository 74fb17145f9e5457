"""Strata and clusters, against a jackknife, independent rows and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from experiments.survey_samples import survey
from jaxcop.pairs.design import read_design

pytestmark = pytest.mark.filterwarnings("ignore:The rows lie in so few clusters")
TABLE = survey(jc.Copula("gaussian", 0.6), 0, clusters=24, strata=4, size=80, within=0.3)
X, Y = TABLE["x"], TABLE["y"]
DESIGN = {"sampling_weights": TABLE["w"], "strata": TABLE["stratum"], "clusters": TABLE["cluster"]}
OF_Y = {
    "points": (Y, {}),
    "zeros": (Y.clip(lower=0.5), {}),
    "levels": (Y // 0.25, {"kinds": ("ordinal", "ordinal")}),
    "law": (np.log(Y / (1 - Y)), {"margin": "normal"}),
    "two continuous": (Y, {"kinds": ("continuous", "continuous")}),
}


def jackknife(table, estimate):
    """The covariance of `estimate(weights)`, as each cluster in turn loses a twentieth of its weight."""
    total = 0
    for _, stratum in table.groupby("stratum"):
        weights = [
            table["w"] * (1 - (table["cluster"] == own) / 20) for own in stratum["cluster"].unique()
        ]
        found = 20 * np.array(list(map(estimate, weights)))
        total += np.atleast_2d(np.cov(found.T)) * len(found)
    return total


@pytest.mark.parametrize("kind", OF_Y)
def test_errors_are_those_of_an_infinitesimal_jackknife(kind):
    y, options = OF_Y[kind]
    x = X + np.sin(np.arange(len(X))) / 3 if kind == "two continuous" else X
    (se,) = jc.fit(x, y, "gaussian", **DESIGN, **options).to_frame()["se"][0]
    variance = jackknife(
        TABLE, lambda w: jc.fit(x, y, "gaussian", sampling_weights=w, **options).best.params
    )
    assert se == pytest.approx(np.sqrt(variance.item()), rel=0.02)


@pytest.mark.parametrize("kind", ["points", "zeros", "levels", "law"])
def test_clusters_of_one_row_give_the_usual_errors_and_criteria(kind):
    # Without its weights the survey has no dependence, so here they are repeats.
    rows = TABLE.index.repeat(TABLE["w"])
    y, options = OF_Y[kind]
    plain, alone = (
        jc.fit(X[rows], y[rows], "gaussian,student,clayton_0", **options, **design)
        .to_frame()
        .set_index("family")
        for design in ({}, {"clusters": range(len(rows))})
    )
    for family in ("gaussian", "clayton"):
        assert alone["se"][family] == pytest.approx(plain["se"][family], rel=0.01)
    np.testing.assert_allclose(alone["aic"][plain.index], plain["aic"], atol=0.02)


def test_copies_of_a_row_in_one_cluster_tell_nothing_more():
    table = survey(jc.Copula("gaussian", 0.6), 0, clusters=20, weighted=False)[:300]
    x, y = table["x"], table["y"] // 0.25
    options = {"kinds": ("ordinal", "ordinal"), "clusters": x.index}
    once, thrice = (jc.fit(x, y, "gaussian,clayton_0", [k] * 300, **options) for k in (1, 3))
    for column, factor in {"se": 1, "aic": 3}.items():
        found = [np.hstack(own.to_frame()[column]) for own in (once, thrice)]
        np.testing.assert_allclose(found[1], factor * found[0], rtol=1e-3)
    statistics = [own.vuong("gaussian", "clayton", "aic").statistic for own in (once, thrice)]
    assert statistics[0] == pytest.approx(statistics[1], rel=1e-3)
    tests = [own.adequacy(replicates=199) for own in (once, thrice)]
    assert tests[0].p_value == pytest.approx(tests[1].p_value, abs=0.03)
    assert tests[0].kl_interval == pytest.approx(tests[1].kl_interval, rel=0.02)
    np.testing.assert_allclose(*(own.held_out()["gain_se"] for own in (once, thrice)), rtol=0.02)


def test_repeats_within_strata_are_so_many_rows():
    counts = TABLE.assign(y=Y // 0.25).value_counts(["x", "y", "stratum"]).reset_index()
    found = jc.polychoric(counts["x"], counts["y"], counts["count"], strata=counts["stratum"])
    assert found.se == pytest.approx(jc.polychoric(X, Y // 0.25, strata=TABLE["stratum"]).se)


def test_a_cluster_counts_even_if_its_rows_are_dropped():
    """So a subgroup is fitted by making the other rows missing."""
    y = Y.mask(TABLE["cluster"] >= 4).mask(TABLE["stratum"] > 0, Y)
    found = jc.polyserial(X, y, **DESIGN)
    assert np.isfinite(found.se) and "24 clusters in 4 strata" in " ".join(found.notes)
    relabelled = jc.polyserial(X, y, **DESIGN | {"clusters": TABLE["cluster"] // 4})
    assert relabelled.se == pytest.approx(found.se)


def test_a_design_that_gives_no_variance_is_named():
    lonely = TABLE["stratum"].astype(str).mask(TABLE["cluster"] == 3, "north")
    for options, message in [
        ({"strata": lonely}, "the stratum 'north' has only one cluster"),
        ({"strata": None, "clusters": [1] * len(X)}, "are in one cluster"),
        ({"sampling_weights": TABLE["cluster"] == 3}, "are in one cluster"),
        ({"clusters": [1, 2]}, "clusters has 2 values"),
        ({"sampling_weights": None, "criterion": "bic"}, "BIC cannot"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.fit(X, Y, "gaussian", **DESIGN | options)
    gaps = TABLE["cluster"].mask(TABLE.index < 7)
    assert jc.polyserial(X, Y, clusters=gaps).dropped == 7


@pytest.mark.parametrize(
    ("clusters", "weights", "degrees"),
    [
        (np.arange(800) // 20, np.arange(800) < 60, "2 degrees"),
        (np.arange(800).clip(760), None, "1 degree "),
    ],
)
def test_few_or_uneven_clusters_are_warned_of(clusters, weights, degrees):
    table = survey(jc.Copula("gaussian", 0.6), 0, clusters=40, weighted=False)[:800]
    with pytest.warns(UserWarning, match=f"only about {degrees}"):
        fitted = jc.fit(
            table["x"],
            table["y"],
            "gaussian,clayton_0",
            clusters=clusters,
            sampling_weights=weights,
        )
    test = fitted.vuong("gaussian", "clayton")
    assert test.p_value == pytest.approx(
        2 * stats.t.sf(abs(test.statistic), int(degrees[0])), rel=0.3
    )


def test_long_labels_stay_apart_and_blank_ones_are_missing():
    long = pd.array([None, *(TABLE["cluster"][1:] + 10**17).tolist()], "Int64")
    texts = [" ", *TABLE["cluster"][1:].astype(str)]
    first, second = (jc.polyserial(X, Y, clusters=own) for own in (long, texts))
    assert first.dropped == second.dropped == 1 and first.se == pytest.approx(second.se)


def test_a_flat_valley_has_the_usual_errors():
    x, y = survey(jc.Copula("gaussian", 0.5), 3, clusters=40, within=0, weighted=False)[
        ["x", "y"]
    ].T.to_numpy()
    plain, same = (jc.fit(x, y, "bb8_180", strata=own).to_frame()["se"][0] for own in (None, 0 * x))
    np.testing.assert_allclose(same, plain, rtol=0.05)


def test_random_signs_have_the_designs_variance():
    design, _ = read_design([0, 0, 1, 1, 1, 1], [0, 1, 0, 1, 2, 2], np.ones(6))
    generator = np.random.default_rng(0)
    factors = np.array([design.multipliers(generator) for _ in range(4000)])
    np.testing.assert_allclose(factors.T @ factors / 4000, design.covariance(np.eye(6)), atol=0.05)


def test_the_adequacy_test_keeps_its_size_and_finds_a_wrong_family():
    def p_value(truth, seed):
        table = survey(truth, seed, clusters=50, within=0.3)
        design = {"sampling_weights": table["w"], "clusters": table["cluster"]}
        return jc.fit(table["x"], table["y"], "gaussian", **design).adequacy(replicates=99).p_value

    true = np.array([p_value(jc.Copula("gaussian", 0.6), seed) for seed in range(60)])
    assert abs(true.mean() - 0.5) < 0.11 and np.sum(true <= 0.05) <= 8
    assert p_value(jc.Copula("clayton", 2), 0) == 0.01


@pytest.mark.parametrize(
    "design", [DESIGN, {"sampling_weights": TABLE["w"]}, {"strata": TABLE["stratum"]}]
)
def test_the_test_does_not_depend_on_the_order_of_the_rows(design):
    copula = jc.Copula("gaussian", 0.6)
    backwards = {name: own[::-1] for name, own in design.items()}
    first = jc.adequacy(X, Y, copula, 99, **design)
    second = jc.adequacy(X[::-1], Y[::-1], copula, 99, **backwards)
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())
    band = first.qq.to_frame()
    assert band["fitted"].between(band["lower"], band["upper"]).mean() > 0.99


def test_a_survey_has_a_report_and_can_be_saved(tmp_path):
    fitted = jc.fit(X, Y, "gaussian,spline", **DESIGN)
    page = fitted.report(tmp_path, replicates=39).read_text()
    assert "24 clusters in 4 strata" in page and page.count("<img") == 1
    pd.testing.assert_frame_equal(
        jc.FitResult.from_json(fitted.to_json()).to_frame(), fitted.to_frame()
    )
