import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from tests.kl.test_projection import random_mixtures


def mixture(t):
    return jc.Mixture([0.4, 0.6], jc.Normal(jnp.stack([0, t[0]]), jnp.stack([1, t[1]])))


def test_derivatives_match_finite_differences():
    # BB6 is interior at the first point, and on its bound theta = 1 at the second.
    points, step = np.array([[1.5, 1.3], [1.5, 0.9]]), 1e-3

    def outputs(t):
        found = jc.minimum_kl(mixture(t), "bb6_0", nodes=96)
        both = jnp.append(found.kl, found.params)
        return both, (both, found.converged & (found.kl_error < 1e-8))

    def projected(t):
        row = jc.project(mixture(t), "bb6_0").winners().iloc[0]
        return np.array([row["kl"], *row["params"]])

    with jax.enable_x64(True):
        compiled = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))
        slopes, (values, sound) = jax.device_get(compiled(points))
        # `project` stops at a gain of 1e-9, too early for differences of its parameters.
        differences = [
            (compiled(points + d)[1][0] - compiled(points - d)[1][0]) / (2 * step)
            for d in step * np.eye(2)
        ]
        np.testing.assert_allclose(values, list(map(projected, points)), rtol=2e-4)
    assert sound.all() and values[0, 1] > 1.01 and values[1, 1] == 1 and (slopes[1, 1] == 0).all()
    np.testing.assert_allclose(slopes, np.transpose(differences, (1, 2, 0)), rtol=1e-3, atol=1e-7)


def test_it_finds_the_optima_of_project_where_only_a_rival_does(monkeypatch):
    models = random_mixtures(21004, 4, 1024)[np.array([883, *range(11)])]
    found = jc.minimum_kl(models, "bb10")
    expected = jc.project(models, "bb10").winners()
    assert found.converged.all() and (found.rotation == expected["rotation"]).all()
    assert (np.abs(found.kl - expected["kl"]) < 2e-7 + 2 * found.kl_error).all()
    monkeypatch.setattr("jaxcop.engine.search._RIVAL_ROUNDS", 0)
    assert (jc.project(models, "bb10").winners()["kl"] - found.kl).max() > 1e-5


def test_the_worst_case_and_the_boundary_agree_with_a_grid():
    box = [0.5, 0.8], [2, 1.6]
    grid = [mixture([a, b]) for a in np.linspace(0.5, 2, 7) for b in np.linspace(0.8, 1.6, 7)]
    worst = jc.worst_case(mixture, *box, "gaussian", starts=3, steps=25, nodes=64)
    assert worst.kl == pytest.approx(jc.project(grid, "gaussian").winners()["kl"].max(), rel=1e-4)
    boundary = jc.kl_boundary(mixture, *box, "gaussian", 0.003, starts=8, nodes=64)
    assert len(boundary) >= 6
    for row in boundary.itertuples():
        assert jc.kl_divergence(
            mixture(row.point), jc.Copula("gaussian", row.params)
        ) == pytest.approx(0.003, rel=1e-3)
