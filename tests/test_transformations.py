"""Under jit and grad a result is right, or NaN: in float32, to the second derivative, and in a scan."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxcop as jc
from tests.copulas.test_contract import QUICK_COMPILE

A, B = np.random.default_rng(0).normal(size=(2, 300))
X = np.digitize(A + B, [-1, 1])


def compiled(function):
    return jax.jit(function, compiler_options=QUICK_COMPILE)


def logit(slope):
    return jc.OrdinalRegression(jc.Normal(), slope, [-1, 1], "logit")


def test_the_gradient_of_a_minimum_is_right_in_float32():
    slope = compiled(jax.grad(lambda at: jc.minimum_kl(logit(at), "gaussian").kl))
    for at in (-3.0, -1.0, 0.7):
        below, above = jc.project([logit(at - 0.01), logit(at + 0.01)], "gaussian").winners()["kl"]
        assert slope(at).dtype == np.float32
        assert float(slope(at)) == pytest.approx((above - below) / 0.02, rel=0.02)


def test_the_gradient_of_bb1_at_its_limit_is_gumbels_in_float32():
    def slopes(copula):
        return compiled(jax.grad(lambda cell: copula.log_cell(*cell)))(jnp.array([0.2, 0.6, 0.3]))

    expected = slopes(jc.Copula("gumbel", 2.0))
    np.testing.assert_allclose(slopes(jc.Copula("bb1", [1e-10, 2.0])), expected, rtol=1e-4)


def least_and_minimiser(slope):
    found = jc.minimum_kl(logit(slope), "gaussian", nodes=64)
    return jnp.log(found.kl) + found.params[0] ** 2


@pytest.mark.parametrize(
    "function",
    [
        least_and_minimiser,
        lambda at: jc.kl_divergence(logit(at), jc.Copula("gaussian", at / 2), nodes=64),
        # At 0.8 these two lie on a kink of their formulas: where u + v = 1, and at the median.
        lambda at: jc.Copula("gaussian", at / 2).cdf(at - 0.55, 0.75) ** 2,
        lambda at: jc.Copula("student", [at - 0.8, 4]).hfunc2(at - 0.3, 0.3) ** 2,
        lambda at: jc.Copula("gumbel", 2 * at).hinv2(at / 2, 0.3) ** 2,
    ],
    ids=["minimum", "divergence", "cdf", "student", "root"],
)
def test_a_second_derivative_is_right_even_in_a_scan(function):
    def total(at):
        return lax.map(function, jnp.stack([at, at + 0.1])).sum()

    step = 1e-4
    with jax.enable_x64(True):
        both = compiled(jax.value_and_grad(jax.grad(total)))
        difference = (both(0.8 + step)[0] - both(0.8 - step)[0]) / (2 * step)
        assert float(both(0.8)[1]) == pytest.approx(float(difference), rel=1e-4)


def mixture(weight, scale):
    return jc.Mixture(jnp.stack([weight, 0.5]), jc.Normal(jnp.arange(2), scale))


GAUSSIAN = jc.Copula("gaussian", 0.5)


@pytest.mark.parametrize(
    ("function", "valid", "invalid"),
    [
        (lambda x: jc.Copula("gumbel", x).log_cell(0.2, 0.6, 0.3), 2, 0.5),
        (lambda x: jc.Copula("clayton", x).cdf(0, 0.3), 2, -3),
        (lambda x: jc.Copula("bb8", [2, x]).logpdf(0.2, 0.3), 1, 1.1),
        (lambda x: jc.Copula("gumbel", x).tau(), 2, 0.5),
        (lambda x: jc.Copula("clayton", x).sample(0, 3)[:, 0], 2, -0.5),
        (lambda x: jc.Copula.from_tau("clayton", x).params, 0.5, -0.5),
        (lambda x: GAUSSIAN.hfunc1(x, 0.3), 1, 1.5),
        (lambda x: GAUSSIAN.log_cell(x, 0.5, 0.3), 0.4, 0.6),
        (lambda x: jc.conditional_cdf(GAUSSIAN, x, 0.5, 0.3), 0.4, 0.6),
        (lambda x: jc.Normal(0, x).cdf(0.3), 1, -1),
        (lambda x: jc.StudentT(x).logpdf(0.3), 3, -3),
        (lambda x: jc.kl_divergence(mixture(0.5, x), GAUSSIAN, nodes=32), 1, -1),
        (lambda x: jc.kl_divergence(mixture(x, 1), GAUSSIAN, nodes=32), 0.5, -0.2),
        (lambda x: mixture(0.5, x).sample(0, 3)[1], 1, -1),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_invalid_parameter_gives_nan_under_jit(function, valid, invalid):
    jitted = compiled(function)
    assert np.isfinite(jitted(float(valid))).all()
    assert np.isnan(jitted(float(invalid))).all()


@pytest.fixture
def watched():
    """A setting of the whole process, which reaches jaxcop's threads too."""
    jax.config.update("jax_debug_nans", True)
    yield
    jax.config.update("jax_debug_nans", False)


def test_a_watch_for_nans_does_not_trip_on_sound_calls(watched):
    # Some of JAX's own functions end the watch in their thread, and earlier tests have called them.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(sound_calls_and_then_a_nan).result()


def sound_calls_and_then_a_nan():
    # JAX watches a call that it has compiled before by another route than the first.
    assert jnp.log(jnp.ones(())) == 0
    assert jc.polyserial(X, A).rho == pytest.approx(0.5**0.5, abs=0.08)
    assert jc.polychoric(X, A > 0).rho == pytest.approx(0.5**0.5, abs=0.1)
    result = jc.fit(X, A, "gaussian,clayton,spline")
    assert result.adequacy("gaussian", replicates=19).adequate
    assert np.isfinite(result.copula("spline").hinv2(stats.norm.cdf(A), 0.3)).all()
    assert len(jc.fit_many([X] * 200, [A] * 200, "gaussian").winners()) == 200
    assert jc.project(logit(1.0), "gaussian").winners()["kl"][0] < 1e-3
    assert np.isfinite(jc.fit_vine({"x": X, "a": A, "b": B}, "a", "gaussian").loglik)
    with pytest.raises(FloatingPointError):
        jnp.log(-jnp.ones(()))
