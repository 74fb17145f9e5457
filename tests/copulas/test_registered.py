"""Families that a user gives by a CDF, against SciPy's search of a divergence that NumPy sums."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcop as jc

WEIGHTS, LOCS, SCALE = np.array([0.5, 0.2, 0.3]), np.array([1, 3, 6]), 2
MODEL = jc.Mixture(WEIGHTS, jc.Normal(LOCS, SCALE))
BOX = {"a": (0.01, 1), "b": (0.01, 1), "t": (0.05, 20)}


def khoudraji(u, v, a, b, t):
    return u ** (1 - a) * v ** (1 - b) * (u ** (-a * t) + v ** (-b * t) - 1) ** (-1 / t)


def fgm(u, v, a):
    return u * v * (1 + a * (1 - u) * (1 - v))


def gumbel(u, v, a):
    return jnp.exp(-(((-jnp.log(u)) ** a + (-jnp.log(v)) ** a) ** (1 / a)))


def survival_divergence(params):
    """That of the survival Khoudraji copula from MODEL. A complex step gives the h-function."""
    y = np.linspace(-11, 18, 1500)[:, None]
    joint = WEIGHTS * stats.norm.pdf(y, LOCS, SCALE)
    above = stats.norm.sf(y, LOCS, SCALE) @ WEIGHTS[:, None]
    h = khoudraji(1 - np.cumsum(WEIGHTS)[:-1], above + 1e-30j, *params).imag * 1e30
    cells = np.maximum(-np.diff(h, prepend=1, append=0), 1e-300)
    return np.sum(joint * np.log(joint / joint.sum(axis=1, keepdims=True) / cells)) * np.ptp(y[:2])


def test_the_search_leaves_a_bound_for_the_minimum():
    jc.register_family("khoudraji", khoudraji, BOX)
    found = jc.project(MODEL, "khoudraji_180").to_frame().iloc[0]
    least = optimize.differential_evolution(survival_divergence, list(BOX.values()), seed=0)
    assert found["kl"] == pytest.approx(least.fun, abs=1e-7)
    assert survival_divergence(found["params"]) == pytest.approx(least.fun, abs=1e-7)


def test_a_start_finds_a_minimum_that_the_default_ones_miss():
    def with_a_well(u, v, place):
        return fgm(u, v, place / 4 + 0.75 * jnp.exp(-(((place - 0.3) / 0.005) ** 2)))

    def found(**options):
        jc.register_family("well", with_a_well, {"place": (0, 1)}, **options)
        return jc.project(MODEL, "well_0").to_frame().iloc[0]

    assert found()["status"] == "at_bound"
    assert found(starts=[0.302])["params"][0] == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize(
    ("cdf", "box", "message"),
    [
        (lambda u, v, a: (u**-a + v**-a) ** (-1 / a), (0.1, 5), "is not between"),
        (gumbel, (0.9, 20), "no copula: at a = 0.9"),
        (lambda u, v, a: u**a * v, (1, 2), "is not between"),
        (lambda u, v, a: u * v * (1 + a * (1 - u) * (1 - v)), (-1, 3), "no copula: at a = 2"),
        (
            lambda u, v, a: u * v + a * (jnp.sin(np.pi * u) * jnp.sin(np.pi * v)) ** 8,
            (0, 0.06),
            "negative probability",
        ),
        (lambda u, v, a: u * v * jnp.log(-a), (1, 2), "no finite number"),
        (lambda u, v, a: u * v if a > 0 else u, (1, 2), "elementwise"),
    ],
)
def test_a_function_that_is_no_copula_is_refused(cdf, box, message):
    with pytest.raises(ValueError, match=message):
        jc.register_family("typo", cdf, {"a": box})
    with pytest.raises(ValueError, match="typo"):
        jc.Copula("typo", 1)


def test_a_formula_that_overflows_in_places_gets_a_warning():
    with pytest.warns(UserWarning, match="loses its digits"):
        jc.register_family(
            "plain_clayton", lambda u, v, a: (u**-a + v**-a - 1) ** (-1 / a), {"a": (0.1, 100)}
        )


@pytest.mark.filterwarnings("error")
def test_a_singular_part_gets_a_warning_and_a_steep_density_none():
    def marshall_olkin(u, v, a, b):
        return jnp.minimum(u ** (1 - a) * v, u * v ** (1 - b))

    with pytest.warns(UserWarning, match="probability on a curve"):
        jc.register_family("shock", marshall_olkin, {"a": (0, 1), "b": (0, 1)})
    jc.register_family("steep", gumbel, {"a": (1, 40)})


@pytest.mark.parametrize(
    ("starts", "message"),
    [([2], "must lie in the box"), ([[0, 0]], "list of points"), ([0] * 101, "at most 100")],
)
def test_bad_starts_are_refused(starts, message):
    with pytest.raises(ValueError, match=message):
        jc.register_family("fgm_again", fgm, {"a": (-1, 1)}, starts=starts)
