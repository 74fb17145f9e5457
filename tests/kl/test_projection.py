import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxcop as jc
from experiments.paper_models import CASES, MODELS
from tests.kl.dense_search import excess_over_dense_search

SUCCESS = ["converged", "at_bound"]
KEYS = ["model", "family", "rotation"]


def against_reference(names, families):
    ours = jc.project([MODELS[name] for name in names], families).to_frame()
    reference = pd.DataFrame(
        [{"model": i, **row} for i, name in enumerate(names) for row in CASES[name]["minima"]]
    )
    assert ours["status"].isin(SUCCESS).all() and (ours["kl_error"] <= 1e-7).all()
    both = ours.merge(reference, on=KEYS, suffixes=("", "_reference"))
    return both["kl"] - both["kl_reference"]


def test_the_papers_models_reach_the_reference():
    excess = against_reference(list(MODELS), ["simple", "tawn"])
    assert len(excess) == 35 * 22 and excess.abs().max() < 1e-6


def test_skew_normal_reaches_the_reference():
    # All 35 take minutes: experiments/paper_tables.py checks them. These have the hardest optima.
    assert against_reference(["A4", "B3", "E4"], "skew_normal").abs().max() < 1e-6


def random_mixtures(seed, categories, count):
    """With rare categories, either sign of dependence, and the scale of incomes."""
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(categories, 1.0), count)
    weights[::3, rng.integers(categories)] = 1e-3
    loc = np.cumsum(rng.uniform(0.1, 2.5, (count, categories)), 1) * rng.choice([-1, 1], (count, 1))
    scale = np.exp(rng.normal(0, 0.35, (count, categories)))
    return jc.Mixture(
        weights / weights.sum(1, keepdims=True), jc.Normal(5e4 + 1e4 * loc, 1e4 * scale)
    )


@pytest.mark.parametrize("categories", [2, 3, 7])
def test_random_models_reach_a_dense_search(categories):
    frame = excess_over_dense_search(random_mixtures(categories, categories, 3), ["simple", "tawn"])
    assert frame["status"].isin(SUCCESS).all() and frame["excess"].max() < 1e-6


@pytest.mark.parametrize(
    "family, models, position",
    [
        ("bb10_270", (52, 2, 300), 145),  # a weak model, with an optimum at theta = 100
        ("bb10_0", (55, 5, 300), 180),  # a rare category, with one just short of Clayton
        ("bb8_90", (55, 5, 300), 286),  # and one just short of Joe
        ("bb8_90", (53, 3, 300), 173),  # Frank's limit is a local optimum
        ("bb1_90", (53, 3, 300), 235),  # and here Clayton is
        ("bb1_0", (904, 4, 300), 257),  # and draws in a descent from between the limits
        ("bb10_0", (904, 4, 300), 137),  # the way to the optimum passes a start that is none
        ("bb10_90", (7307, 7, 60), 28),  # many categories make many basins
        ("bb10_180", (9110, 10, 300), 175),  # some of them very near Clayton
        ("bb7_270", (9105, 5, 300), 142),
        ("bb7_90", (507, 7, 400), 86),  # the first rule puts two optima in the wrong order
        ("bb1_0", (507, 7, 400), 321),
        ("tawn_180", (7205, 5, 60), 27),  # a ridge that fits the first rule's nodes is no optimum
        ("tawn_270", (7202, 2, 60), 12),  # a faint ridge deep in a corner
        ("bb10_0", (507, 7, 400), 369),  # 1 - pi is near 1e-16
        ("bb10_180", (21004, 4, 1024), 394),  # the optimum lies beyond the last float
        ("bb10_270", (21004, 4, 1024), 2),  # and here between two
        ("bb10_90", (22007, 7, 1600), 825),  # Clayton, next to that float, is worse
        ("bb10_180", (21002, 2, 1024), 54),  # a faint corner that the short table misses
        ("bb10_0", (21004, 4, 1024), 457),  # a faint optimum on the way to Clayton
        ("bb10_270", (22003, 3, 1600), 241),  # neighbouring basins
        ("bb10_0", (23003, 3, 1600), 376),
        ("bb10_270", (22003, 3, 1600), 826),
        ("bb10_90", (24003, 3, 1600), 27),  # optima that the first rule does not show
        ("bb10_0", (24003, 3, 1600), 618),
        ("bb10_90", (25003, 3, 1600), 677),  # a far larger theta at the same pi
        ("bb10_0", (24004, 4, 1600), 430),
        ("bb10_270", (22007, 7, 1600), 802),
        (
            "bb10_90",
            (26002, 2, 1600),
            1364,
        ),  # the last float, at a far smaller theta than Clayton's
        ("bb10_0", (25007, 7, 1600), 821),
        ("bb10_270", (22005, 5, 1600), 1134),
        ("bb10_90", (780, 3, 80_000), 7381),  # poor fits of ordinary models have distant rivals
        ("bb10_0", (780, 3, 80_000), 17396),
        ("bb10_270", (780, 3, 80_000), 47668),
        ("bb10_90", (780, 3, 80_000), 75493),
        ("tawn_0", (20004, 4, 128), 94),  # psi is 1e-5 short of 1
        ("tawn_180", (20003, 3, 128), 23),  # a sharper ridge in the same place
        ("tawn_90", (22007, 7, 1600), 1314),
        ("tawn_270", (21007, 7, 512), 322),  # the first rule leads every start astray
        ("tawn_0", (22005, 5, 1600), 1359),  # Gumbel is best, though not on the short table
    ],
)
def test_rival_optima_are_found(family, models, position):
    frame = excess_over_dense_search(random_mixtures(*models)[position : position + 1], family)
    assert frame["status"].isin(SUCCESS).all() and frame["excess"].max() < 1e-6


def test_bb7_leaves_a_local_optimum_on_its_bound():
    (models,), _ = jc.Study.example("mixtures").expand(0, 1000)
    assert excess_over_dense_search(models[528:529], "bb7_180")["excess"].max() < 1e-6


def scipy_divergence(joint, cdf, shares, copula, span):
    cuts = np.minimum(np.r_[0, np.cumsum(shares)[:-1], 1], 1)

    def integrand(y):
        density = joint(y)
        cell = copula.log_cell(
            cuts[:-1], cuts[1:], np.full(len(shares), np.clip(cdf(y), 1e-300, 1 - 1e-16))
        )
        return np.sum(special.xlogy(density, density / density.sum()) - density * cell)

    return integrate.quad(integrand, *span, epsabs=1e-9, limit=200)[0]


def test_reported_kl_is_the_true_kl():
    model = random_mixtures(0, 3, 1)[0]
    law = stats.norm(model.components.loc, model.components.scale)
    span = law.ppf(1e-13).min(), law.isf(1e-13).max()
    for row in jc.project(model, ["gaussian", "bb7", "bb10"]).to_frame().itertuples():
        copula = jc.Copula(row.family, row.params, row.rotation)
        truth = scipy_divergence(
            lambda y: model.weights * law.pdf(y),
            lambda y: model.weights @ law.cdf(y),
            model.weights,
            copula,
            span,
        )
        assert row.kl == pytest.approx(truth, abs=2e-7)


def test_probit_on_a_normal_margin_is_gaussian():
    models = jc.OrdinalRegression(jc.Normal(4e4, 1e4), [-2e-4, 3e-3], [[7, 9], [-121, -110]])
    winners = jc.project(models, ["gaussian", "student", "frank"]).winners()
    assert list(winners["family"]) == ["gaussian"] * 2 and (winners["kl"] < 1e-8).all()
    np.testing.assert_allclose(
        np.concatenate(winners["params"]), [2 / 5**0.5, -30 / 901**0.5], atol=1e-5
    )


def test_nearly_separated_components_leave_every_fit_sound():
    frame = jc.project(random_mixtures(105, 5, 25)[22]).to_frame()
    kl = frame.groupby("family")["kl"].min()
    assert frame["status"].isin(SUCCESS).all() and kl["bb10"] < kl["clayton"] + 1e-7


def test_an_empty_category_changes_nothing():
    with_gap = jc.Mixture([0.5, 0, 0.5], jc.Normal([1, 9, 2]))
    kl = jc.project([with_gap, MODELS["A1"]], "gumbel_0").to_frame()["kl"]
    assert kl[0] == pytest.approx(kl[1], abs=1e-9)


@pytest.mark.parametrize("rule", ["sinh", "legendre", "hermite"])
def test_the_error_of_each_rule_falls(rule):
    reference = CASES["E4"]["minima"][0]
    copula = jc.Copula("gaussian", reference["params"])
    coarse, fine = (
        abs(jc.kl_divergence(MODELS["E4"], copula, rule=rule, nodes=n) - reference["kl"])
        for n in (16, 256)
    )
    assert fine < 1e-9 < coarse


def test_a_model_that_a_rule_cannot_resolve_is_flagged():
    spike = jc.Mixture([0.5, 0.5], jc.Normal([0, 0.3], [1, 1e-3]))
    row = jc.project(spike, "frank", rule="hermite").to_frame().iloc[0]
    assert row["status"] == "inaccurate" and row["kl_error"] > 1e-7


def test_kl_divergence_is_differentiable_in_both_arguments():
    def kl(t):
        model = jc.Mixture(
            jax.numpy.stack([t[0], 1 - t[0]]), jc.StudentT(t[1], jax.numpy.stack([0, t[2]]))
        )
        return jc.kl_divergence(model, jc.Copula("frank", t[3]))

    with jax.enable_x64(True):
        at, both = np.array([0.3, 4, 1.5, 3]), jax.jit(jax.value_and_grad(kl))
        differences = [
            (both(at + step)[0] - both(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)
        ]
        np.testing.assert_allclose(both(at)[1], differences, atol=1e-8)


def test_lbfgs_agrees_with_the_default():
    models = [MODELS[name] for name in ("E1", "E2", "E4")]
    ours, theirs = (
        jc.project(models, "bb1_180", optimizer=o).to_frame().sort_values(KEYS)
        for o in (None, optax.lbfgs())
    )
    np.testing.assert_allclose(theirs["kl"], ours["kl"], atol=1e-7)
    assert theirs["status"].isin(SUCCESS).all()


def test_an_optimiser_that_stops_short_says_so():
    frame = jc.project(MODELS["E1"], "gaussian", optimizer=optax.sgd(1e-9)).to_frame()
    assert list(frame["status"]) == ["max_iterations"]


def test_five_steps_follow_the_paper():
    frame = jc.project(
        [MODELS["H1"], MODELS["F1"], MODELS["E4"]], ["simple", "tawn"], strategy="five_step"
    ).to_frame()
    tried = frame.groupby("model")["family"].agg(set)
    assert tried[0] == {"gaussian", "gumbel", "frank", "plackett", "student"}
    assert "bb10" in tried[1] and "tawn" not in tried[1] and "tawn" in tried[2]


def test_family_names_and_verdicts():
    def fitted(model, families):
        return sorted(
            jc.project(model, families)
            .to_frame()[["family", "rotation"]]
            .itertuples(index=False, name=None)
        )

    assert fitted(MODELS["E1"], ["Survival_BB1", "bb1_180", "T", "frank_90"]) == [
        ("bb1", 180),
        ("frank", 0),
        ("student", 0),
    ]
    assert fitted(jc.Mixture([0.5, 0.5], jc.Normal([1, 0])), "joe") == [("joe", 90), ("joe", 270)]
    assert len(fitted(jc.Mixture([0.5, 0.5], jc.Normal([0, 0.05])), "joe")) == 4
    result = jc.project([MODELS[name] for name in ("A1", "H3", "E4")], "gaussian")
    assert list(result.winners()["verdict"]) == ["good", "borderline", "poor"]
    assert result.copula(1).family == "gaussian" and "3 models" in repr(result)
