"""One large call equals the same in pieces: plainly and under jit, with each argument scalar or full.

XLA compiles a large array in other ways than a small one, and one of them has been wrong.
"""

from functools import partial
from operator import methodcaller

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.copulas.test_contract import SIZE as PIECE
from tests.copulas.test_contract import TYPICAL

# YNN fusion starts at 4,096 elements.
SIZE = 7 * PIECE
# The first piece and the last are compared.
COMPARED = np.r_[:PIECE, -PIECE:0]
P, Q, R = np.random.default_rng(0).uniform(0.01, 0.99, (3, SIZE))
LOWER, UPPER = P / 2, (1 + R) / 2
POINTS = [(0.3, Q), (P, 0.6), (P, Q)]
CELLS = [(0.2, 0.7, Q), (LOWER, UPPER, 0.6), (LOWER, UPPER, Q)]
A, B = np.random.default_rng(1).normal(size=(2, 300))
X = np.digitize(A + B, [-1, 1])

METHODS = dict.fromkeys(["cdf", "logpdf", "pdf", "hfunc1", "hfunc2", "hinv1", "hinv2"], POINTS)
METHODS["log_cell"] = CELLS
# A family's methods share four formulas. These cases give each argument of each as a scalar and in full.
FEWER_CASES = dict.fromkeys(["logpdf", "hfunc1", "hfunc2", "hinv1", "hinv2"], POINTS[:1])
FEWER_CASES |= {"pdf": POINTS[1:2], "cdf": POINTS[:2]}
SHAPES = {
    jc.Normal: [],
    jc.Logistic: [],
    jc.Laplace: [],
    jc.ExtremeValue: [],
    jc.StudentT: [3 + P],
    jc.SkewNormal: [4 * P - 2],
    jc.LogGamma: [1 + P],
}


def in_pieces(function, arguments):
    compared = np.stack(np.broadcast_arrays(*arguments))[:, COMPARED]
    return np.concatenate([function(*piece) for piece in np.split(compared, 2, axis=1)])


def whole(calls):
    """The results of plain calls, and under jit. There no two calls share an argument, or any work."""
    functions, arguments = zip(*calls, strict=True)

    def results(arguments):
        return [function(*own) for function, own in zip(functions, arguments, strict=True)]

    # Otherwise each collection of garbage would walk through all the earlier traces.
    jax.clear_caches()
    with jax.enable_x64(True):
        return jax.device_get((results(arguments), jax.jit(results)(arguments)))


def assert_large_equals_pieces(as_user, calls):
    """The pieces are computed in this process, which has their kernels from other tests."""
    for (function, arguments), *found in zip(calls, *as_user(whole, calls), strict=True):
        expected = in_pieces(function, arguments)
        case = f"{function} at the shapes {list(map(np.shape, arguments))}"
        assert np.isfinite(expected).all(), case
        for own in found:
            np.testing.assert_allclose(own[COMPARED], expected, 1e-8, 1e-10, err_msg=case)


def call_method(subject, name, *arguments):
    return getattr(subject, name)(*arguments)


def copula_named(name):
    makers = {"spline": jc.SplineCopula.from_mixed, "beta": jc.EmpiricalBeta.from_mixed}
    return makers[name](X, A) if name in makers else jc.Copula(name, TYPICAL[name], 90)


@pytest.mark.parametrize("name", ["spline", "beta", *TYPICAL])
def test_the_methods_of_a_copula(as_user, name, pytestconfig):
    copula = copula_named(name)
    every_case = name not in TYPICAL or pytestconfig.getoption("every_case")
    methods = METHODS if every_case else FEWER_CASES
    if not pytestconfig.getoption("every_case"):
        # It only gives cells to formulas that the other methods, or the test of `log_prob`, call.
        methods = methods | {"log_cell": CELLS[:2] if name in ("gaussian", "spline") else []}
    calls = [
        (partial(call_method, copula, method), arguments)
        for method, cases in methods.items()
        if hasattr(copula, method)
        for arguments in cases
    ]
    assert_large_equals_pieces(as_user, calls)


@pytest.mark.parametrize("name", ["spline", "beta", "gaussian"])
def test_the_law_within_a_level(as_user, name):
    copula = copula_named(name)
    functions = partial(jc.conditional_cdf, copula), partial(jc.conditional_quantile, copula)
    calls = [(function, cell) for function in functions for cell in CELLS[:2]]
    if name == "gaussian":
        # Its quantile calls its CDF, so each needs only one mixture of scalars and arrays.
        calls = calls[::3]
    assert_large_equals_pieces(as_user, calls)


def on_cells(copula, method, *ends):
    """Rectangles, of which those in two corners are integrated."""
    found = getattr(copula, method)(jc.Place(*ends[:2]), jc.Place(*ends[2:]))
    return found if method == "log_prob" else found.log_above


@pytest.mark.parametrize("name", ["spline", "beta", *TYPICAL])
def test_log_prob_and_condition(as_user, name, pytestconfig):
    every_case = pytestconfig.getoption("every_case")
    if name not in ("spline", "beta", "gaussian") and not every_case:
        pytest.skip("it takes --every-case")
    copula = copula_named(name)
    cases = [("log_prob", (1e-3 * P, 1e-3, LOWER**8, UPPER**8))]
    if every_case:
        cases += [("condition", (LOWER, UPPER, 1e-7, 1e-6)), ("log_prob", (0.2, 0.7, LOWER, UPPER))]
    calls = [(partial(on_cells, copula, method), ends) for method, ends in cases]
    assert_large_equals_pieces(as_user, calls)


def of_batch(family, method, parameter):
    return method(jc.Copula(family, parameter[:, None]))


def parameter_at(tau):
    return jc.Copula.from_tau("frank", tau).params[:, 0]


def test_a_large_batch_of_copulas(as_user):
    methods = [methodcaller(name, 0.3, 0.6) for name in ("cdf", "logpdf", "hinv2")]
    methods += [methodcaller("log_cell", 0.2, 0.7, 0.6), methodcaller("tau")]
    calls = [(partial(of_batch, "gaussian", method), [P]) for method in methods]
    calls += [(partial(of_batch, "frank", methodcaller("tau")), [9 * P]), (parameter_at, [P])]
    assert_large_equals_pieces(as_user, calls)


def of_law(kind, method, y, *parameters):
    return getattr(kind(*parameters), method)(y)


def quartic(z):
    return -(z**4)


@pytest.mark.parametrize("kind", [*SHAPES, partial(jc.CustomLaw, quartic)])
def test_the_methods_of_a_law(as_user, kind):
    full = [*SHAPES.get(kind, []), Q, 1 + R]
    scalars = [float(parameter[0]) for parameter in full]
    cases = [(4 * P - 2, *full), (4 * P - 2, *scalars), (0.3, *full)]
    calls = [(partial(of_law, kind, name), case) for name in ("cdf", "logpdf") for case in cases]
    assert_large_equals_pieces(as_user, calls)


def predictions_whole_and_in_pieces():
    """Results are NumPy, and take no tracers."""
    table = pd.DataFrame({"x": X, "a": A, "b": B})
    fit = jc.fit(X, A, "gaussian")
    of_a, of_x = (jc.fit_vine(table, response, "gaussian") for response in "ax")

    def rows(x, a, b):
        return dict(zip("xab", np.broadcast_arrays(x, a, b), strict=True))

    scores = 4 * P - 2
    row = [np.floor(3 * R), scores, 4 * Q - 2]
    calls = [
        (fit.predict_proba, [scores]),
        (lambda q: fit.quantile(q).T, [P]),
        (lambda *own: of_x.predict_proba(rows(*own)), row),
        (lambda *own: of_a.logpdf(rows(*own)), row),
        (lambda *own: of_a.cdf(rows(*own)), row),
        (lambda *own: of_a.cdf(rows(*own), 0.3), row),
        (lambda *own: of_a.mean(rows(*own)), row),
        (lambda *own: of_a.quantile(rows(*own), 0.3), row),
        (lambda q: of_a.quantile({"x": 1, "b": 0.3}, q)[0], [P]),
    ]
    return [(function(*own)[COMPARED], in_pieces(function, own)) for function, own in calls]


def test_the_methods_of_results(as_user):
    for found, expected in as_user(predictions_whole_and_in_pieces):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, 1e-8, 1e-10)
