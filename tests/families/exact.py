"""Each family straight from its definition, in mpmath. Nothing here is shared with the package."""

import mpmath as mp


def gumbel(u, v, d):
    return mp.exp(-(((-mp.log(u)) ** d + (-mp.log(v)) ** d) ** (1 / d)))


def clayton(u, v, t):
    return (u**-t + v**-t - 1) ** (-1 / t)


def joe_of(inner):
    return lambda u, v, t, *d: 1 - (1 - inner(1 - (1 - u) ** t, 1 - (1 - v) ** t, *d)) ** (1 / t)


def frank(u, v, t):
    return -mp.log1p(mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t if t else u * v


def plackett(u, v, t):
    b = 1 + (t - 1) * (u + v)
    return 2 * t * u * v / (b + mp.sqrt(b * b - 4 * t * (t - 1) * u * v))


def bb8(u, v, t, d):
    a, b, whole = (1 - (1 - d * w) ** t for w in (u, v, 1))
    return (1 - (1 - a * b / whole) ** (1 / t)) / d


CDF = {
    "independence": lambda u, v: u * v,
    "clayton": clayton,
    "gumbel": gumbel,
    "frank": frank,
    "joe": joe_of(lambda a, b: a * b),
    "plackett": plackett,
    "bb1": lambda u, v, t, d: (1 + ((u**-t - 1) ** d + (v**-t - 1) ** d) ** (1 / d)) ** (-1 / t),
    "bb6": joe_of(gumbel),
    "bb7": joe_of(clayton),
    "bb8": bb8,
    "bb10": lambda u, v, t, p: u * v * (1 - p * (1 - u**t) * (1 - v**t)) ** (-1 / t),
    "tawn": lambda u, v, a, b, t: u ** (1 - a) * v ** (1 - b) * gumbel(u**a, v**b, t),
}


def closed_form(family, params, rotation, lower, upper, v):
    """C(upper, v), logpdf(upper, v) and log_cell, by differences at a precision that resolves them."""
    digits = 800 + (int(12 * min(params[0], 100)) if family in ("joe", "bb6", "bb7", "bb8") else 0)
    with mp.workdps(digits):
        params, (lower, upper, v) = [mp.mpf(p) for p in params], map(mp.mpf, (lower, upper, v))
        step = mp.mpf(10) ** -40

        def base(a, b):
            return a * b if min(a, b) <= 0 or max(a, b) >= 1 else CDF[family](a, b, *params)

        cdf = {
            0: base,
            90: lambda a, b: b - base(b, 1 - a),
            180: lambda a, b: a + b - 1 + base(1 - a, 1 - b),
            270: lambda a, b: a - base(1 - b, a),
        }[rotation]
        (c, c_v), (b, b_v), (a, a_v) = (
            (cdf(u, v), cdf(u, v + step)) for u in (upper, upper + step, lower)
        )
        density, cell = (b_v - b - c_v + c) / step**2, (c_v - c - a_v + a) / step
        return float(c), *(float(mp.log(max(x, mp.mpf(10) ** -400))) for x in (density, cell))


def t_cdf(t, nu):
    tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + t * t), regularized=True) / 2
    return tail if t < 0 else 1 - tail


def t_pdf(t, nu):
    return (1 + t * t / nu) ** (-(nu + 1) / 2) / (mp.sqrt(nu) * mp.beta(nu / 2, 0.5))


def quantile(cdf, p, start):
    """Refines a double-precision `start` for a symmetric law."""
    if p > 0.5:
        return -quantile(cdf, 1 - p, -start)
    return mp.findroot(
        lambda x: mp.log(cdf(x) / p), (mp.mpf(start), start * (1 + 1e-9) - 1e-12), verify=False
    )
