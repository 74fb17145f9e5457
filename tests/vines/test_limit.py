"""`project_vine`, against SciPy, closed forms, `project` and fits to large samples."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcop as jc
from experiments.bench import vine_baseline

N = jc.Normal()
AB = jc.Predictors({"a": N, "b": N}, 0.4)
AG = jc.Predictors({"a": N, "g": [0.3, 0.4, 0.3]}, 0.4)
FEW = "gaussian,gumbel,frank"


def bilinear(x, a=1.0, b=0.5, ab=0.0):
    return a * x["a"] + b * x["b"] + ab * x["a"] * x["b"]


def by_level(x, middle, top):
    return x["a"] + jnp.array([0, middle, top])[x["g"]]


def total(x, **slopes):
    return sum(slope * x[name] for name, slope in slopes.items())


def kl_of(*arguments, **options):
    table = jc.project_vine(*arguments, **options).to_frame()
    assert (table["status"] == "converged").all()
    return table["kl"].to_numpy()


def test_the_values_that_scipy_gives_for_gaussian_edges():
    ordinal = [
        jc.Regression(AB, bilinear, "logit", [0.3], ab=0),
        jc.Regression(AB, bilinear, "logit", [-1, 1], ab=0.7),
        jc.Regression(AB, bilinear, noise=N, ab=[0, 0.3]),
    ]
    found = kl_of(ordinal, "gaussian", order=["a", "b"])
    np.testing.assert_allclose(found, [0.000148, 0.04751, 0, 0.04567], atol=5e-6)
    models = jc.Regression(AG, by_level, "logit", [0, 1.5], middle=[0.8, 0.2], top=[1.6, 3])
    found = kl_of(models, "gaussian", order=["g", "a"])
    np.testing.assert_allclose(found, [0.000566, 0.04341], atol=5e-6)


def test_all_simple_families_and_both_orders_agree_with_scipy():
    specs = vine_baseline.seeded_models(4)
    rho, a, b, ab = specs.T[:4]
    predictors = jc.Predictors({"a": N, "b": N}, rho)
    models = jc.Regression(predictors, bilinear, "logit", specs[:, 4:], a=a, b=b, ab=ab)
    theirs = np.array([vine_baseline.project(own, nodes=60) for own in specs])
    table = jc.project_vine(models).to_frame()
    np.testing.assert_allclose(table["kl"], theirs.min(axis=1), atol=3e-6)
    assert [own[0] for own in table["order"]] == ["ab"[i] for i in theirs.argmin(axis=1)]
    alone = jc.project_vine(models[2]).to_frame()
    assert alone["kl"][0] == pytest.approx(table["kl"][2], abs=1e-12)


@pytest.mark.parametrize("count", [1, 3, 5])
def test_a_gaussian_model_loses_nothing_and_its_gains_are_its_information(count):
    names = list("abcde"[:count])
    slopes = np.linspace(0.6, -0.4, count)
    correlation = 0.5 ** np.abs(np.subtract.outer(range(count), range(count)))
    predictors = jc.Predictors(dict.fromkeys(names, N), correlation)
    keywords = dict(zip(names, slopes, strict=True))
    linear = jc.Regression(predictors, total, noise=jc.Normal(3, 1.5), **keywords)
    probit = jc.Regression(predictors, total, "probit", [-1, 0.5], **keywords)
    result = jc.project_vine([linear, probit], "gaussian", order=names[::-1] if count > 3 else None)
    assert result.to_frame()["kl"].max() < (1e-7 if count < 4 else 1e-5)
    edges = result.edges(0)
    assert len(edges) == count * (count + 1) // 2
    information = np.log1p(slopes @ correlation @ slopes / 1.5**2) / 2
    gains = edges["gain"][edges["first"] == "response"].sum()
    assert gains == pytest.approx(information, abs=1e-5 if count < 4 else 2e-3)


def test_one_predictor_gives_what_project_does():
    slopes = np.array([0.4, -1.5, 3])
    margin = jc.ExtremeValue()
    pairs = jc.OrdinalRegression(margin, -slopes, [-2, 0, 0.5, 3], "cloglog")
    models = jc.Regression(
        jc.Predictors({"a": margin}), total, "cloglog", [-2, 0, 0.5, 3], a=slopes
    )
    mixture = jc.Mixture([0.3, 0.4, 0.3], jc.Laplace([0, 1, 2]))
    shifted = jc.Regression(jc.Predictors({"g": [0.3, 0.4, 0.3]}), total, noise=jc.Laplace(), g=1)
    classes = jc.Discriminant([0.4, 0.6], [[0], [1]], [[[1]], [[2.25]]])
    others = [mixture, jc.Mixture([0.4, 0.6], jc.Normal([0, 1], [1, 1.5]))]
    theirs = jc.project([pairs, *others]).winners()
    ours = jc.project_vine([models, shifted, classes])
    gaps = np.abs(ours.to_frame()["kl"] - theirs["kl"])
    assert (gaps < [2e-7, 2e-7, 2e-7, 1e-5, 2e-7]).all()
    assert list(ours.edges(None)["family"]) == list(theirs["family"])
    assert list(ours.edges(None)["rotation"]) == list(theirs["rotation"])


@pytest.mark.parametrize(
    "model",
    [
        jc.Regression(AG, by_level, "logit", [0, 1.5], middle=0.2, top=3),
        jc.Discriminant([0.4, 0.6], [[0, 0], [1, 0.3]], [np.eye(2), [[1.5, 0.5], [0.5, 1]]]),
        jc.Regression(
            jc.Predictors(
                {"g": [0.6, 0.4], "a": jc.Logistic()}, copula=jc.Copula("clayton", 2, 90)
            ),
            total,
            "logit",
            [0],
            a=1,
            g=-1,
        ),
    ],
    ids=["uneven", "discriminant", "copula"],
)
def test_a_vine_that_is_fitted_to_a_large_sample_has_the_same_divergence(model):
    x, y = model.sample(0, 100_000)
    order = list(x)[::-1]
    vine = jc.fit_vine(pd.DataFrame(x).assign(y=y), "y", FEW, order=order, regularise=False)
    rows = pd.DataFrame(model.sample(1, 50_000)[0])
    sampled = special.rel_entr(model.predict_proba(rows), vine.predict_proba(rows)).sum(axis=1)
    assert kl_of(model, FEW, order=order)[0] == pytest.approx(sampled.mean(), rel=0.05, abs=2e-4)


@pytest.mark.parametrize("top", [0.8, 3])
def test_the_edges_of_a_continuous_response_are_those_of_a_large_sample(top):
    model = jc.Regression(AG, by_level, noise=jc.StudentT(5), middle=0.2, top=top)
    x, y = model.sample(0, 100_000)
    fitted = jc.fit_vine(pd.DataFrame(x).assign(y=y), "y", "gaussian").to_frame()
    first = "g" if "g" in fitted.iloc[0][["first", "second"]].tolist() else "a"
    assert first == ("g" if top == 3 else "a")
    edges = jc.project_vine(model, "gaussian", order=sorted("ag", key=first.__ne__)).edges()
    np.testing.assert_allclose(edges["gain"], fitted["loglik"] / 100_000, atol=0.005)
    np.testing.assert_allclose(edges["params"].tolist(), fitted["params"].tolist(), atol=0.01)


def test_ordinal_predictors_have_the_normal_probabilities_of_their_rectangles():
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    predictors = jc.Predictors({"f": [0.3, 0.7], "g": [0.5, 0.5], "h": [0.8, 0.2]}, correlation)
    model = jc.Regression(predictors, total, "logit", [0.5], f=1, g=0.5, h=-1)
    result = jc.project_vine(model, "gaussian")
    weight = result.misfit()["weight"]
    law = stats.multivariate_normal(cov=correlation, abseps=1e-7, releps=0, seed=0)
    assert weight[0, 0, 0] == pytest.approx(law.cdf(special.ndtri([0.3, 0.5, 0.8])), abs=2e-6)
    p = model.predict_proba(weight.index.to_frame())
    information = weight @ special.rel_entr(p, weight @ p).sum(axis=1)
    gains = result.edges().query("first == 'response'")["gain"].sum()
    assert gains + result.to_frame()["kl"][0] == pytest.approx(information, abs=1e-7)


def test_the_error_of_sobol_points_covers_the_tensor_rules_value():
    def idle(x, ab):
        return bilinear(x, ab=ab)

    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = 0.4
    strengths = np.linspace(0, 0.7, 5)
    four = jc.Regression(
        jc.Predictors(dict.fromkeys("abcd", N), correlation), idle, "logit", [-1, 1], ab=strengths
    )
    table = jc.project_vine(four, "gaussian", order=list("abcd")).to_frame()
    exact = kl_of(
        jc.Regression(AB, bilinear, "logit", [-1, 1], ab=strengths), "gaussian", order=["a", "b"]
    )
    assert (np.abs(table["kl"] - exact) < table["kl_error"]).all()
    assert (table["kl_error"] < 1e-5 + 0.01 * exact).all()


@pytest.mark.parametrize(
    "effect",
    [
        lambda a, xp: 2.0 * (abs(a) < 0.33),
        lambda a, xp: 2.0 * (a > 2.6),
        lambda a, xp: 2 * xp.maximum(a + 0.5, 0),
        lambda a, xp: 3 * xp.exp(-((a / 0.15) ** 2)),
    ],
    ids=["band", "step", "hinge", "peak"],
)
def test_an_eta_that_is_not_smooth_gets_its_divergence_within_the_error(effect):
    def eta(x, size):
        return x["a"] / 2 + size * effect(x["a"], jnp)

    models = jc.Regression(jc.Predictors({"a": N, "b": N}), eta, "probit", [0.3], size=[0, 1])
    result = jc.project_vine(models, "gaussian", order=["a", "b"])
    smooth, rough = result.to_frame().itertuples()
    a = np.linspace(-7, 7, 400_001)
    weight = stats.norm.pdf(a) / stats.norm.pdf(a).sum()
    p = special.ndtr(np.multiply.outer([1, -1], 0.3 - a / 2 - effect(a, np)))
    cut = special.ndtri(p[0] @ weight)

    def kl(rho):
        q = special.ndtr(np.multiply.outer([1, -1], (cut - rho * a) / np.sqrt(1 - rho**2)))
        return special.rel_entr(p, q).sum(axis=0) @ weight

    exact = optimize.minimize_scalar(kl, bounds=(0, 0.95), options={"xatol": 1e-4}).fun
    assert abs(rough.kl - exact) < rough.kl_error < 1e-5 + 0.02 * exact and smooth.kl < 1e-9
    assert result.misfit(1)["kl"].sum() == pytest.approx(exact, rel=0.02)


def test_a_gpus_layout_gives_the_same(monkeypatch):
    models = jc.Regression(AB, bilinear, "logit", [-1, 1], ab=[0, 0.7])
    on_cpu = kl_of(models, "gaussian")
    monkeypatch.setenv("JAXCOP_BLOCKS", "gpu")
    np.testing.assert_allclose(kl_of(models, "gaussian"), on_cpu, atol=1e-7)


def test_a_rule_that_cannot_settle_says_so():
    # The true divergence is 0, but no rule resolves so narrow a noise.
    narrow = jc.Regression(AB, bilinear, noise=jc.Normal(0, 0.003))
    (row,) = jc.project_vine(narrow, "gaussian", order=["a", "b"]).to_frame().itertuples()
    assert (row.status, row.verdict) == ("inaccurate", "unknown") and row.kl < 2 * row.kl_error


@pytest.mark.parametrize("response", [{"cutpoints": [-1, 1], "link": "logit"}, {"noise": N}])
def test_one_bad_model_gets_a_status_and_spoils_no_other(response):
    result = jc.project_vine(
        jc.Regression(AB, bilinear, ab=[0.3, np.nan, np.inf], **response), "gaussian"
    )
    table = result.to_frame()
    assert list(table["status"]) == ["converged", "not_finite", "not_finite"]
    assert list(table["verdict"][1:]) == ["unknown"] * 2
    alone = kl_of(jc.Regression(AB, bilinear, ab=0.3, **response), "gaussian")
    assert table["kl"][0] == pytest.approx(alone[0], abs=1e-12)
    with pytest.raises(ValueError, match="model 1 has no vine"):
        result.edges(1)
    with pytest.raises(ValueError, match="eta is not finite"):
        jc.project_vine(jc.Regression(AB, bilinear, ab=np.nan, **response), "gaussian")


def test_the_misfit_is_the_divergence_at_each_node_and_sums_to_the_whole():
    model = jc.Regression(AG, by_level, "logit", [0, 1.5], middle=0.2, top=3)
    result = jc.project_vine(model, FEW, order=["a", "g"])
    misfit = result.misfit()
    x = misfit.index.to_frame(index=False)
    p = model.predict_proba(x)
    cuts = np.append(0, np.cumsum(misfit["weight"] @ p)).clip(0, 1)
    first, between, last = (
        jc.Copula(*own) for own in result.edges()[["family", "params", "rotation"]].values
    )
    a = jc.Place.from_scores(x["a"].to_numpy()[:, None])
    g = jc.Place([0, 0.3, 0.7], [0.3, 0.7, 1])[x["g"].to_numpy()[:, None]]
    q = np.exp(
        last.log_prob(first.condition(jc.Place(cuts[:-1], cuts[1:]), a), between.condition(g, a))
    )
    np.testing.assert_allclose(
        misfit["kl"], misfit["weight"] * special.rel_entr(p, q).sum(1), atol=1e-9
    )
    assert misfit["kl"].sum() == pytest.approx(result.to_frame()["kl"][0], abs=1e-6)
    assert [ax.get_xlabel() for ax in result.plot_misfit()] == ["a", "g", "a"]
    plt.close("all")
