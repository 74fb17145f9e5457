"""`maximum_likelihood`. Each family and kind of place compiles anew, so the tests share few."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcop as jc
from tests.engine.dense_parity import latent_pairs, levels, piled
from tests.test_transformations import compiled


def best_rows(x, y, families, **options):
    frame = jc.fit_many(x, y, families, **options).to_frame().query("family != 'independence'")
    return frame.loc[frame.groupby("pair")["loglik"].idxmax()]


def test_it_finds_the_optima_of_fit_many():
    x, y = (own[:, :120] for own in latent_pairs(12))
    x = levels(x)
    found = jc.maximum_likelihood(*jc.places(x.reshape(3, 4, -1), y.reshape(3, 4, -1)), "bb10")
    expected = best_rows(x, y, "bb10")
    assert found.params.shape == (3, 4, 2) and found.converged.all()
    np.testing.assert_allclose(found.loglik.ravel(), expected["loglik"], atol=1e-5)
    np.testing.assert_array_equal(found.rotation.ravel(), expected["rotation"])


def test_traced_columns_may_have_every_kind_of_cell_and_a_bad_sample_spoils_no_other():
    x, y = (piled(own[:, :100]) for own in latent_pairs(4))
    x[1, :10] = np.nan
    weights = np.ones(x.shape)
    weights[3, 0] = -1
    kinds = ("continuous", "continuous")

    def fitted(x, y, weights):
        u, v = jc.places(x, y, kinds)
        found = jc.maximum_likelihood(u, v, "gaussian,independence", weights)
        return found, jc.Copula("independence").log_prob(u, v).sum()

    with jax.enable_x64(True):
        found, at_independence = jax.device_get(compiled(jax.vmap(fitted))(x, y, weights))
    expected = best_rows(x[:3], y[:3], "gaussian", kinds=kinds)
    np.testing.assert_allclose((found.loglik - at_independence)[:3], expected["loglik"], atol=1e-6)
    np.testing.assert_allclose(found.params[:3], expected["params"].tolist(), atol=1e-4)
    assert found.converged.tolist() == [True, True, True, False] and not found.family[:3].any()
    assert np.isnan(found.loglik[3]) and np.isnan(found.params[3]).all()


def test_an_invalid_place_gives_nan_under_jit():
    u, v = np.random.default_rng(0).random((2, 4, 30))
    u[1, 0], v[2, 5], v[3, 7] = 1.5, np.nan, 1
    found = compiled(lambda u, v: jc.maximum_likelihood(u, v, "gaussian"))(u, v)
    assert found.converged.tolist() == [True, False, False, False]
    assert np.isnan(found.loglik).tolist() == [False, True, True, True]


def test_its_derivatives_are_those_of_scipys_maximum():
    a, b = (own[0, :50] for own in latent_pairs(1))
    lift = np.linspace(-1, 1, 50)

    def by_scipy(point):
        scale, tilt = point

        def minus_loglik(rho):
            given = stats.norm(rho * scale * b, np.sqrt(1 - rho**2))
            return -np.exp(tilt * lift) @ (given.logpdf(a) - stats.norm.logpdf(a))

        rho = optimize.brentq(
            lambda r: minus_loglik(r + 1e-5) - minus_loglik(r - 1e-5), -0.95, 0.95
        )
        return np.array([-minus_loglik(rho), rho])

    def ours(point):
        places = jc.Place.from_scores(a), jc.Place.from_scores(point[0] * b)
        found = jc.maximum_likelihood(*places, "gaussian", jax.numpy.exp(point[1] * lift))
        both = jax.numpy.append(found.loglik, found.params)
        return both, both

    point, steps = np.array([0.9, 0.3]), 1e-3 * np.eye(2)
    expected = np.transpose([(by_scipy(point + d) - by_scipy(point - d)) / 2e-3 for d in steps])
    with jax.enable_x64(True):
        slopes, values = compiled(jax.jacrev(ours, has_aux=True))(point)
    np.testing.assert_allclose(values, by_scipy(point), rtol=1e-7)
    np.testing.assert_allclose(slopes, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.2, 0.5], [0.1, 0.3, 0.5], "gaussian"), "must broadcast together"),
        ((0.2, 0.5, "gaussian"), "the rows lie on the last axis"),
        (([[0.2], [0.4]], [[0.5], [0.6]], "gaussian"), "must be at least 2"),
        ((np.zeros((0, 5)), 0.5, "gaussian"), "holds no sample"),
        (([0.2, 0.5], [0.5, 1.0], "gaussian"), "v holds a point at 0 or 1"),
        (([0.2, 0.5], [0.1, 0.3], "gaussian", [[1, 1], [0, 0]]), "all 0 in a sample"),
        (([0.2, 1.5], [0.1, 0.3], "gaussian"), r"u must be in \[0, 1\]"),
        (([0.2, 0.5], [0.1, 0.3], "gaussian", [1, -1]), "weights must be finite and not negative"),
        (([0.2, 0.5], [0.1, 0.3], "spline"), "spline"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.maximum_likelihood(*arguments)
