"""Kernels against mpmath and SciPy, over the search boxes and far into the tails."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxcop as jc
from jaxcop.families.registry import get_family
from tests.families import exact

COUNT = 48


def cases(family, seed=0):
    """Parameters, the corners of the box first, and cells that are wide, narrow and on the ridge."""
    rng = np.random.default_rng(seed)
    parameters = get_family(family).parameters
    corners = list(itertools.product(*(p.box for p in parameters))) * 2
    params = np.zeros((COUNT, len(parameters)))
    for i, p in enumerate(parameters):
        params[:, i] = np.clip(
            p.from_search(rng.uniform(*p.to_search(np.array(p.box)), COUNT)), *p.box
        )
    params[: len(corners)] = corners
    logits = rng.uniform(-27.6, 27.6, (3, COUNT)) * rng.choice([0.1, 1], (3, COUNT))
    logits[2, ::3] = logits[1, ::3] * rng.choice([-1, 1], COUNT // 3) + rng.normal(
        0, 0.05, COUNT // 3
    )
    lower, upper = np.sort(special.expit(logits[:2]), axis=0)
    lower[::5] = 0
    width = np.minimum(upper, 1 - upper) * 10 ** rng.uniform(-10, -2, COUNT)
    lower[1::5] = np.minimum(upper - width, np.nextafter(upper, 0))[1::5]
    return params, lower, upper, special.expit(logits[2])


def assert_logs_close(ours, truth, tolerance=1e-8):
    deep = truth < -700
    assert np.isfinite(ours).all() and (ours[deep] < -690).all()
    np.testing.assert_array_less(
        np.abs(ours - truth)[~deep], tolerance * np.maximum(1, np.abs(truth[~deep]))
    )


@pytest.mark.parametrize("family", exact.CDF)
def test_closed_forms_match_mpmath(family, seed=0):
    params, lower, upper, v = cases(family, seed)
    for part, rotation in enumerate((0, 90, 180, 270)):
        copula, rows = jc.Copula(family, params, rotation), np.arange(COUNT)[(part + seed) % 4 :: 4]
        truth = np.array(
            [exact.closed_form(family, params[i], rotation, lower[i], upper[i], v[i]) for i in rows]
        ).T
        np.testing.assert_allclose(copula.cdf(upper, v)[rows], truth[0], atol=1e-10, rtol=0)
        assert_logs_close(copula.logpdf(upper, v)[rows], truth[1])
        assert_logs_close(copula.log_cell(lower, upper, v)[rows], truth[2])


def elliptical_truth(params, lower, upper, v):
    rho, *shape = map(mp.mpf, params)
    if shape:
        (nu,), law = shape, stats.t(params[1])
        cdf, pdf = (lambda t: exact.t_cdf(t, nu)), (lambda t: exact.t_pdf(t, nu))
        inner_cdf, inner_pdf = (
            (lambda t: exact.t_cdf(t, nu + 1)),
            (lambda t: exact.t_pdf(t, nu + 1)),
        )
    else:
        law, cdf, pdf, inner_cdf, inner_pdf = stats.norm, mp.ncdf, mp.npdf, mp.ncdf, mp.npdf
    a, b, y = (
        exact.quantile(cdf, mp.mpf(p), law.ppf(p)) if p else -mp.inf for p in (lower, upper, v)
    )
    scale = mp.sqrt((1 - rho**2) * ((nu + y * y) / (nu + 1) if shape else 1))
    low, high = (a - rho * y) / scale, (b - rho * y) / scale
    cell = inner_cdf(-low) - inner_cdf(-high) if low > 0 else inner_cdf(high) - inner_cdf(low)
    return float(mp.log(inner_pdf(high) / scale / pdf(b))), float(mp.log(cell))


@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_elliptical_match_mpmath(family, seed=0):
    params, lower, upper, v = cases(family, seed)
    with mp.workdps(80):
        truth = np.array(
            [elliptical_truth(*row) for row in zip(params, lower, upper, v, strict=True)]
        )
    copula = jc.Copula(family, params)
    assert_logs_close(copula.logpdf(upper, v), truth[:, 0])
    assert_logs_close(copula.log_cell(lower, upper, v), truth[:, 1])


def log_integral(log_f, low, high):
    """log int exp(log_f) for a log-concave integrand, in panels that shrink toward its mode."""
    mode = optimize.minimize_scalar(
        lambda x: -log_f(x), bounds=(low, high), options={"xatol": 1e-12}
    ).x
    steps = np.geomspace(1e-9, 80, 400)
    edges = np.unique(np.clip(np.r_[mode - steps, mode + steps, low, high], low, high))
    nodes, weights = special.roots_legendre(24)
    half = np.diff(edges)[:, None] / 2
    return special.logsumexp(log_f(edges[:-1, None] + half * (nodes + 1)), b=half * weights)


def skew_normal_truth(params, lower, upper, v):
    """From Azzalini's density 2 phi_2(z; Omega) Phi(alpha' z)."""
    psi, delta = params[0], params[1:]
    spread = np.sqrt(1 - delta**2)
    rho = delta.prod() + psi * spread.prod()
    solved = np.linalg.solve([[1, rho], [rho, 1]], delta)
    alpha = solved / np.sqrt(spread.prod() ** 2 * (1 - psi**2) / (1 - rho**2))

    def margin(z, j):
        return np.log(2) + stats.norm.logpdf(z) + special.log_ndtr(delta[j] / spread[j] * z)

    def score(p, j):
        sign, tail = (1, p) if p < 0.5 else (-1, 1 - p)
        miss = lambda z: log_integral(lambda t: margin(sign * t, j), -40, z) - np.log(tail)  # noqa: E731
        return sign * optimize.brentq(miss, -9, 2, xtol=1e-15) if p else -40.0

    a, b, y = score(lower, 0), score(upper, 0), score(v, 1)

    def conditional(x):
        joint = stats.norm.logpdf(y) + stats.norm.logpdf(x, rho * y, np.sqrt(1 - rho**2))
        return np.log(2) + joint + special.log_ndtr(alpha[0] * x + alpha[1] * y) - margin(y, 1)

    return conditional(b) - margin(b, 0), log_integral(conditional, a, b)


def test_skew_normal_matches_its_density(seed=0):
    params, lower, upper, v = cases("skew_normal", seed)
    rows = np.flatnonzero(np.arange(COUNT) % 5 != 1)[:24]
    truth = np.array([skew_normal_truth(params[i], lower[i], upper[i], v[i]) for i in rows])
    copula = jc.Copula("skew_normal", params)
    assert_logs_close(copula.logpdf(upper, v)[rows], truth[:, 0], 1e-6)
    assert_logs_close(copula.log_cell(lower, upper, v)[rows], truth[:, 1], 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "student", "skew_normal"])
def test_cdf_by_quadrature_is_the_integral_of_h(family, seed=0):
    params, _, u, v = cases(family, seed)
    copula = jc.Copula(family, params)
    # Breaks at both ridges, and a double-exponential map, keep the adaptive rule from missing a step.
    edges = np.sort(np.clip([0 * v, u, 1 - u, v], 0, v), axis=0)
    widths = np.diff(edges, axis=0)

    def slices(t):
        share = special.expit(np.pi * np.sinh(t))
        h = copula.hfunc2(u, np.minimum(edges[:-1] + widths * share, 1))
        return (h * widths).sum(0) * share * (1 - share) * np.pi * np.cosh(t)

    truth = integrate.quad_vec(slices, -3, 3, epsabs=1e-11, epsrel=0, norm="max")[0]
    np.testing.assert_allclose(copula.cdf(u, v), truth, atol=1e-10, rtol=0)
