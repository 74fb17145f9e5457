"""The kernels against mpmath and SciPy, over the search boxes and far into the tails."""

from functools import partial
from typing import NamedTuple

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxcop as jc
from tests.copulas import exact
from tests.copulas.exact_cells import FARTHEST_LOGIT, draw_params

COUNT = 48
# The cases whose cell is very narrow.
NARROW = np.arange(COUNT) % 5 == 1


class Cases(NamedTuple):
    """COUNT copulas, each with a cell (lower, upper] and a condition v."""

    params: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    v: np.ndarray


def draw_cases(family, seed=0):
    """Return cases in the middle and in the tails, with wide cells and narrow ones."""
    rng = np.random.default_rng(seed)
    params = draw_params(family, rng, COUNT)
    logits = rng.uniform(-FARTHEST_LOGIT, FARTHEST_LOGIT, (3, COUNT))
    logits *= rng.choice([0.1, 1], (3, COUNT))
    one_end, other_end, v_logit = logits

    # Every third v lies near u or 1 - u, where strong dependence makes a ridge.
    side = rng.choice([-1, 1], COUNT // 3)
    v_logit[::3] = other_end[::3] * side + rng.normal(0, 0.05, COUNT // 3)

    lower, upper = np.sort(special.expit([one_end, other_end]), axis=0)
    lower[::5] = 0
    width = np.minimum(upper, 1 - upper) * 10 ** rng.uniform(-10, -2, COUNT)
    lower[NARROW] = np.minimum(upper - width, np.nextafter(upper, 0))[NARROW]
    return Cases(params, lower, upper, special.expit(v_logit))


def assert_logs_close(ours, truth, tolerance=1e-8):
    """The tolerance is relative for large logs. Where a value underflows, any deep log will do."""
    underflows = truth < -700
    assert np.isfinite(ours).all()
    assert (ours[underflows] < -690).all()
    error = np.abs(ours - truth)
    allowed = tolerance * np.maximum(1, np.abs(truth))
    np.testing.assert_array_less(error[~underflows], allowed[~underflows])


@pytest.mark.parametrize("family", exact.CDF)
def test_closed_forms_match_mpmath(family, seed=0):
    params, lower, upper, v = draw_cases(family, seed)
    for turn, rotation in enumerate((0, 90, 180, 270)):
        copula = jc.Copula(family, params, rotation)
        # The reference is slow, so each rotation checks a different quarter of the cases.
        rows = np.arange(COUNT)[(turn + seed) % 4 :: 4]
        truths = [
            exact.closed_form(family, params[i], rotation, lower[i], upper[i], v[i]) for i in rows
        ]
        truth = exact.Truth(*np.transpose(truths))
        np.testing.assert_allclose(copula.cdf(upper, v)[rows], truth.cdf, atol=1e-10, rtol=0)
        assert_logs_close(copula.logpdf(upper, v)[rows], truth.logpdf)
        assert_logs_close(copula.log_cell(lower, upper, v)[rows], truth.log_cell)


class MpLaw:
    """The t law with nu degrees of freedom in mpmath, or the normal law if nu is None."""

    def __init__(self, nu=None):
        if nu is None:
            self.cdf = mp.ncdf
            self.pdf = mp.npdf
            self.rough = stats.norm
        else:
            self.cdf = partial(exact.t_cdf, nu=nu)
            self.pdf = partial(exact.t_pdf, nu=nu)
            self.rough = stats.t(float(nu))

    def quantile(self, p):
        return exact.quantile(self.cdf, mp.mpf(p), self.rough.ppf(p)) if p else -mp.inf


def elliptical_truth(family, params, lower, upper, v):
    """Return the log density at (upper, v) and the log cell, from the law of X given Y."""
    rho = mp.mpf(params[0])
    if family == "student":
        nu = mp.mpf(params[1])
        margin = MpLaw(nu)
        conditional = MpLaw(nu + 1)
        y = margin.quantile(v)
        scale = mp.sqrt((1 - rho**2) * (nu + y * y) / (nu + 1))
    else:
        margin = conditional = MpLaw()
        y = margin.quantile(v)
        scale = mp.sqrt(1 - rho**2)
    x_upper = margin.quantile(upper)
    low = (margin.quantile(lower) - rho * y) / scale
    high = (x_upper - rho * y) / scale
    density = conditional.pdf(high) / scale / margin.pdf(x_upper)
    if low > 0:
        # The law is symmetric, and its left tail does not cancel.
        low, high = -high, -low
    cell = conditional.cdf(high) - conditional.cdf(low)
    return float(mp.log(density)), float(mp.log(cell))


@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_elliptical_match_mpmath(family, seed=0):
    cases = draw_cases(family, seed)
    with mp.workdps(80):
        truths = [elliptical_truth(family, *case) for case in zip(*cases, strict=True)]
    true_logpdf, true_log_cell = np.transpose(truths)
    copula = jc.Copula(family, cases.params)
    assert_logs_close(copula.logpdf(cases.upper, cases.v), true_logpdf)
    assert_logs_close(copula.log_cell(cases.lower, cases.upper, cases.v), true_log_cell)


def log_integral(log_f, low, high):
    """Return the log of the integral of a log-concave f, in panels that shrink toward its mode."""
    mode = optimize.minimize_scalar(
        lambda x: -log_f(x), bounds=(low, high), options={"xatol": 1e-12}
    ).x
    steps = np.geomspace(1e-9, 80, 400)
    edges = np.unique(np.clip(np.r_[mode - steps, mode + steps, low, high], low, high))
    nodes, weights = special.roots_legendre(24)
    half_widths = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half_widths * (nodes + 1)
    return special.logsumexp(log_f(points), b=half_widths * weights)


def skew_normal_truth(params, lower, upper, v):
    """Return the log density at (upper, v) and the log cell.

    They come from Azzalini's joint density, 2 phi_2(z; Omega) Phi(alpha' z).
    """
    psi = params[0]
    delta = params[1:]
    spread = np.sqrt(1 - delta**2)
    x_skew, y_skew = delta / spread
    rho = delta.prod() + psi * spread.prod()
    solved = np.linalg.solve([[1, rho], [rho, 1]], delta)
    x_alpha, y_alpha = solved / np.sqrt(spread.prod() ** 2 * (1 - psi**2) / (1 - rho**2))

    def log_margin(z, skew):
        return np.log(2) + stats.norm.logpdf(z) + special.log_ndtr(skew * z)

    def quantile(p, skew):
        if p == 0:
            return -40.0
        sign = 1 if p < 0.5 else -1
        log_tail = np.log(min(p, 1 - p))

        def miss(z):
            return log_integral(lambda t: log_margin(sign * t, skew), -40, z) - log_tail

        return sign * optimize.brentq(miss, -9, 2, xtol=1e-15)

    x_lower = quantile(lower, x_skew)
    x_upper = quantile(upper, x_skew)
    y = quantile(v, y_skew)

    def log_conditional(x):
        log_normal = stats.norm.logpdf(y) + stats.norm.logpdf(x, rho * y, np.sqrt(1 - rho**2))
        log_joint = np.log(2) + log_normal + special.log_ndtr(x_alpha * x + y_alpha * y)
        return log_joint - log_margin(y, y_skew)

    logpdf = log_conditional(x_upper) - log_margin(x_upper, x_skew)
    return logpdf, log_integral(log_conditional, x_lower, x_upper)


def test_skew_normal_matches_its_density(seed=0):
    params, lower, upper, v = draw_cases("skew_normal", seed)
    # This reference works in float64, which cannot resolve the narrow cells.
    rows = np.flatnonzero(~NARROW)[:24]
    truths = [skew_normal_truth(params[i], lower[i], upper[i], v[i]) for i in rows]
    true_logpdf, true_log_cell = np.transpose(truths)
    copula = jc.Copula("skew_normal", params)
    assert_logs_close(copula.logpdf(upper, v)[rows], true_logpdf, 1e-6)
    assert_logs_close(copula.log_cell(lower, upper, v)[rows], true_log_cell, 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "student", "skew_normal"])
def test_cdf_by_quadrature_is_the_integral_of_h(family, seed=0):
    params, _, u, v = draw_cases(family, seed)
    copula = jc.Copula(family, params)
    # Breaks at both ridges, and a double-exponential map, keep the adaptive rule from missing a
    # step in h.
    edges = np.sort(np.clip([0 * v, u, 1 - u, v], 0, v), axis=0)
    widths = np.diff(edges, axis=0)

    def integrand(t):
        share = special.expit(np.pi * np.sinh(t))
        h = copula.hfunc2(u, np.minimum(edges[:-1] + widths * share, 1))
        return (h * widths).sum(0) * share * (1 - share) * np.pi * np.cosh(t)

    truth, _ = integrate.quad_vec(integrand, -3, 3, epsabs=1e-11, epsrel=0, norm="max")
    np.testing.assert_allclose(copula.cdf(u, v), truth, atol=1e-10, rtol=0)
