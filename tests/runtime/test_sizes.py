"""A new size compiles nothing, and what is kept of the user's own functions is bounded."""

import gc
import weakref

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.runtime import kernels
from jaxcop.runtime.draws import split_keys, uniforms
from tests.runtime.kept import compilations

MODEL = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
COPULA = jc.Copula("gumbel", 2, 90)


def points(n):
    return np.linspace(0.1, 0.9, n)


def of_a_fit(n):
    # The standard errors of a larger sample have a wider window, with a kernel of its own.
    result = jc.fit(*MODEL.sample(0, min(n, 2000)), "frank")
    return result.simulate(n), result.predict_proba(points(n)), result.quantile(points(n))


def of_a_spline(n):
    spline = jc.SplineCopula.from_mixed(*MODEL.sample(0, 300))
    methods = spline.cdf, spline.pdf, spline.hfunc1, spline.hinv2
    return spline.sample(0, n), [method(points(n), 0.3) for method in methods]


def of_a_copula(n):
    return COPULA.sample(0, n), COPULA.cdf(0.3, points(n)), COPULA.hfunc1(points(n)[:, None], 0.3)


def of_a_batch_of_copulas(n):
    batch = jc.Copula.from_tau("gumbel", points(n))
    return batch.tau(), batch.hfunc2(0.3, points(n))


def of_laws(n):
    return jc.Normal().cdf(points(n)), jc.Normal(points(n)).logpdf(0.3)


def of_places(n):
    return jc.Place.from_scores(points(n)), COPULA.log_cell(0.05, points(n), 0.3)


def of_a_risk(n):
    return jc.estimation_risk(MODEL, n, ["gumbel"], replicates=2 + n % 3)


@pytest.mark.parametrize(
    "work",
    [of_a_fit, of_a_spline, of_a_copula, of_a_batch_of_copulas, of_laws, of_places, of_a_risk],
)
def test_a_new_size_compiles_nothing(work):
    work(200)
    with compilations() as made:
        for n in (151, 333, 1000, 9001):
            work(n)
    assert not made


def test_empirical_beta_copulas_of_about_one_size_share_a_kernel():
    def cdf(n):
        a, noise = np.random.default_rng(n).normal(size=(2, n))
        return jc.EmpiricalBeta(a, a + noise).cdf(points(3 * n), 0.3)

    cdf(1024)
    with compilations() as made:
        for n in (513, 700, 1001):
            cdf(n)
    assert not made


def test_a_compilation_is_noticed():
    with compilations() as made:
        jax.jit(lambda x: x + 1)(1.0)
    assert made


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_draws_are_those_of_jax(make_key, dtype):
    with jax.enable_x64(True):
        key = make_key(2**40 + 7)
        expected = jax.random.uniform(key, (2, 5000), dtype, minval=-0.5)
        found = uniforms(key, (2, 5000), dtype, -0.5)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, 0, np.finfo(dtype).eps)


def test_another_generator_gives_its_own_draws():
    key = jax.random.key(0, impl="rbg")
    np.testing.assert_array_equal(uniforms(key, (5,), np.float32, 0), jax.random.uniform(key, (5,)))


@pytest.mark.parametrize("partitionable", [True, False])
def test_split_keys_are_those_of_jax(partitionable):
    key = jax.random.key(3)
    with jax.threefry_partitionable(partitionable):
        found = [jax.random.key_data(own) for own in split_keys(key, 5)]
        np.testing.assert_array_equal(found, jax.random.key_data(jax.random.split(key, 5)))


def test_points_that_do_not_broadcast_are_refused():
    with pytest.raises(
        ValueError, match=r"broadcast together, but have the shapes \[\(2,\), \(3,\)"
    ):
        COPULA.cdf(points(2), points(3))


def test_the_code_of_an_old_custom_law_is_let_go(monkeypatch):
    monkeypatch.setattr(kernels, "_USERS_CODE", kernels._Shelf(1))
    kept = []
    for power in (2, 4):

        def logpdf(z, power=power):
            return -(z**power)

        jc.CustomLaw(logpdf)
        (executable,) = kernels._USERS_CODE._kept.values()
        kept.append(weakref.ref(executable.compiled))
    gc.collect()
    assert kept[0]() is None and kept[1]() is not None
