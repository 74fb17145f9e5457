"""What every family in the registry must satisfy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.families.registry import BUILT_IN

TYPICAL = {
    "independence": [], "gaussian": [0.6], "student": [-0.5, 3.5], "clayton": [2], "gumbel": [1.8],
    "frank": [-5], "joe": [2.2], "plackett": [7], "bb1": [0.5, 1.5], "bb6": [1.4, 1.6], "bb7": [1.7, 1.2],
    "bb8": [4, 0.7], "bb10": [2.5, 0.9], "tawn": [0.4, 0.8, 2.5], "skew_normal": [0.5, 0.8, -0.4],
}  # fmt: skip
INDEPENDENT = {"gaussian": [0], "frank": [0], "plackett": [1], "skew_normal": [0, 0, 0]}
QUICK_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
ROTATIONS = (0, 90, 180, 270)
# One shape for every call, so that each kernel compiles once.
SIZE = 625
GRID = np.r_[0, 1e-12, np.linspace(0.01, 0.99, 21), 1 - 1e-12, 1]
U, V = (axis.ravel() for axis in np.meshgrid(GRID, GRID, indexing="ij"))
INNER = (np.minimum(U, V) > 1e-3) & (np.maximum(U, V) < 1 - 1e-3)


@pytest.mark.parametrize("family", BUILT_IN, ids=lambda family: family.name)
def test_contract(family):
    for rotation in ROTATIONS[:2] if family.name == "skew_normal" else ROTATIONS:
        copula = jc.Copula(family.name, TYPICAL[family.name], rotation)
        cdf = copula.cdf(U, V).reshape(len(GRID), -1)
        assert (cdf[0] == 0).all() and (cdf[:, 0] == 0).all()
        assert (cdf[-1] == GRID).all() and (cdf[:, -1] == GRID).all()
        np.testing.assert_allclose([cdf[-2], cdf[:, -2]], [GRID, GRID], atol=2e-12)
        assert np.diff(np.diff(cdf, axis=0), axis=1).min() > -1e-11

        u, v, step = np.where(INNER, U, 0.5), np.where(INNER, V, 0.5), 1e-6
        h1, h2 = copula.hfunc1(u, v), copula.hfunc2(u, v)
        for slope, above, below in [
            (h1, copula.cdf(u + step, v), copula.cdf(u - step, v)),
            (h2, copula.cdf(u, v + step), copula.cdf(u, v - step)),
            (copula.pdf(u, v), copula.hfunc2(u + step, v), copula.hfunc2(u - step, v)),
        ]:
            np.testing.assert_allclose(slope, (above - below) / (2 * step), atol=1e-6, rtol=1e-6)
        np.testing.assert_allclose(copula.hfunc2(copula.hinv2(U, v), v), U, atol=1e-10)
        np.testing.assert_allclose(copula.hfunc1(u, copula.hinv1(u, V)), V, atol=1e-10)
        assert (copula.hinv2(U, V)[U % 1 == 0] == U[U % 1 == 0]).all()

        draws = copula.sample(jax.random.key(rotation), SIZE).T
        assert stats.kstest(draws[0], "uniform").pvalue > 1e-4
        assert stats.kendalltau(*draws).statistic == pytest.approx(copula.tau(), abs=0.075)
        assert stats.spearmanr(*draws).statistic == pytest.approx(copula.spearman(), abs=0.11)
        assert jc.Copula.from_json(copula.to_json()).to_json() == copula.to_json()


@pytest.mark.parametrize(
    "name", [name for name in TYPICAL if name not in ("independence", "skew_normal")]
)
def test_tail_dependence_is_the_limit(name):
    for rotation in ROTATIONS:
        copula, edge = jc.Copula(name, TYPICAL[name], rotation), np.full(SIZE, 1e-15)
        lower = copula.hfunc1(edge, edge) + copula.hfunc2(edge, edge)
        upper = 2 - copula.hfunc1(1 - edge, 1 - edge) - copula.hfunc2(1 - edge, 1 - edge)
        np.testing.assert_allclose(copula.tail_dependence(), [lower[0], upper[0]], atol=2e-3)


@pytest.mark.parametrize("family", BUILT_IN[1:], ids=lambda family: family.name)
def test_gradients_are_right_inside_and_finite_on_every_edge(family):
    corners = list(itertools.product(*(p.box for p in family.parameters)))
    params = [TYPICAL[family.name], INDEPENDENT.get(family.name, corners[0]), *corners]
    points = list(itertools.product([0.3, 0, 1e-12, 1 - 1e-12, 1], [0.6, 0, 1e-12, 1 - 1e-12, 1]))
    rows = np.array([[*p, *point] for p in params for point in points], dtype=float)
    steps = 1e-6 * np.eye(rows.shape[1])

    def kernels(row):
        copula, u, v = jc.Copula(family.name, row[:-2]), row[-2], row[-1]
        cell = copula.log_cell(jnp.where(u > 0, u / 2, 0), jnp.where(u > 0, u, 0.5), v)
        return jnp.stack([copula.cdf(u, v), copula.logpdf(u, v), cell, copula.hinv2(u, v)])

    def total(row, weights):
        return kernels(row) @ weights

    with jax.enable_x64(True):
        every = np.vstack([rows, rows[0] + steps, rows[0] - steps])
        values, gradients = jax.jit(
            jax.vmap(jax.value_and_grad(total), (0, None)), compiler_options=QUICK_COMPILE
        )(every, np.array([1, 0.7, 1.3, 2]))
    values, gradients = np.asarray(values), np.asarray(gradients)
    bad = ~np.isfinite(values) | ~np.isfinite(gradients).all(1)
    assert not bad.any(), every[bad]
    above, below = np.split(values[len(rows) :], 2)
    np.testing.assert_allclose(gradients[0], (above - below) / 2e-6, rtol=1e-5, atol=1e-6)
