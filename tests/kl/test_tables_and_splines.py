"""ConditionalModel and TableModel, conditional probabilities, and copulas of any kind beside a model."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxcop as jc

MIXTURE = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], [2, 1, 2]))
Y = np.array([-2.0, 0.3, 4.0])


def cumulative_logit(y, slope):
    up_to = jax.nn.sigmoid(slope * y + jnp.array([-1.0, 1.0]))
    return jnp.log(jnp.array([up_to[0], up_to[1] - up_to[0], jax.nn.sigmoid(-slope * y - 1)]))


def table_of(copula, rows, columns):
    u, v = (np.append(0, np.cumsum(own)).clip(0, 1) for own in (rows, columns))
    return np.diff(np.diff(copula.cdf(u[:, None], v), axis=0), axis=1)


def test_every_model_of_two_variables_gives_its_conditional_probabilities():
    joint = [0.5, 0.2, 0.3] * stats.norm([1, 3, 6], [2, 1, 2]).pdf(Y[:, None])
    np.testing.assert_allclose(MIXTURE.predict_proba(Y), joint / joint.sum(1, keepdims=True))
    slopes = np.array([-1, 0.5])
    up_to = special.expit(slopes[:, None, None] * Y[:, None] + [-1, 1, np.inf])
    for models in (
        jc.OrdinalRegression(jc.Normal(), slopes, [-1, 1], "logit"),
        jc.ConditionalModel(jc.Normal(), cumulative_logit, slope=slopes),
    ):
        np.testing.assert_allclose(models.predict_proba(Y), np.diff(up_to, prepend=0))
    found = jc.CopulaModel(jc.Copula("gaussian", 0.6), [0.5, 0.5]).predict_proba(Y)
    np.testing.assert_allclose(found[:, 1], special.ndtr(0.6 * Y / 0.8))


def test_a_conditional_model_is_the_regression_that_it_spells_out():
    own = jc.ConditionalModel(jc.Normal(1, 2), cumulative_logit, slope=[-1, 0.5])
    built_in = jc.OrdinalRegression(jc.Normal(1, 2), [-1, 0.5], [-1, 1], "logit")
    kls = [jc.project(models, "gaussian,gumbel").to_frame()["kl"] for models in (own, built_in)]
    np.testing.assert_allclose(*kls, atol=1e-8)
    x, y = own[0].sample(0, 20_000)
    assert np.mean((x == 0) - special.expit(-y - 1)) == pytest.approx(0, abs=0.01)


def test_a_conditional_model_without_a_law_gets_a_status_and_probabilities_are_refused():
    models = jc.ConditionalModel(
        jc.Normal(), lambda y, c: jnp.array([0, jnp.log(c + y * y)]), c=[1, -1]
    )
    assert list(jc.project(models, "gaussian").to_frame()["status"]) == ["converged", "not_finite"]
    with pytest.raises(ValueError, match="no law of X"):
        models[1].sample(0, 100)
    with pytest.raises(ValueError, match="return their logs"):
        jc.ConditionalModel(jc.Normal(), lambda y: jax.nn.softmax(jnp.array([0, y])))


def test_the_jumps_of_a_conditional_model_are_found():
    widths = np.array([0.02, 0.06, 0.2, 0.71, 1.9])
    models = jc.ConditionalModel(
        jc.Normal(1, 2), lambda y, h: jnp.array([0, 2.0 * (abs(y - 1) < 2 * h) - 1]), h=widths
    )
    # By symmetry the closest Gaussian is independence, so the divergence is the mutual information.
    inside = 2 * special.ndtr(widths) - 1
    share = inside * special.expit(1) + (1 - inside) * special.expit(-1)
    exact = stats.bernoulli.entropy(share) - stats.bernoulli.entropy(special.expit(1))
    np.testing.assert_allclose(jc.project(models, "gaussian").to_frame()["kl"], exact, atol=1e-7)
    with pytest.raises(ValueError, match="more than 7 kinks or jumps"):
        jc.ConditionalModel(jc.Normal(), lambda y: jnp.array([0, jnp.floor(3 * y)]))


def test_a_conditional_model_has_the_gradients_of_its_divergence():
    def kl(model):
        return jc.kl_divergence(model, jc.Copula("gaussian", 0.3), nodes=128)

    with jax.enable_x64(True):
        own = jax.grad(lambda b: kl(jc.ConditionalModel(jc.Normal(), cumulative_logit, slope=b)))(
            -1.0
        )
        built_in = jax.grad(lambda b: kl(jc.OrdinalRegression(jc.Normal(), b, [-1, 1], "logit")))(
            -1.0
        )
    assert float(own) == pytest.approx(float(built_in), rel=1e-6)


def test_a_table_of_a_copula_is_projected_onto_that_copula():
    counts = np.append(stats.poisson.pmf(range(12), 2), stats.poisson.sf(11, 2))
    table = table_of(jc.Copula("gumbel", 2, 90), [0.2, 0.5, 0.3], counts).clip(0)
    (winner,) = jc.project(jc.TableModel(table), "gaussian,gumbel").winners().itertuples()
    assert (winner.family, winner.rotation, winner.status) == ("gumbel", 90, "converged")
    assert winner.kl < 1e-9 and winner.params == pytest.approx([2], abs=1e-4)


def test_a_tables_divergence_is_that_of_its_cells():
    table = np.array([[0.3, 0, 0.1, 0.05], [0, 0, 0, 0], [0.05, 0, 0.2, 0.02], [0.08, 0, 0, 0.2]])
    model = jc.TableModel(np.stack([table, table.T]))

    def kl(theta):
        fitted = table_of(jc.Copula("frank", theta), table.sum(1), table.sum(0))
        return special.rel_entr(table, fitted.clip(1e-300)).sum()

    least = optimize.minimize_scalar(kl, (1, 5))
    projection = jc.project(model, "frank")
    np.testing.assert_allclose(projection.to_frame()["kl"], least.fun, atol=1e-9)
    np.testing.assert_allclose(
        jc.kl_divergence(model, jc.Copula("frank", [[2], [3]])), [kl(2), kl(3)]
    )
    assert jc.model_misfit(model[0], projection.copula())["kl"].sum() == pytest.approx(least.fun)
    with jax.enable_x64(True):
        slope = jax.grad(lambda theta: jc.kl_divergence(model[0], jc.Copula("frank", theta)))(2.0)
    assert float(slope) == pytest.approx((kl(2.001) - kl(1.999)) / 0.002, rel=1e-5)
    x, y = model[0].sample(0, 50_000)
    np.testing.assert_allclose(np.bincount(4 * x + y) / 50_000, table.ravel(), atol=0.01)
    np.testing.assert_allclose(model[0].predict_proba(2), table[:, 2] / 0.3, atol=1e-15)
    jc.plot_model(model[0], projection.copula())
    plt.close("all")


def integrated_divergence(copula):
    """From MIXTURE, by Simpson's rule on SciPy's laws."""
    y = np.linspace(-9, 16, 1001)
    laws = stats.norm([1, 3, 6], [2, 1, 2])
    joint = [0.5, 0.2, 0.3] * laws.pdf(y[:, None])
    v = laws.cdf(y[:, None]) @ [0.5, 0.2, 0.3]
    u = jc.Place([0, 0.5, 0.7], [0.5, 0.7, 1])
    logs = np.log(joint / joint.sum(1, keepdims=True)) - copula.log_prob(u, v[:, None])
    return integrate.simpson((joint * logs).sum(1), x=y)


def test_the_spline_is_a_candidate_and_follows_a_model_that_no_family_does():
    projection = jc.project([MIXTURE, jc.TableModel(np.eye(3) / 6 + 1 / 18)], "gaussian,spline")
    table = projection.to_frame()
    assert list(table["family"]) == ["spline", "gaussian"] * 2
    assert table["kl"][::2].max() < 1e-3 and table["kl"][1::2].min() > 0.03
    assert table["kl"][0] == pytest.approx(integrated_divergence(projection.copula(0)), abs=2e-6)
    assert jc.project(MIXTURE, "spline").to_frame()["kl"][0] == table["kl"][0]


@pytest.mark.parametrize("kind", [jc.SplineCopula, jc.EmpiricalBeta])
def test_a_copula_of_any_kind_has_a_divergence_and_a_misfit(kind):
    copula = kind.from_mixed(*MIXTURE.sample(0, 300 if kind is jc.SplineCopula else 40))
    kl = jc.kl_divergence(MIXTURE, copula, nodes=1024)
    assert kl == pytest.approx(integrated_divergence(copula), rel=1e-3)
    assert jc.model_misfit(MIXTURE, copula)["kl"].sum() == pytest.approx(kl, rel=1e-3)
    jc.plot_model(MIXTURE, copula)
    plt.close("all")
