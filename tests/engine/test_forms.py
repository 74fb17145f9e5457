"""Every form of tile gives the Gaussian copula's terms, as SciPy computes them."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.engine.search import GAUSSIAN, Chunk, Search
from jaxcop.engine.sizes import TILE, sizes_for
from jaxcop.engine.tables import Tiles, plan_pages
from jaxcop.numerics.unit import Parts, Unit
from jaxcop.runtime.devices import in_float64

TILES = 6
U, V = np.moveaxis(
    jc.Copula("gaussian", 0.6).sample(jax.random.key(0), TILES * TILE).reshape(TILES, TILE, 2),
    -1,
    0,
)
WEIGHT = np.full(U.shape, 1 / U.size)
LOWER = 0.8 * U
UPPER = 0.2 + 0.8 * U
score = stats.norm.ppf


def unit(p):
    return Unit(np.log(p), np.log1p(-p), score(p))


def h(u, v, rho):
    return stats.norm.cdf(score(u), rho * score(v), np.sqrt(1 - rho**2))


def between(weight):
    return Parts(0 * weight, weight, 0 * weight)


def two_continuous():
    def loglik(rho):
        given = stats.norm.logpdf(score(U), rho * score(V), np.sqrt(1 - rho**2))
        return np.mean(given - stats.norm.logpdf(score(U)))

    return Tiles(unit(V), (WEIGHT,), u=unit(U)), loglik


def own_ends():
    tiles = Tiles(unit(V), between(WEIGHT), unit(np.stack([LOWER, UPPER], axis=1)))
    return tiles, lambda rho: np.mean(np.log(h(UPPER, V, rho) - h(LOWER, V, rho)))


def two_intervals():
    a = np.stack([LOWER[:, 0], UPPER[:, 0]], axis=1)
    b = np.stack([0.9 * V[:, 0], 0.1 + 0.9 * V[:, 0]], axis=1)
    x, w = np.polynomial.legendre.leggauss(TILE)
    nodes = b[:, :1] + np.diff(b) * (x + 1) / 2
    weight = np.full((TILES, 1), 1 / TILES)

    def loglik(rho):
        law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        corners = score(np.stack([a, b], axis=1))
        rectangles = law.cdf(corners[..., 1], lower_limit=corners[..., 0])
        return np.mean(np.log(rectangles / np.diff(b)[:, 0]))

    return Tiles(
        unit(nodes), between(weight), unit(a[..., None]), v_shares=np.tile(w / 2, (TILES, 1))
    ), loglik


@in_float64
def search(forms):
    """The best rho and value for one table that has a page of each form."""
    sizes = sizes_for(1)
    (plan,) = plan_pages(np.array([TILES]), sizes)
    pages = [
        plan.page(jax.tree.map(lambda field: plan.rows(field, sizes), tiles)) for tiles in forms
    ]
    flags = np.zeros(1, bool)
    found = Search(
        Chunk(sizes, pages, pages, lambda: pages, np.full(1, 1e-13), np.ones(1), flags, flags)
    )
    return found.rho[0], np.asarray(found.optima[GAUSSIAN].value)[0, 0, 0]


@pytest.mark.parametrize(
    "makers",
    [[two_continuous], [own_ends], [two_intervals], [two_continuous, own_ends, two_intervals]],
    ids=["points", "own ends", "two intervals", "all in one table"],
)
def test_the_search_maximises_each_kind_of_term(makers):
    forms, logliks = zip(*(make() for make in makers), strict=True)
    best = optimize.minimize_scalar(
        lambda rho: -sum(loglik(rho) for loglik in logliks),
        bounds=(0, 0.999),
        options={"xatol": 1e-9},
    )
    rho, value = search(forms)
    assert rho == pytest.approx(best.x, abs=1e-5) and value == pytest.approx(best.fun, abs=1e-7)
