"""Each family straight from its definition, in mpmath. Nothing here is shared with the package."""

from typing import NamedTuple

import mpmath as mp


def independence(u, v):
    return u * v


def gumbel(u, v, delta):
    return mp.exp(-(((-mp.log(u)) ** delta + (-mp.log(v)) ** delta) ** (1 / delta)))


def clayton(u, v, theta):
    return (u**-theta + v**-theta - 1) ** (-1 / theta)


def joe_of(inner):
    """Return the family that applies Joe's transform to the copula `inner`."""

    def cdf(u, v, theta, *inner_params):
        value = inner(1 - (1 - u) ** theta, 1 - (1 - v) ** theta, *inner_params)
        return 1 - (1 - value) ** (1 / theta)

    return cdf


def frank(u, v, theta):
    if theta == 0:
        return u * v
    return -mp.log1p(mp.expm1(-theta * u) * mp.expm1(-theta * v) / mp.expm1(-theta)) / theta


def plackett(u, v, theta):
    b = 1 + (theta - 1) * (u + v)
    return 2 * theta * u * v / (b + mp.sqrt(b * b - 4 * theta * (theta - 1) * u * v))


def bb1(u, v, theta, delta):
    norm = ((u**-theta - 1) ** delta + (v**-theta - 1) ** delta) ** (1 / delta)
    return (1 + norm) ** (-1 / theta)


def bb8(u, v, theta, delta):
    def a(w):
        return 1 - (1 - delta * w) ** theta

    return (1 - (1 - a(u) * a(v) / a(1)) ** (1 / theta)) / delta


def bb10(u, v, theta, pi):
    return u * v * (1 - pi * (1 - u**theta) * (1 - v**theta)) ** (-1 / theta)


def tawn(u, v, psi1, psi2, theta):
    return u ** (1 - psi1) * v ** (1 - psi2) * gumbel(u**psi1, v**psi2, theta)


CDF = {
    "independence": independence,
    "clayton": clayton,
    "gumbel": gumbel,
    "frank": frank,
    "joe": joe_of(independence),
    "plackett": plackett,
    "bb1": bb1,
    "bb6": joe_of(gumbel),
    "bb7": joe_of(clayton),
    "bb8": bb8,
    "bb10": bb10,
    "tawn": tawn,
}


class Truth(NamedTuple):
    """Reference values for the cell (lower, upper] given v. The first two are at (upper, v)."""

    cdf: float
    logpdf: float
    log_cell: float


def rotated_cdf(family, params, rotation):
    """Return the CDF of a rotated copula, as a function of u and v in the closed square."""

    def unrotated(u, v):
        on_edge = min(u, v) <= 0 or max(u, v) >= 1
        return u * v if on_edge else CDF[family](u, v, *params)

    return {
        0: unrotated,
        90: lambda u, v: v - unrotated(v, 1 - u),
        180: lambda u, v: u + v - 1 + unrotated(1 - u, 1 - v),
        270: lambda u, v: u - unrotated(1 - v, u),
    }[rotation]


def floored_log(x):
    """A difference that is lost even at this precision may be 0, or just below it."""
    return float(mp.log(max(x, mp.mpf(10) ** -400)))


def digits_for(family, params):
    """Return a precision that resolves finite differences of the CDF."""
    # These subtract (1 - u)^theta from 1, and 1 - u can be as small as 1e-12.
    subtracts = family in ("joe", "bb6", "bb7", "bb8")
    return 800 + (int(12 * min(params[0], 100)) if subtracts else 0)


def closed_form(family, params, rotation, lower, upper, v):
    """Return the truth by finite differences of the CDF."""
    with mp.workdps(digits_for(family, params)):
        cdf = rotated_cdf(family, [mp.mpf(value) for value in params], rotation)
        lower, upper, v = map(mp.mpf, (lower, upper, v))
        step = mp.mpf(10) ** -40

        def h(u):
            return (cdf(u, v + step) - cdf(u, v)) / step

        h_upper = h(upper)
        return Truth(
            cdf=float(cdf(upper, v)),
            logpdf=floored_log((h(upper + step) - h_upper) / step),
            log_cell=floored_log(h_upper - h(lower)),
        )


def t_cdf(t, nu):
    tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + t * t), regularized=True) / 2
    return tail if t < 0 else 1 - tail


def t_pdf(t, nu):
    return (1 + t * t / nu) ** (-(nu + 1) / 2) / (mp.sqrt(nu) * mp.beta(nu / 2, 0.5))


def quantile(cdf, p, start):
    """Return the quantile of a symmetric law, by refining a double-precision `start`."""
    if p > 0.5:
        return -quantile(cdf, 1 - p, -start)
    secant_points = (mp.mpf(start), start * (1 + 1e-9) - 1e-12)
    return mp.findroot(lambda x: mp.log(cdf(x) / p), secant_points, verify=False)
