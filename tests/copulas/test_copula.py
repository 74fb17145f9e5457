"""Known hard values, precision, errors, exchange formats and the user's own families."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import integrate, stats

import jaxcop as jc
from jaxcop import Copula
from jaxcop.copulas.vinecopulib import FAMILIES
from tests.copulas.test_contract import TYPICAL


@pytest.mark.parametrize(
    ("copula", "point", "expected"),
    [
        (
            Copula("gumbel", 80),
            (0.003, 0.0031),
            {"cdf": 0.002894364207047, "hfunc2": 0.3672145635588, "pdf": 1092.892488928},
        ),
        (
            Copula("bb7", [6, 20]),
            (0.999, 0.9995),
            {"cdf": 0.9989974126274, "hfunc2": 0.03084884223308, "pdf": 151.8712233013},
        ),
        (Copula("bb6", [6, 8]), (0.999, 0.9995), {"hfunc2": 7.105427357601e-15}),
        (Copula("bb1", [7, 7]), (1e-8, 2e-8), {"pdf": 4.440892098501e-6}),
        (Copula("frank", 35), (0.97, 0.98), {"cdf": 0.961325223232, "hfunc2": 0.5201608507459}),
        (Copula("clayton", 300), (0.02, 0.021), {"cdf": 0.01999999997068}),
        (Copula("frank", 0), (0.3, 0.6), {"cdf": 0.18, "hfunc2": 0.3}),
        (Copula("plackett", 1), (0.3, 0.6), {"cdf": 0.18, "hfunc2": 0.3}),
        (Copula("frank", 1e-6), (), {"tau": 1.111111111111e-7}),
        (Copula("clayton", 2), (0.3, 0.7, 0.6), {"log_cell": np.log(0.5203760795165)}),
        (Copula("gaussian", 0.99), (0.9, 1, 0.001), {"log_cell": -477.79514534}),
    ],
)
def test_hard_values(copula, point, expected):
    """At these points the textbook formulas overflow, cancel or divide by 0."""
    for method, value in expected.items():
        assert getattr(copula, method)(*point) == pytest.approx(value, rel=1e-10, abs=0)


def test_rotations_are_vinecopulibs():
    values = [Copula("clayton", 2, angle).cdf(0.3, 0.6) for angle in (90, 180, 270)]
    assert values == pytest.approx([0.08826131, 0.27034964, 0.05277431], abs=1e-8)
    assert Copula("tawn", [0.3, 0.8, 2.5], 90).cdf(0.3, 0.6) == pytest.approx(0.12145337, abs=1e-8)


def test_derivatives_pass_through_independence():
    def slope_of_cdf(family, theta):
        return float(jax.grad(lambda at: Copula(family, at).cdf(0.3, 0.6))(theta))

    with jax.enable_x64(True):
        assert slope_of_cdf("frank", 0.0) == pytest.approx(0.0252)
        assert slope_of_cdf("plackett", 1.0) == pytest.approx(0.0504)


def test_a_cell_that_ends_at_one_has_a_derivative():
    def log_cell(copula):
        return copula.log_cell(stats.norm.cdf(0.5), 1.0, stats.norm.cdf(0.3))

    with jax.enable_x64(True):
        (by_rho,) = jax.grad(log_cell)(Copula("gaussian", 0.5)).params
        assert float(by_rho) == pytest.approx(0.082501073198, rel=1e-10)


def test_conditioning_on_exactly_0_or_1_gives_the_limit():
    for copula in (Copula("gaussian", 0.05), Copula("gumbel", 2)):
        assert copula.hfunc2(0.3, 0.0) == pytest.approx(1, abs=1e-12)
        assert copula.hfunc2(0.3, 1.0) == pytest.approx(0, abs=1e-12)
    assert Copula("clayton", 2).hfunc2(0.3, 1.0) == pytest.approx(0.3**3)
    # The limit of the t is T(rho sqrt((nu + 1) / (1 - rho^2)); nu + 1), whatever u is.
    t_limit = stats.t.cdf(0.5 * (5 / 0.75) ** 0.5, 5)
    assert Copula("t", [0.5, 4]).hfunc2(0.3, 0.0) == pytest.approx(t_limit)


def test_a_pickled_copula_is_the_same_pytree():
    copula = Copula("bb1", [0.5, 1.5], 90)
    assert jax.tree.structure(pickle.loads(pickle.dumps(copula))) == jax.tree.structure(copula)


def test_spearman_is_twelve_times_the_integral_of_the_cdf_less_three():
    area, _ = integrate.dblquad(lambda u, v: (u**-8 + v**-8 - 1) ** -0.125, 0, 1, 0, 1)
    assert Copula("clayton", 8).spearman() == pytest.approx(12 * area - 3, abs=1e-7)


def test_from_tau():
    assert Copula.from_tau("frank", 0.97).params[0] == pytest.approx(131.667588985, rel=1e-10)
    negative = Copula.from_tau("clayton", -0.5)
    assert negative.rotation == 90
    assert negative.params[0] == pytest.approx(2)
    assert Copula.from_tau("gumbel", 0).params[0] == pytest.approx(1)
    with pytest.raises(ValueError, match="reach of clayton_180"):
        Copula.from_tau("clayton", -0.5, rotation=180)


def test_precision_follows_the_points_and_no_setting_changes():
    copula = Copula("gumbel", 1 + 1e-12)
    assert copula.params[0] > 1
    assert copula.cdf(0.3, 0.6).dtype == np.float64
    single = copula.cdf(jnp.float32(0.3), 0.6)
    assert single.dtype == np.float32
    assert single == pytest.approx(0.18, rel=1e-6)
    assert jax.jit(lambda: copula.cdf(0.3, 0.6))().dtype == np.float32
    assert jax.jit(Copula("frank", 0).cdf)(0.3, 0.6) == pytest.approx(0.18)
    assert jax.jit(Copula("frank", 5).cdf)(0.3, 0.6) > 0.25
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Copula("gumble", 2), "Did you mean 'gumbel'"),
        (lambda: Copula("gumbel", 0.5), r"delta of gumbel must be in \[1, inf\)"),
        (lambda: Copula("bb1", [[1, 2], [np.nan, 2]]), "theta of bb1 .* in model 1"),
        (lambda: Copula("bb1", 1), r"length 2 \(theta, delta\)"),
        (lambda: Copula("joe", 2, 45), "rotation"),
        (lambda: Copula("joe", 2).cdf(1.2, 0.5), r"u must be in \[0, 1\]"),
        (lambda: Copula("joe", 2).log_cell(0.6, 0.5, 0.5), "u_lower"),
        (lambda: Copula.from_json("[]"), "not the JSON of a copula"),
        (lambda: Copula("bb10", [1, 0.5]).to_vinecopulib_json(), "no bb10"),
        (lambda: Copula("frank", 50).to_vinecopulib_json(), "outside pyvinecopulib's bounds"),
        (lambda: jc.register_family("frank", None, {"a": (0, 1)}), "built-in"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("family", FAMILIES)
def test_exchange_with_pyvinecopulib(family):
    for rotation in (0, 90, 180, 270):
        ours = Copula(family, TYPICAL[family], rotation)
        theirs = pv.Bicop.from_json(ours.to_vinecopulib_json())
        expected = theirs.hfunc2(np.array([[0.3, 0.6]]))[0]
        assert ours.hfunc2(0.3, 0.6) == pytest.approx(expected, abs=1e-9)
        assert Copula.from_json(theirs.to_json()).hfunc2(0.3, 0.6) == pytest.approx(
            expected, abs=1e-9
        )
        assert ours.tau() == pytest.approx(theirs.tau, abs=1e-5)


def test_a_family_from_its_cdf_alone_equals_the_built_in_one():
    def cdf(u, v, psi):
        norm = ((-psi * jnp.log(u)) ** 2.5 + (-0.8 * jnp.log(v)) ** 2.5) ** 0.4
        return u ** (1 - psi) * v**0.2 * jnp.exp(-norm)

    jc.register_family("lopsided", cdf, {"psi": (0.1, 1)})
    for rotation in (0, 90, 180, 270):
        own = Copula("lopsided", 0.3, rotation)
        built_in = Copula("tawn", [0.3, 0.8, 2.5], rotation)
        for method in ("cdf", "hfunc1", "hfunc2", "pdf", "hinv1"):
            expected = getattr(built_in, method)(0.3, 0.6)
            assert getattr(own, method)(0.3, 0.6) == pytest.approx(expected)
    assert own.tau() == pytest.approx(built_in.tau(), abs=1e-5)


@pytest.mark.parametrize("cell", [(0, 0.3), (1e-10, 0.7), (0.3, 1)])
def test_second_derivatives_hold_where_a_tail_all_but_underflows(cell):
    def log_cell(theta):
        return Copula("clayton", theta).log_cell(*cell, 1e-9)

    with jax.enable_x64(True):
        slope = jax.grad(log_cell)
        both = jax.jit(lambda theta: (slope(theta), jax.grad(slope)(theta)))
        difference = (both(25.001)[0] - both(24.999)[0]) / 0.002
        assert float(both(25.0)[1]) == pytest.approx(float(difference), abs=1e-8)
