"""A function with a rule of differentiation has the same derivative without it, as under a scan."""

import jax
import numpy as np
import pytest
from scipy.stats import qmc

from jaxcop.numerics import logspace, normal, skew_normal, student
from jaxcop.numerics.cubature import normal_rule, sobol
from tests.copulas.test_contract import QUICK_COMPILE

LINE = [-30, -3, -0.1, 0, 1e-9, 0.2, 1, 25]
POSITIVE = [1e-200, 1e-5, 0.6, 1, 1.3, 3, 40, 1e200]
LEFT = [-30, -3, -0.1, -1e-9, 0]
LOG_TAILS = [-500, -20, -1, np.log(0.5)]
DOMAINS = {
    logspace.log: [POSITIVE],
    logspace.log1p: [[-0.9, 0, *POSITIVE]],
    logspace.expm1: [LINE],
    logspace.exprel: [LINE],
    logspace.softplus: [LINE],
    logspace._log_complement: [[-1e-20, *LOG_TAILS]],
    normal.erfcx: [[0, 0.5, 3, 40]],
    normal.log_lower_tail: [LEFT],
    normal.log_cdf: [LINE],
    normal.lower_quantile: [LOG_TAILS],
    student.log_lower_tail: [LEFT, [0.7, 4, 300]],
    student.lower_quantile: [[*LOG_TAILS[1:], np.log(0.5) - 1e-12], [0.7, 4, 300]],
    skew_normal._lower_quantile: [LOG_TAILS, [-3, 0, 2]],
}


def without_rules(function):
    """A scan's gradient inlines the functions, as this does."""

    def inlined(jaxpr, consts, arguments):
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

        def read(variable):
            return variable.val if hasattr(variable, "val") else values[variable]

        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            key = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name)
            if key:
                results = inlined(equation.params[key].jaxpr, equation.params[key].consts, inputs)
            else:
                results = jax.tree.leaves(equation.primitive.bind(*inputs, **equation.params))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def plain(*arguments):
        closed = jax.make_jaxpr(function)(*arguments)
        return inlined(closed.jaxpr, closed.consts, arguments)[0]

    return plain


def name_of(function):
    return f"{function.__module__.split('.')[-1]}.{function.__name__}"


@pytest.mark.parametrize("function", DOMAINS, ids=name_of)
def test_the_function_agrees_with_its_rule(function):
    points = [axis.ravel().astype(float) for axis in np.meshgrid(*DOMAINS[function])]
    directions = [np.full_like(axis, 1 + i) for i, axis in enumerate(points)]

    def slopes(*points):
        ways = function, without_rules(function)
        return [jax.jvp(way, points, tuple(directions))[1] for way in ways]

    with jax.enable_x64(True):
        by_rule, plain = jax.jit(slopes, compiler_options=QUICK_COMPILE)(*points)
    np.testing.assert_allclose(plain, by_rule, rtol=1e-5)


def test_sobol_points_are_scipys_and_keep_their_strata_when_scrambled():
    theirs = qmc.Sobol(5, scramble=False, bits=30).random(1024)
    ours = sobol(5, 1024).T - 0.5**31
    assert sorted(map(tuple, ours)) == sorted(map(tuple, theirs))
    scrambled = sobol(5, 1024, np.random.default_rng(0))
    assert (np.sort(np.floor(1024 * scrambled)) == np.arange(1024)).all()
    assert len(set(zip(*np.floor(32 * scrambled[:2]), strict=True))) == 1024


@pytest.mark.parametrize(("dimensions", "error"), [(1, 1e-6), (3, 1e-6), (5, 3e-3)])
def test_a_normal_rule_integrates_a_smooth_function(dimensions, error):
    scores, weight, _ = normal_rule(dimensions, 3).flattened()
    assert weight @ np.cos(scores.sum(axis=0) / 2) == pytest.approx(
        np.exp(-dimensions / 8), abs=error
    )
