"""Special functions against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxcop.numerics import binormal, logspace, normal, student

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_elementary_functions():
    # Half of the points span the range of float64, and half lie near 1.
    x = np.exp(RNG.uniform(-600, 600, 5000) * RNG.choice([1, 1e-3], 5000))
    np.testing.assert_allclose(logspace.log(x), np.log(x), rtol=5e-15)
    np.testing.assert_allclose(logspace.log1p(x), np.log1p(x), rtol=5e-15)
    np.testing.assert_allclose(logspace.exprel(-x), special.exprel(-x), rtol=5e-15)
    assert np.isnan(logspace.log(np.array(np.nan)))


def test_normal_law():
    z = RNG.uniform(-100, 30, 5000)
    np.testing.assert_allclose(normal.log_cdf(z), special.log_ndtr(z), rtol=1e-12)
    np.testing.assert_allclose(
        normal.lower_quantile(special.log_ndtr(-abs(z))), -abs(z), atol=1e-12
    )


@pytest.mark.parametrize("nu", [0.5, 2.5, 30.0, 1000.0])
def test_student_law(nu):
    t = -np.exp(RNG.uniform(-6, 3.3, 5000))
    nu = np.array(nu)
    np.testing.assert_allclose(student.log_cdf(t, nu), stats.t.logcdf(t, nu), rtol=1e-12)
    np.testing.assert_allclose(student.lower_quantile(stats.t.logcdf(t, nu), nu), t, rtol=1e-10)


def test_student_cdf_has_derivatives_in_both_arguments():
    def cdf(t, nu):
        return jnp.exp(student.log_cdf(t, nu))

    value, by_nu = jax.value_and_grad(cdf, argnums=1)(-2.0, 4.5)
    np.testing.assert_allclose([value, by_nu], [0.05412895359056, -0.00700643234292], rtol=1e-11)
    # At t = 0 the two tails meet, and the slope is the density there.
    np.testing.assert_allclose(jax.grad(cdf, argnums=0)(0.0, 4.0), 0.375)


def test_student_quantile_far_in_the_tail():
    quantile = student.lower_quantile(np.log(1e-10), np.float64(3))
    np.testing.assert_allclose(quantile, -2225.769284683, rtol=1e-12)


def test_binormal_cdf():
    a, b, s = RNG.normal(0, 2, (3, 100))
    truth = [
        stats.multivariate_normal.cdf([x, y], cov=[[1, r], [r, 1]])
        for x, y, r in zip(a, b, np.tanh(s), strict=True)
    ]
    np.testing.assert_allclose(np.exp(binormal.log_cdf(a, b, s)), truth, atol=1e-11, rtol=0)
