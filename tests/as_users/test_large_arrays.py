"""One large call equals the same in pieces: plainly and under jit, with each argument scalar or full.

XLA compiles a large array in other ways than a small one, and one of them has been wrong.
"""

import itertools
from functools import partial

import jax
import numpy as np
import pytest

import jaxcop as jc
from tests.families.test_contract import TYPICAL

# YNN fusion starts at 4,096 elements.
SIZE = 4200
PIECE = 50
# The pieces that are compared: the first, one in the middle, and the last.
PLACES = np.r_[:PIECE, 2025 : 2025 + PIECE, SIZE - PIECE : SIZE]
P, Q, R = np.random.default_rng(0).uniform(0.01, 0.99, (3, SIZE))
A, B = np.random.default_rng(1).normal(size=(2, 300))
X = np.digitize(A + B, [-1, 1])

LAWS = {
    "Normal": [],
    "Logistic": [],
    "Laplace": [],
    "ExtremeValue": [],
    "StudentT": [3 + P],
    "SkewNormal": [4 * P - 2],
    "LogGamma": [1 + P],
}


def in_pieces(function, arguments):
    def piece(rows):
        return function(*(own[rows] if np.ndim(own) else np.full(PIECE, own) for own in arguments))

    return np.concatenate([piece(rows) for rows in PLACES.reshape(-1, PIECE)])


def assert_large_equals_pieces(function, *full):
    """Try it with all arguments full, and with each as the only one that is, or the only one that is not."""
    cases = [
        [own if is_full else float(own[0]) for own, is_full in zip(full, which, strict=True)]
        for which in itertools.product([True, False], repeat=len(full))
        if any(which)
    ]
    with jax.enable_x64(True):
        for arguments in cases:
            expected = in_pieces(function, arguments)
            assert np.isfinite(expected).all()
            for way in (function, jax.jit(function)):
                found = np.asarray(way(*arguments))[PLACES]
                shapes = list(map(np.shape, arguments))
                np.testing.assert_allclose(found, expected, 1e-8, 1e-10, err_msg=f"{way} {shapes}")


def check_copula(name):
    import time

    makers = {"spline": jc.SplineCopula.from_mixed, "beta": jc.EmpiricalBeta.from_mixed}
    copula = makers[name](X, A) if name in makers else jc.Copula(name, TYPICAL[name], 90)
    for method in ("cdf", "logpdf", "pdf", "hfunc1", "hfunc2", "hinv1", "hinv2"):
        if hasattr(copula, method):
            t = time.time()
            assert_large_equals_pieces(lambda u, v, f=getattr(copula, method): f(u, v), P, Q)
            print(name, method, round(time.time() - t, 1), file=open("/tmp/times", "a"))
    of_intervals = [partial(jc.conditional_cdf, copula), partial(jc.conditional_quantile, copula)]
    if hasattr(copula, "log_cell"):
        of_intervals.append(lambda *arguments: copula.log_cell(*arguments))
    for function in of_intervals:
        t = time.time()
        assert_large_equals_pieces(function, P / 2, (1 + R) / 2, Q)
        print(name, str(function)[:50], round(time.time() - t, 1), file=open("/tmp/times", "a"))


@pytest.mark.parametrize("name", ["spline", "beta", *TYPICAL])
def test_a_copula(as_user, name):
    as_user(check_copula, name)
