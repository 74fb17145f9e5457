"""log P(U in A | V in B) for every family, in mpmath, and cells on which to try it."""

import itertools
from functools import partial

import mpmath as mp
import numpy as np
from scipy import optimize, special, stats

from jaxcop.copulas.registry import get_family
from tests.copulas import exact

# The logit of 1 - 1e-12.
FARTHEST_LOGIT = 27.6


def draw_params(family, rng, count):
    """Return each corner of the box twice, and then points uniform in the search coordinates."""
    parameters = get_family(family).parameters
    params = np.zeros((count, len(parameters)))
    for column, parameter in enumerate(parameters):
        values = parameter.coordinate.from_search(rng.uniform(*parameter.search_ends, count), np)
        params[:, column] = np.clip(values, *parameter.box)
    corners = list(itertools.product(*(parameter.box for parameter in parameters))) * 2
    params[: len(corners)] = corners[:count]
    return params


def draw_ends(rng, count):
    """Return the ends of u and of v, (4, count). Of each six cells, the last three are rectangles.

    They lie in the middle and in the tails, are wide and narrow, and some reach 0 or 1.
    """
    logits = rng.uniform(-FARTHEST_LOGIT, FARTHEST_LOGIT, (2, 2, count))
    logits *= rng.choice([0.1, 0.3, 1], logits.shape)
    # Some lie near a diagonal, where strong dependence makes a ridge.
    near = logits[0, 0] * rng.choice([-1, 1], count) + rng.normal(0, 0.05, count)
    logits[1, 0] = np.where(rng.random(count) < 0.3, near, logits[1, 0])
    narrow = logits[:, 0] + 10 ** rng.uniform(-9, -1, (2, count))
    logits[:, 1] = np.where(rng.random((2, count)) < 0.25, narrow, logits[:, 1])
    lower, upper = np.sort(special.expit(logits), axis=1).swapaxes(0, 1)
    kind = np.arange(count) % 6
    is_point = np.array([np.isin(kind, [0, 1]), np.isin(kind, [0, 2])])
    reaching = rng.choice(4, (2, count))
    lower = np.where(~is_point & (reaching == 0), 0, lower)
    upper = np.where(is_point, lower, np.where(reaching == 1, 1, upper))
    return np.array([lower[0], upper[0], lower[1], upper[1]])


def log_prob(family, params, rotation, ends):
    """Return it as an mpf. Where the ends of u meet, it is a log density."""
    if family in exact.CDF:
        return _by_differences(family, params, rotation, ends)
    with mp.workdps(30):
        law = {"gaussian": _Gaussian, "student": _Student, "skew_normal": _SkewNormal}[family]
        return _by_integrals(law(*map(mp.mpf, params)), ends)


def _by_differences(family, params, rotation, ends):
    with mp.workdps(exact.digits_for(family, params)):
        cdf = exact.rotated_cdf(family, list(map(mp.mpf, params)), rotation)
        a, b, c, d = map(mp.mpf, ends)
        step = mp.mpf(10) ** -40
        divisor = (step if a == b else 1) * (d - c or step)
        b, d = b + step * (a == b), d + step * (c == d)
        mass = cdf(b, d) - cdf(a, d) - cdf(b, c) + cdf(a, c)
        return mp.log(max(mass / divisor, mp.mpf(10) ** -400))


def _by_integrals(law, ends):
    """`law` is that of a pair (X, Y) on the line."""
    a, b = (law.quantile(end, 0) for end in ends[:2])
    c, d = (law.quantile(end, 1) for end in ends[2:])

    def given(y):
        return law.density(a, y) / law.pdf(a, 0) if a == b else law.mass(a, b, y)

    if c == d:
        return mp.log(given(c))
    turns = [law.ridge(end) for end in (a, b) if mp.isfinite(end)]
    mass = _integral(lambda y: given(y) * law.pdf(y, 1), c, d, turns, law.reach)
    return mp.log(mass / (mp.mpf(ends[3]) - mp.mpf(ends[2])))


def _integral(function, low, high, turns, reach):
    """By mpmath's tanh-sinh rule in asinh(y), between the points near which the function may turn."""
    low, high = max(low, -reach), min(high, reach)
    cuts = sorted({low, high, *(turn for turn in (0, *turns) if low < turn < high)})
    scale = max(map(function, cuts))

    def scaled(x):
        return function(mp.sinh(x)) * mp.cosh(x) / scale

    with mp.workdps(20):
        return scale * mp.quad(scaled, list(map(mp.asinh, cuts)))


class _Gaussian:
    reach = 30

    def __init__(self, rho):
        self.rho = rho
        self.cdf = self.inner_cdf = mp.ncdf
        self.margin_pdf = self.inner_pdf = mp.npdf
        self.rough = stats.norm

    def scale(self, y):
        return mp.sqrt(1 - self.rho**2)

    def quantile(self, p, side):
        if p in (0, 1):
            return mp.inf if p else -mp.inf
        return exact.quantile(self.cdf, mp.mpf(p), self.rough.ppf(p))

    def pdf(self, x, side):
        return self.margin_pdf(x)

    def ridge(self, x):
        return x * self.rho

    def density(self, x, y):
        return self.inner_pdf((x - self.rho * y) / self.scale(y)) / self.scale(y)

    def mass(self, a, b, y):
        with mp.workdps(50):
            low, high = ((end - self.rho * y) / self.scale(y) for end in (a, b))
            # The law is symmetric, and its left tail does not cancel.
            low, high = (-high, -low) if low > 0 else (low, high)
            return self.inner_cdf(high) - self.inner_cdf(low)


class _Student(_Gaussian):
    def __init__(self, rho, nu):
        self.rho, self.nu = rho, nu
        self.cdf, self.inner_cdf = (partial(exact.t_cdf, nu=own) for own in (nu, nu + 1))
        self.margin_pdf, self.inner_pdf = (partial(exact.t_pdf, nu=own) for own in (nu, nu + 1))
        self.rough = stats.t(float(nu))
        self.reach = -stats.t.ppf(1e-40, float(nu))

    def scale(self, y):
        return mp.sqrt((1 - self.rho**2) * (self.nu + y * y) / (self.nu + 1))


class _SkewNormal:
    """By Azzalini's density, 2 phi_2(z; Omega) Phi(alpha' z). It suits moderate parameters only."""

    reach = 14

    def __init__(self, psi, *delta):
        spreads = [mp.sqrt(1 - own**2) for own in delta]
        self.skews = [own / spread for own, spread in zip(delta, spreads, strict=True)]
        self.rho = delta[0] * delta[1] + psi * spreads[0] * spreads[1]
        solved = mp.lu_solve([[1, self.rho], [self.rho, 1]], delta)
        self.alpha = solved / mp.sqrt(1 - mp.fdot(solved, delta))

    def pdf(self, x, side):
        return 2 * mp.npdf(x) * mp.ncdf(self.skews[side] * x)

    def quantile(self, p, side):
        if p in (0, 1):
            return mp.inf if p else -mp.inf
        sign, tail = (1, mp.mpf(p)) if p < 0.5 else (-1, 1 - mp.mpf(p))

        def miss(z):
            below = _panels(lambda t: self.pdf(sign * t, side), z - 12, mp.mpf(z))
            return float(mp.log(below / tail))

        return sign * mp.mpf(optimize.brentq(miss, -9, 2, xtol=1e-14))

    def ridge(self, x):
        return x * self.rho

    def density(self, x, y):
        normal = mp.npdf(x, self.rho * y, mp.sqrt(1 - self.rho**2))
        return normal * mp.ncdf(mp.fdot(self.alpha, (x, y))) / mp.ncdf(self.skews[1] * y)

    def mass(self, a, b, y):
        return _panels(lambda x: self.density(x, y), max(a, min(b, 0) - 8), min(b, max(a, 0) + 8))


def _panels(function, low, high):
    """By Gauss-Legendre panels that shrink toward both ends."""
    nodes, weights = special.roots_legendre(14)
    edges = [low + (high - low) * share for share in (0, 0.04, 0.2, 0.5, 0.8, 0.96, 1)]
    return mp.fsum(
        (right - left) / 2 * weight * function(left + (right - left) * (node + 1) / 2)
        for left, right in itertools.pairwise(edges)
        for node, weight in zip(nodes, weights, strict=True)
    )
