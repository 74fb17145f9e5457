"""What every family in the registry must satisfy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.copulas.families.base import Use
from jaxcop.copulas.registry import BUILT_IN, ROTATIONS

# Parameters of moderate dependence, well inside each family's box.
TYPICAL = {
    "independence": [],
    "gaussian": [0.6],
    "student": [-0.5, 3.5],
    "clayton": [2],
    "gumbel": [1.8],
    "frank": [-5],
    "joe": [2.2],
    "plackett": [7],
    "bb1": [0.5, 1.5],
    "bb6": [1.4, 1.6],
    "bb7": [1.7, 1.2],
    "bb8": [4, 0.7],
    "bb10": [2.5, 0.9],
    "tawn": [0.4, 0.8, 2.5],
    "skew_normal": [0.5, 0.8, -0.4],
}
# The parameters of independence, for the families that have it inside the box.
INDEPENDENT = {"gaussian": [0], "frank": [0], "plackett": [1], "skew_normal": [0, 0, 0]}
WITH_PARAMETERS = [family for family in BUILT_IN if family.parameters]
QUICK_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

GRID = np.r_[0, 1e-12, np.linspace(0.01, 0.99, 21), 1 - 1e-12, 1]
# Every call takes this many points, so that each kernel compiles once.
SIZE = len(GRID) ** 2
U, V = (axis.ravel() for axis in np.meshgrid(GRID, GRID, indexing="ij"))
# The same points, with those on or next to an edge moved to the centre.
IS_INNER = (np.minimum(U, V) > 1e-3) & (np.maximum(U, V) < 1 - 1e-3)
INNER_U = np.where(IS_INNER, U, 0.5)
INNER_V = np.where(IS_INNER, V, 0.5)
STEP = 1e-6


def family_name(family):
    return family.name


def assert_cdf_is_a_copula(copula):
    """It is 0 on the lower edges, has uniform margins, and gives no rectangle negative mass."""
    cdf = copula.cdf(U, V).reshape(len(GRID), -1)
    assert (cdf[0] == 0).all()
    assert (cdf[:, 0] == 0).all()
    assert (cdf[-1] == GRID).all()
    assert (cdf[:, -1] == GRID).all()
    np.testing.assert_allclose([cdf[-2], cdf[:, -2]], [GRID, GRID], atol=2e-12)
    assert np.diff(np.diff(cdf, axis=0), axis=1).min() > -1e-11


def assert_derivatives_match_differences(copula):
    def assert_slope(slope, function, d_u=0.0, d_v=0.0):
        above = function(INNER_U + d_u, INNER_V + d_v)
        below = function(INNER_U - d_u, INNER_V - d_v)
        difference = (above - below) / (2 * STEP)
        np.testing.assert_allclose(slope(INNER_U, INNER_V), difference, atol=1e-6, rtol=1e-6)

    assert_slope(copula.hfunc1, copula.cdf, d_u=STEP)
    assert_slope(copula.hfunc2, copula.cdf, d_v=STEP)
    assert_slope(copula.pdf, copula.hfunc2, d_u=STEP)


def assert_inverses_invert(copula):
    np.testing.assert_allclose(copula.hfunc2(copula.hinv2(U, INNER_V), INNER_V), U, atol=1e-10)
    np.testing.assert_allclose(copula.hfunc1(INNER_U, copula.hinv1(INNER_U, V)), V, atol=1e-10)
    on_edge = (U == 0) | (U == 1)
    assert (copula.hinv2(U, V)[on_edge] == U[on_edge]).all()


def assert_sample_has_the_stated_dependence(copula):
    u, v = copula.sample(jax.random.key(copula.rotation), SIZE).T
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    assert stats.kendalltau(u, v).statistic == pytest.approx(copula.tau(), abs=0.075)
    assert stats.spearmanr(u, v).statistic == pytest.approx(copula.spearman(), abs=0.11)


@pytest.mark.parametrize("family", BUILT_IN, ids=family_name)
def test_contract(family):
    # The skew normal is slow to evaluate, and rotation is the same code for every family.
    rotations = (90,) if family.name == "skew_normal" else ROTATIONS
    for rotation in rotations:
        copula = jc.Copula(family.name, TYPICAL[family.name], rotation)
        assert_cdf_is_a_copula(copula)
        assert_derivatives_match_differences(copula)
        assert_inverses_invert(copula)
        assert_sample_has_the_stated_dependence(copula)
        assert jc.Copula.from_json(copula.to_json()).to_json() == copula.to_json()


@pytest.mark.parametrize(
    "name", [name for name in TYPICAL if name not in ("independence", "skew_normal")]
)
def test_tail_dependence_is_the_limit(name):
    """The coefficients are the slopes of C(t, t) at its ends, which are sums of h-functions."""
    edge = np.full(SIZE, 1e-15)
    for rotation in ROTATIONS:
        copula = jc.Copula(name, TYPICAL[name], rotation)
        lower = copula.hfunc1(edge, edge) + copula.hfunc2(edge, edge)
        upper = 2 - copula.hfunc1(1 - edge, 1 - edge) - copula.hfunc2(1 - edge, 1 - edge)
        np.testing.assert_allclose(copula.tail_dependence(), [lower[0], upper[0]], atol=2e-3)


@pytest.mark.parametrize("family", WITH_PARAMETERS, ids=family_name)
def test_gradients_are_right_inside_and_finite_on_every_edge(family):
    corners = list(itertools.product(*(parameter.box for parameter in family.parameters)))
    param_sets = [TYPICAL[family.name], INDEPENDENT.get(family.name, corners[0]), *corners]
    edges = [0, 1e-12, 1 - 1e-12, 1]
    points = list(itertools.product([0.3, *edges], [0.6, *edges]))
    # A row holds the parameters, then u and v. The first is typical, and inside the square.
    rows = np.array([[*params, *point] for params in param_sets for point in points], dtype=float)
    steps = STEP * np.eye(rows.shape[1])
    all_rows = np.vstack([rows, rows[0] + steps, rows[0] - steps])

    def blend_of_kernels(row, weights):
        *params, u, v = row
        copula = jc.Copula(family.name, params)
        cell = copula.log_cell(jnp.where(u > 0, u / 2, 0), jnp.where(u > 0, u, 0.5), v)
        kernels = [copula.cdf(u, v), copula.logpdf(u, v), cell, copula.hinv2(u, v)]
        return jnp.stack(kernels) @ weights

    with jax.enable_x64(True):
        by_row = jax.vmap(jax.value_and_grad(blend_of_kernels), in_axes=(0, None))
        compiled = jax.jit(by_row, compiler_options=QUICK_COMPILE)
        values, gradients = map(np.asarray, compiled(all_rows, np.array([1, 0.7, 1.3, 2])))
    finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    assert finite.all(), all_rows[~finite]
    above, below = np.split(values[len(rows) :], 2)
    np.testing.assert_allclose(gradients[0], (above - below) / (2 * STEP), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("family", WITH_PARAMETERS, ids=family_name)
def test_starts_can_be_traced(family):
    fits = {name: tuple(map(float, TYPICAL[name])) for name in family.contains}

    @jax.jit
    def start_values(tau, fits):
        starts = family.starts(tau, fits)
        assert any(start.use is Use.ALWAYS for start in starts)
        return jnp.array([start.params for start in starts])

    values = start_values(0.4, fits)
    assert values.shape[1:] == (len(family.parameters),)
    assert np.isfinite(values).all()
