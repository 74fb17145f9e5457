"""Vines, against pyvinecopulib, SciPy and simulation. They use few families, which compile quickly."""

import json

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import integrate, special, stats

import jaxcop as jc
from experiments.vine_tables import peer_data
from jaxcop.vines.checks import chi_square_tail, holm
from jaxcop.vines.structure import linking_order, partial_correlation, trees_of
from tests.vines.selection_loss import beside_the_full_search

FAMILIES = "gaussian,clayton"
GRADES = ["low", "medium", "high"]
# The path a - b - c - d, and then its second tree.
TRUTH = {
    ("a", "b"): ("clayton", 0, 3.0),
    ("b", "c"): ("gaussian", 0, 0.75),
    ("c", "d"): ("clayton", 90, 2.5),
    ("a", "c"): ("clayton", 180, 0.5),
    ("b", "d"): ("gaussian", 0, 0.25),
}


def known_table(n, seed):
    """Its ordinal columns are b and c, so the second tree is that of the latent variables only roughly."""
    copulas = [
        pv.Bicop(family=getattr(pv.BicopFamily, family), rotation=turn, parameters=np.c_[value])
        for family, turn, value in TRUTH.values()
    ]
    structure = pv.DVineStructure([1, 2, 3, 4], 2)
    truth = pv.Vinecop.from_structure(structure=structure, pair_copulas=[copulas[:3], copulas[3:]])
    a, b, c, d = truth.sample(n, seeds=[seed]).T
    columns = {
        "a": stats.gamma.ppf(a, 3),
        "b": np.digitize(b, [0.2, 0.5, 0.7, 0.9]),
        "c": np.digitize(c, [0.3, 0.65]),
        "d": stats.norm.ppf(d),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def table():
    return known_table(1500, 1)


@pytest.fixture(scope="module")
def vine(table):
    return jc.fit_vine(table, "a", FAMILIES, order=["b", "c", "d"], regularise=False)


@pytest.fixture(scope="module")
def ordinal_vine(table):
    return jc.fit_vine(table, "c", FAMILIES, regularise=False)


def peer_of(vine):
    return pv.Vinecop.from_json(vine.to_vinecopulib_json())


def with_edges(vine, copulas):
    """The vine with other copulas on its first edges."""
    fields = json.loads(vine.to_json()) | {"predictor_count": None}
    for edge, (family, rotation, params) in zip(fields["edges"], copulas, strict=False):
        edge.update(family=family, rotation=rotation, params=params, edf=len(params))
    return jc.Vine.from_json(json.dumps(fields))


def test_trees_are_those_of_a_regular_vine():
    rng = np.random.default_rng(0)
    for count in (4, 5, 9):
        correlations = np.corrcoef(rng.normal(size=(count, count + 3)))
        trees = list(trees_of(correlations))
        assert [len(tree) for tree in trees] == list(range(count - 1, 0, -1))
        edges = [edge for tree in trees for edge in tree]
        # The partial correlations of a regular vine, and of nothing less, give the determinant.
        factors = [1 - partial_correlation(correlations, edge) ** 2 for edge in edges]
        assert np.prod(factors) == pytest.approx(np.linalg.det(correlations))
        for depth in (1, 2):
            order = linking_order([e for e in edges if len(e.given) < depth], count)
            assert [len(link.edges) for link in order] == [min(i, depth) for i in range(count)]


def test_the_first_tree_is_that_of_screen_and_has_the_fits_of_its_pairs(table):
    first = jc.fit_vine(table, families=FAMILIES, truncation=1, regularise=False).to_frame()
    screened = jc.screen(table, "gaussian").tree
    assert set(map(frozenset, first[["first", "second"]].to_numpy())) == set(
        map(frozenset, screened[["first", "second"]].to_numpy())
    )
    for edge in first.itertuples():
        kinds = ["ordinal" if name in "bc" else "continuous" for name in (edge.first, edge.second)]
        alone = jc.fit(table[edge.first], table[edge.second], FAMILIES, kinds=kinds).best
        assert (edge.family, edge.rotation) == (alone.family, alone.rotation)
        np.testing.assert_allclose(edge.params, alone.params, rtol=1e-3)


def test_the_peer_gives_each_row_our_log_density(table, vine, ordinal_vine):
    lopsided = [("tawn", 90, [0.9, 0.4, 2.0]), ("tawn", 0, [0.3, 0.8, 2.0])] * 3
    zeros = table.assign(a=np.maximum(table["a"] - 2, 0))
    for own, rows in [
        (vine, table),
        (ordinal_vine, table),
        (with_edges(vine, lopsided), table),
        (jc.fit_vine(zeros, None, FAMILIES, 2), zeros),
    ]:
        theirs = np.log(peer_of(own).pdf(peer_data(rows)[0]))
        assert np.quantile(np.abs(own.logpdf(rows) - theirs), 0.995) < 1e-6
    assert vine.logpdf(table).sum() == pytest.approx(vine.loglik, abs=1e-8)
    assert peer_of(vine).loglik(vine.uniforms()) == pytest.approx(vine.loglik, abs=1e-3)


def test_each_deeper_edge_is_the_peers_fit_on_the_same_structure(table, vine):
    ours = peer_of(vine)
    controls = pv.FitControlsVinecop(
        family_set=[pv.BicopFamily.indep, pv.BicopFamily.gaussian, pv.BicopFamily.clayton],
        selection_criterion="aic",
        preselect_families=False,
    )
    data, types = peer_data(table)
    theirs = pv.Vinecop.from_data(
        data, controls=controls, structure=ours.structure, var_types=types
    )
    assert vine.aic == pytest.approx(theirs.aic(), abs=0.05)


def test_a_row_far_from_the_model_keeps_its_digits():
    levels = np.repeat(np.arange(10), 30)
    shifted = np.clip(levels + np.tile([-1, 0, 0, 1, 0], 60), 0, 9)
    fitted = jc.fit_vine({"x": levels, "y": shifted}, "y", "gaussian", regularise=False)
    ((rho,),) = fitted.to_frame()["params"]
    top = special.ndtri(np.mean(shifted < 9))

    def scaled(z):
        return np.exp(
            stats.norm.logpdf(z) + special.log_ndtr((rho * z - top) / np.sqrt(1 - rho**2))
        )

    truth = np.log(integrate.quad(scaled, -8, special.ndtri(0.1), epsabs=0)[0] / 0.1)
    assert truth < -50
    assert np.log(fitted.predict_proba({"x": [0]})[0, -1]) == pytest.approx(truth, abs=1e-7)
    expected = truth - np.log(np.mean(shifted == 9))
    assert fitted.logpdf({"x": [0], "y": [9]})[0] == pytest.approx(expected, abs=1e-7)


def test_refitting_its_own_sample_recovers_a_vine(vine):
    sample = vine.simulate(6000, seed=1)
    assert sample.equals(vine.simulate(6000, seed=1)) and set(sample["c"]) == {0, 1, 2}
    refit = jc.fit_vine(sample, "a", FAMILIES, criterion="bic")
    both = vine.to_frame().merge(refit.to_frame(), on=["first", "second"])
    strong = both[both["tau_x"].abs() > 0.1]
    assert len(both) == 6 and len(strong) >= 4
    assert (strong["family_x"] == strong["family_y"]).all()
    assert (strong["rotation_x"] == strong["rotation_y"]).all()
    np.testing.assert_allclose(both["tau_x"], both["tau_y"], atol=0.04)


def test_level_probabilities_are_the_peers_ratios_of_densities(table, ordinal_vine):
    rows = table[:50]
    shares = table["c"].value_counts(normalize=True).sort_index()
    peer = peer_of(ordinal_vine)
    joint = np.column_stack(
        [share * peer.pdf(ordinal_vine.uniforms(rows.assign(c=c))) for c, share in shares.items()]
    )
    ours = ordinal_vine.predict_proba(rows.drop(columns="c"))
    # The peer takes an interval under 5e-5 wide as a point.
    clear = ours.min(axis=1) > 1e-3
    assert clear.sum() > 25
    np.testing.assert_allclose(ours[clear], (joint.T / joint.sum(axis=1)).T[clear], atol=1e-7)
    np.testing.assert_allclose(ours.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(ordinal_vine.cdf(rows, 1), ours[:, :2].sum(axis=1), atol=1e-12)
    medians = (ours.cumsum(axis=1) < 0.5).sum(axis=1)
    np.testing.assert_array_equal(ordinal_vine.quantile(rows, 0.5), medians)


def test_quantiles_cover_and_agree_with_the_cdf_and_the_mean(vine):
    new = known_table(4000, 2)
    low, high = vine.quantile(new, [0.1, 0.9]).T
    assert 0.77 < np.mean((low <= new["a"]) & (new["a"] <= high)) < 0.83
    np.testing.assert_allclose(vine.cdf(new, high), 0.9, atol=1e-7)
    assert vine.cdf(new[:2], [-1, 1e3]).tolist() == [0, 1]
    every = vine.quantile(new[:5], (np.arange(4000) + 0.5) / 4000)
    np.testing.assert_allclose(vine.mean(new[:5]), every.mean(axis=1), atol=2e-3)


def test_the_check_passes_a_true_vine_and_finds_a_wrong_edge(table, vine):
    sample = vine.simulate(1500, seed=3)
    assert jc.fit_vine(sample, "a", FAMILIES).check()["adjusted_p_value"].min() > 0.05
    checks = jc.fit_vine(table, None, "gaussian", 1).check()
    rejected = checks[checks["adjusted_p_value"] < 0.001]
    assert set(map(frozenset, rejected[["first", "second"]].to_numpy())) == {
        frozenset("ab"),
        frozenset("cd"),
    }
    assert (rejected["kl"] > 0.01).all()
    two_by_two = jc.fit_vine((table[["a", "b"]] > 2).astype(int), families="gaussian").check()
    assert two_by_two["df"].item() == 0 and two_by_two["p_value"].isna().all()


def test_p_values_and_their_adjustment():
    for df in (1, 2, 9, 14):
        for statistic in (0, 0.3, 12, 900):
            assert chi_square_tail(statistic, df) == pytest.approx(stats.chi2.sf(statistic, df))
    np.testing.assert_allclose(
        holm(np.array([0.04, np.nan, 0.01, 0.03])), [0.06, np.nan, 0.03, 0.06]
    )


def test_truncation_stops_where_a_tree_does_not_pay():
    chain = np.random.default_rng(0).normal(size=(800, 7)).cumsum(axis=1)
    frame = pd.DataFrame(chain, columns=list("abcdefg"))
    done = []
    assert len(jc.fit_vine(frame, None, "gaussian", 2, progress=done.append).to_frame()) == 11
    assert done == [0, 6, 11]
    assert set(jc.fit_vine(frame, None, "gaussian", "aic").to_frame()["tree"]) == {1}
    by_aic = jc.fit_vine(frame, "g", "gaussian", "aic")
    assert by_aic.predictors == ["f"] and by_aic.to_frame()["tree"].max() < 6
    assert by_aic.mean({"f": [0.0]}).shape == (1,)
    with pytest.raises(ValueError, match="number of trees"):
        jc.fit_vine(frame, truncation=0)


def test_missing_codes_merges_and_levels_carry_over_to_new_rows_and_json(table):
    frame = table.assign(c=np.array(GRADES)[table["c"]], d=table["d"].mask(table.index < 30, -99))
    fitted = jc.fit_vine(
        frame, "c", FAMILIES, merge={"b": {4: 3}}, missing={"d": -99}, complete_rows=True
    )
    assert (fitted.n, fitted.dropped) == (1470, 30)
    assert fitted.levels == {"b": [0, 1, 2, 3], "c": GRADES}
    loaded = jc.Vine.from_json(fitted.to_json())
    pd.testing.assert_frame_equal(loaded.to_frame(), fitted.to_frame())
    rows = {"a": [2.0] * 3, "b": [3, 4, 3], "d": [0.1, 0.1, -99]}
    merged, joined, missing = loaded.predict_proba(rows)
    assert (merged == joined).all() and (
        missing == loaded.predict_proba(rows | {"d": np.nan})[2]
    ).all()
    assert (merged == fitted.predict_proba(rows)[0]).all()
    assert loaded.quantile(rows, 0.5)[0] in GRADES
    assert list(loaded.simulate(5)["c"].cat.categories) == GRADES
    pd.testing.assert_frame_equal(loaded.check(frame), fitted.check())
    with pytest.raises(ValueError, match="does not hold its rows"):
        loaded.check()


def test_what_cannot_be_done_is_refused(table, vine):
    fields = json.loads(vine.to_json())
    with pytest.raises(ValueError, match="regular vine"):
        jc.Vine.from_json(json.dumps(fields | {"edges": fields["edges"][1:]}))
    with pytest.raises(ValueError, match="newer jaxcop"):
        jc.Vine.from_json(json.dumps(fields | {"format_version": 4}))
    with pytest.raises(ValueError, match=r"the edge b, a cannot be exported.*no plackett"):
        with_edges(vine, [("plackett", 0, [2.0])]).to_vinecopulib_json()
    with pytest.raises(ValueError, match="a is continuous"):
        vine.predict_proba(table)
    with pytest.raises(ValueError, match="no column 'b'"):
        vine.mean(table.drop(columns="b"))
    with pytest.raises(ValueError, match="the response e was left out: constant"):
        jc.fit_vine(table.assign(e=1), "e")
    with pytest.raises(ValueError, match=r"too few rows: 5 of 1,500.*d \(1,495\)"):
        jc.fit_vine(table.assign(d=table["d"][:5]), complete_rows=True)


def test_a_copied_column_is_warned_of(table):
    with pytest.warns(UserWarning, match="all but perfect between a and e"):
        fitted = jc.fit_vine(table.assign(e=2 * table["a"]), families="gaussian")
    assert np.isfinite(fitted.loglik)


def test_a_fitted_pair_is_exported_with_its_types(table):
    x, y = table["b"], table["a"]
    result = jc.fit(x, y, "clayton")
    data = np.asfortranarray(peer_data(table[["b", "a"]])[0])
    gain = result.to_frame()["loglik"][0] - np.log(data[:, 0] - data[:, 2]).sum()
    for copula in (
        result.best,
        jc.FitResult.from_json(result.to_json()).best,
        jc.Copula.from_json(result.best.to_json()),
        jc.fit_many([x], [y], "clayton").copula(0),
    ):
        peer = pv.Bicop.from_json(copula.to_vinecopulib_json())
        assert peer.var_types == ["d", "c"] and peer.loglik(data) == pytest.approx(gain, abs=1e-5)
    assert result.best == jc.Copula("clayton", result.best.params)
    assert json.loads(result.best.to_vinecopulib_json(["c", "d"]))["vt"] == ["c", "d"]


def test_the_check_keeps_its_size_in_small_samples():
    p_values = []
    for seed in range(30):
        a, b = np.random.default_rng(seed).normal(size=(2, 100))
        fitted = jc.fit_vine({"x": a + b, "y": a}, families="gaussian")
        p_values.append(fitted.check()["p_value"].item())
    assert np.mean(np.array(p_values) < 0.05) <= 0.15 and 0.3 < np.mean(p_values) < 0.75


def test_truncation_does_not_lose_predictors_in_silence():
    noise = np.random.default_rng(1).normal(size=(300, 13))
    frame = pd.DataFrame(noise[:, :12]).add_prefix("x")
    frame["y"] = noise[:, :4].sum(axis=1) + noise[:, 12] / 2
    assert set(jc.fit_vine(frame, "y", "gaussian", "aic").predictors) >= {"x0", "x1", "x2", "x3"}
    with pytest.warns(
        UserWarning, match=r"only from x\d, though it also depends on x\d, x\d, x\d\."
    ):
        jc.fit_vine(frame, "y", "gaussian", 1)


def test_new_rows_in_other_forms(table):
    frame = table.assign(d=table["d"].round(1))
    frame.loc[0, "d"] = np.nan
    fitted = jc.fit_vine(frame, "d", "gaussian", order=["a", "b", "c"], complete_rows=True)
    shares = fitted.cdf(frame)
    assert np.isnan(shares[0]) and np.isfinite(shares[1:]).all()
    np.testing.assert_array_equal(fitted.cdf(frame.astype({"d": "float32"})), shares)
    assert fitted.cdf(frame.iloc[5]) == fitted.cdf(frame.iloc[5].to_dict()) == shares[5]


@pytest.mark.filterwarnings("ignore:With so few trees")
def test_a_far_outlier_counts_in_the_mean(table):
    frame = table.assign(a=table["a"].mask(table["a"] == table["a"].max(), 1e6))
    fitted = jc.fit_vine(frame, "a", "gaussian", 1)
    row = {"b": 2}
    logit = np.linspace(-8, 18, 1301)
    p = special.expit(logit)
    truth = np.trapezoid(fitted.quantile(row, p)[0] * p * (1 - p), logit)
    assert truth > 4 and fitted.mean(row).item() == pytest.approx(truth, rel=0.1)


def test_the_cdf_takes_limits_that_are_no_values(table, vine):
    np.testing.assert_array_equal(vine.cdf(table[:3], [-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    counted = jc.fit_vine(table, "b", "gaussian")
    rows = table.iloc[[0] * 4]
    first, second, *_ = counted.predict_proba(rows)[0]
    found = counted.cdf(rows, [-3, 0.5, 1.99, np.inf])
    np.testing.assert_allclose(found, [0, first, first + second, 1], atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*dropped as incomplete")
def test_sparse_levels_are_counted_in_the_complete_rows(table):
    top = table.index[table["b"] == table["b"].max()]
    fitted = jc.fit_vine(
        table.assign(a=table["a"].drop(top[3:])), None, "gaussian", 1, complete_rows=True
    )
    assert any(note.startswith("b has levels with few rows: 3 at") for note in fitted.notes)


def test_screening_on_coarse_rows_finds_the_best_candidates(vine):
    assert beside_the_full_search(vine, FAMILIES.split(","))["loss"].abs().max() < 0.01
