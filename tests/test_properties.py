"""What must hold at any parameters, tried at seeded random ones from all over each family's box."""

import numpy as np
import pytest

import jaxcop as jc
from tests.copulas.test_contract import SIZE, WITH_PARAMETERS, family_name

DRAWS = 12
SIDE = round(SIZE**0.5)


def probabilities(rng, shape):
    """A third of them lie near 0, and a third near 1."""
    tails = 10 ** rng.uniform(-8, -1, shape)
    return np.choose(rng.integers(3, size=shape), [tails, rng.random(shape), 1 - tails])


def random_copula(family, rng):
    def draw(parameter):
        scale = parameter.coordinate
        ends = scale.to_search(np.array(parameter.box, float), np)
        return np.clip(scale.from_search(rng.uniform(*ends), np), *parameter.box)

    return jc.Copula(family.name, list(map(draw, family.parameters)), 90 * int(rng.integers(4)))


def random_pair(rng):
    a, b = rng.normal(size=(2, 300))
    latent = rng.normal() * a + rng.normal() * a**2 + b
    return np.digitize(latent, np.quantile(latent, np.sort(rng.uniform(0.1, 0.9, 2)))), a


def assert_is_a_copula(copula, rng):
    axes = np.sort(probabilities(rng, (2, SIDE)))
    u, v = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))

    cdf = copula.cdf(u, v)
    assert (cdf >= u + v - 1 - 1e-9).all() and (cdf <= np.minimum(u, v) + 1e-9).all(), copula
    grid = np.pad(cdf.reshape(SIDE, SIDE), [(1, 0), (1, 0)])
    assert np.diff(np.diff(grid, axis=0), axis=1).min() > -1e-9, copula

    for axis, function in enumerate([copula.hfunc2, copula.hfunc1]):
        steps = np.diff(function(u, v).reshape(SIDE, SIDE), axis=axis, prepend=0, append=1)
        assert steps.min() > -1e-9, copula


def assert_cells_sum_to_one(copula, rng):
    cuts = np.zeros(SIZE), *np.sort(probabilities(rng, (2, SIZE)), axis=0), np.ones(SIZE)
    v = probabilities(rng, SIZE)
    total = sum(np.exp(copula.log_cell(cuts[i], cuts[i + 1], v)) for i in range(3))
    np.testing.assert_allclose(total, 1, atol=1e-6, err_msg=str(copula))


def assert_inverse_inverts(function, inverse, rng):
    """Where the function is steep, p lies between its values at two points very near the root."""
    p, given = probabilities(rng, (2, SIZE))
    root = inverse(p, given)
    slack = 1e-7 * np.minimum(root, 1 - root) + 1e-15
    assert (function(np.maximum(root - slack, 0), given) <= p + 1e-8).all()
    assert (function(np.minimum(root + slack, 1), given) >= p - 1e-8).all()


@pytest.mark.parametrize("family", WITH_PARAMETERS, ids=family_name)
def test_a_family(family):
    rng = np.random.default_rng(0)
    # The skew normal is slow to evaluate.
    for _ in range(2 if family.name == "skew_normal" else DRAWS):
        copula = random_copula(family, rng)
        assert_is_a_copula(copula, rng)
        assert_cells_sum_to_one(copula, rng)
        assert_inverse_inverts(copula.hfunc2, copula.hinv2, rng)
        assert_inverse_inverts(
            lambda v, u, own=copula: own.hfunc1(u, v), lambda p, u, own=copula: own.hinv1(u, p), rng
        )


def test_the_nonparametric_copulas():
    rng = np.random.default_rng(0)
    for _ in range(DRAWS // 3):
        pair = random_pair(rng)
        spline = jc.SplineCopula.from_mixed(*pair)
        assert_is_a_copula(spline, rng)
        assert_cells_sum_to_one(spline, rng)
        assert_inverse_inverts(spline.hfunc2, spline.hinv2, rng)
        assert_is_a_copula(jc.EmpiricalBeta.from_mixed(*pair), rng)


@pytest.mark.filterwarnings("ignore:.*few rows")
def test_fits_and_vines():
    rng = np.random.default_rng(0)
    for _ in range(DRAWS // 3):
        x, a = random_pair(rng)
        y = np.exp(2 * a)
        new = np.exp(rng.normal(0, 4, 50))
        q = np.sort(rng.uniform(0.05, 0.95, 9))

        fit = jc.fit(x, y, "gaussian,clayton")
        np.testing.assert_allclose(fit.predict_proba(new).sum(axis=1), 1, atol=1e-12)
        assert (np.diff(fit.quantile(q)) >= 0).all()

        table = {"x": x, "y": y, "z": a + x + rng.normal(size=len(a))}
        rows = {"x": rng.choice(x, 50), "y": new, "z": rng.normal(0, 4, 50)}
        levels = jc.fit_vine(table, "x", "gaussian,clayton").predict_proba(rows)
        np.testing.assert_allclose(levels.sum(axis=1), 1, atol=1e-12)

        vine = jc.fit_vine(table, "y", "gaussian,clayton")
        for p, quantiles in zip(q, vine.quantile(rows, q).T, strict=True):
            # The least and the largest value each hold a share of the law.
            inner = (quantiles > y.min()) & (quantiles < y.max())
            np.testing.assert_allclose(vine.cdf(rows, quantiles)[inner], p, atol=1e-6)
