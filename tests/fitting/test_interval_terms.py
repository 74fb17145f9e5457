"""The terms of cells that are intervals, against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special

import jaxcop as jc
from jaxcop.engine.sizes import sizes_for
from jaxcop.fitting.log_cells import log_cells_of
from jaxcop.fitting.pair import UsableRows
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.fitting.uniforms import observed_uniforms
from jaxcop.runtime.devices import in_float64
from tests.families import exact

# Wide ones, narrow ones, and the corners. Their ends and widths are exact in binary.
INTERVALS = [
    (0, 2**-30),
    (0, 2**-7),
    (0, 0.875),
    (2**-20, 2**-19),
    (0.25, 0.25 + 2**-17),
    (0.25, 0.25 + 2**-40),
    (0.125, 0.625),
    (0.75 - 2**-7, 0.75),
    (0.5, 1),
    (1 - 2**-25, 1),
]
CELLS = [(*a, *b) for a in INTERVALS for b in INTERVALS]
# The first of each family has a tau near 0.95, or as near as its box allows.
COPULAS = [
    ("clayton", [38], 0),
    ("clayton", [0.3], 90),
    ("gumbel", [20], 180),
    ("gumbel", [1.2], 0),
    ("frank", [-78], 0),
    ("joe", [38], 270),
    ("plackett", [2000], 0),
    ("bb1", [5, 5.7], 0),
    ("bb6", [4, 6], 90),
    ("bb7", [20, 30], 0),
    ("bb8", [30, 0.95], 180),
    ("bb10", [3, 0.99], 0),
    ("tawn", [0.9, 0.97, 40], 90),
    ("tawn", [0.3, 0.9, 6], 0),
]


@in_float64
def our_terms(copula, cells):
    """The term of each of the distinct `cells`, which are rows of u_lower, u, v_lower and v."""
    # One heavy cell gives the sample the sign of dependence that a fit of this copula would have.
    cells = [*cells, (0.1, 0.2, *((0.1, 0.2) if copula.tau() > 0 else (0.8, 0.9)))]
    # The weights also mark the cells, which the tables put in another order.
    marks = np.r_[1 : len(cells), 1e7]
    columns = np.array(cells, float).T
    observed, _ = observed_uniforms(UsableRows(list(columns), marks, None, 0))
    tables = SampleTables(observed, sizes_for(1))
    logs = log_cells_of(tables, copula.definition, copula.rotation, np.array([copula.params]))
    order = np.argsort(observed.cells.weight)[:-1]
    # Turn each into the log of the mean density over its cell.
    u_lower, u, v_lower, v = columns[:, :-1]
    x_wide = observed.x.interval[observed.cells.x[order]] >= 0
    y_wide = observed.y.interval[observed.cells.y[order]] >= 0
    return logs[order] - np.log(np.where(x_wide, u - u_lower, np.where(y_wide, v - v_lower, 1)))


def assert_terms_match(ours, truth):
    # A cell that is all but empty has no bearing on a fit that has a row in it.
    held = truth > -200
    assert held.sum() > len(held) / 4 and (ours[~held] < -150).all()
    np.testing.assert_array_less(np.abs(ours - truth)[held], 1e-8 * np.maximum(1, -truth[held]))


def closed_form_terms(family, params, rotation, cells):
    with mp.workdps(160 + 10 * int(min(abs(params[0]), 40))):
        cdf = exact.rotated_cdf(family, list(map(mp.mpf, params)), rotation)
        known = {}

        def at(u, v):
            if (u, v) not in known:
                known[u, v] = cdf(u, v)
            return known[u, v]

        def term(a, b, c, d):
            a, b, c, d = map(mp.mpf, (a, b, c, d))
            # A point is an interval too narrow to matter.
            b = max(b, a + mp.mpf(10) ** -25)
            mass = at(b, d) - at(a, d) - at(b, c) + at(a, c)
            return exact.floored_log(mass / ((b - a) * (d - c)))

        return np.array([term(*cell) for cell in cells])


@pytest.mark.parametrize(("family", "params", "rotation"), COPULAS)
def test_rectangles_and_intervals_of_v_given_a_point(family, params, rotation):
    points = [1e-9, 0.004, 0.25, 0.4, 0.745, 0.9, 1 - 1e-8]
    # So many rows share each interval that their tiles have the fast form.
    cells = CELLS + [(u, u, *b) for u in points for b in INTERVALS if b[1] - b[0] > 2**-35]
    ours = our_terms(jc.Copula(family, params, rotation), cells)
    assert_terms_match(ours, closed_form_terms(family, params, rotation, cells))


@pytest.mark.parametrize("params", [[0.997], [-0.5], [0.997, 4]], ids=str)
def test_elliptical_rectangles(params):
    rho, *nu = params

    def quantile(p):
        if p in (0, 1):
            return mp.inf * (2 * p - 1)
        if not nu:
            return mp.sqrt(2) * mp.erfinv(2 * mp.mpf(p) - 1)
        return exact.quantile(lambda t: exact.t_cdf(t, *nu), mp.mpf(p), special.stdtrit(*nu, p))

    def term(a, b, c, d):
        low, high, start, stop = map(quantile, (a, b, c, d))

        def density(y):
            spread = mp.sqrt(1 - mp.mpf(rho) ** 2) * (mp.sqrt((4 + y * y) / 5) if nu else 1)
            ends = (low - rho * y) / spread, (high - rho * y) / spread
            first, second = ends if ends[0] < 0 else (-ends[1], -ends[0])
            if nu:
                return exact.t_pdf(y, 4) * (exact.t_cdf(second, 5) - exact.t_cdf(first, 5))
            return mp.npdf(y) * (mp.ncdf(second) - mp.ncdf(first))

        ridges = [end / rho for end in (low, high) if start < end / rho < stop]
        knots = sorted([start, *ridges, stop])
        # The tolerance of quad is absolute.
        scale = max(density(knot) for knot in knots if mp.isfinite(knot))
        mass = scale * mp.quad(lambda y: density(y) / scale, knots, maxdegree=6)
        return float(mp.log(mass / ((mp.mpf(b) - a) * (mp.mpf(d) - c))))

    cells = [CELLS[i] for i in (0, 1, 11, 24, 33, 46, 64, 66, 68, 87, 99)]
    with mp.workdps(25):
        truth = np.array([term(*cell) for cell in cells])
    assert_terms_match(our_terms(jc.Copula("student" if nu else "gaussian", params), cells), truth)
