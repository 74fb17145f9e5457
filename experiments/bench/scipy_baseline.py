"""KL projection of a normal mixture by vectorised NumPy and SciPy's L-BFGS-B.

It is written to be quick: categories share their nodes, the value and its finite differences are
one array operation, and nested families start from the fits of those that they contain.
"""

import time

import numpy as np
from scipy import optimize, special

NODES = 96


def student(u, v, rho, nu):
    x, y = special.stdtrit(nu, u), special.stdtrit(nu, v)
    return np.log(
        special.stdtr(nu + 1, (x - rho * y) / np.sqrt((nu + y * y) * (1 - rho**2) / (nu + 1)))
    )


def gumbel_of(x, y, d):
    ratio = np.log1p((x / y) ** d) / d
    gain = y * np.expm1(ratio)
    return (1 - d) * ratio - gain, gain


def joe_lift(y, gain, t):
    return (1 / t - 1) * np.log1p(-np.expm1(-gain) / np.expm1(y))


def bb1(u, v, t, d):
    a, b = np.expm1(-t * np.log(u)), np.expm1(-t * np.log(v))
    ratio = np.log1p((a / b) ** d) / d
    return -(1 + 1 / t) * np.log1p(b / (1 + b) * np.expm1(ratio)) + (1 - d) * ratio


def bb6(u, v, t, d):
    x, y = -np.log1p(-((1 - u) ** t)), -np.log1p(-((1 - v) ** t))
    log_h, gain = gumbel_of(x, y, d)
    return log_h + joe_lift(y, gain, t)


def bb7(u, v, t, d):
    x, y = -np.log1p(-((1 - u) ** t)), -np.log1p(-((1 - v) ** t))
    gain = np.log1p(np.expm1(d * x) * np.exp(-d * y)) / d
    return joe_lift(y, gain, t) - (1 + d) * gain


def bb8(u, v, t, d):
    rest, b = ((1 - d * u) ** t - (1 - d) ** t) / (1 - (1 - d) ** t), (1 - d * v) ** t
    return np.log1p(-rest) + (1 / t - 1) * np.log1p(rest * (1 - b) / b)


def bb10(u, v, t, p):
    rest = 1 - p * (1 - u**t)
    return -np.log1p((1 - p) * (u**-t - 1)) / t - (1 + 1 / t) * np.log1p(
        p * (1 - u**t) * v**t / rest
    )


def plackett(u, v, t):
    n = 1 - u - v + t * (v - u)
    return np.log(0.5 - 0.5 * n / np.sqrt(n * n + 4 * t * u * (1 - u)))


def logarithmic(low, high, shift=0.0):
    return (lambda x: np.log(x + shift)), (lambda s: np.exp(s) - shift), low, high


RHO = np.arctanh, np.tanh, -0.999, 0.999
PI = (lambda p: -np.log(1 + 1e-9 - p)), (lambda s: np.minimum(1 + 1e-9 - np.exp(-s), 1)), 1e-3, 1
DELTA = (
    (lambda d: special.logit(d / 1.0001)),
    (lambda s: np.minimum(1.0001 * special.expit(s), 1)),
    1e-4,
    1,
)
ONE_UP, ZERO_UP = logarithmic(1, 50), logarithmic(1e-6, 100, 0.5)
# name: log of the h-function, coordinates, and starts from the fits so far.
FAMILIES = {
    "gaussian": (
        lambda u, v, r: special.log_ndtr(
            (special.ndtri(u) - r * special.ndtri(v)) / np.sqrt(1 - r * r)
        ),
        [RHO],
        lambda f: [[0.7]],
    ),
    "frank": (
        lambda u, v, t: -np.log1p(np.exp(t * (v - u)) * np.expm1(-t * (1 - u)) / np.expm1(-t * u)),
        [ZERO_UP],
        lambda f: [[6]],
    ),
    "plackett": (plackett, [logarithmic(1e-5, 1e5)], lambda f: [[10]]),
    "student": (student, [RHO, logarithmic(0.5, 1000)], lambda f: [[*f["gaussian"], 6]]),
    "clayton": (
        lambda u, v, t: -(1 + 1 / t) * np.log1p(v**t * np.expm1(-t * np.log(u))),
        [ZERO_UP],
        lambda f: [[1.5]],
    ),
    "gumbel": (lambda u, v, d: gumbel_of(-np.log(u), -np.log(v), d)[0], [ONE_UP], lambda f: [[2]]),
    "joe": (lambda u, v, t: bb8(u, v, t, 1.0), [ONE_UP], lambda f: [[2.5]]),
    "bb1": (bb1, [ZERO_UP, ONE_UP], lambda f: [[0.2, *f["gumbel"]]]),
    "bb6": (bb6, [ONE_UP, ONE_UP], lambda f: [[1, *f["gumbel"]]]),
    "bb7": (bb7, [ONE_UP, ZERO_UP], lambda f: [[1, *f["clayton"]], [*f["joe"], 0.3]]),
    "bb8": (
        bb8,
        [logarithmic(1, 500), DELTA],
        lambda f: [[*f["joe"], 0.95], [20, min(f["frank"][0] / 20, 0.9)]],
    ),
    "bb10": (
        bb10,
        [logarithmic(0.01, 100), PI],
        lambda f: [[*f["clayton"], 0.999], [5 + 3 * f["clayton"][0], 0.98]],
    ),
}
SYMMETRIC = ("gaussian", "frank", "plackett", "student")


def minimise(h, axes, start, cuts, v, weight):
    """The first axis of `cuts` and `weight` runs over the categories, and the last of `weight` over v."""
    steps = np.vstack([np.zeros(len(axes)), 1e-7 * np.eye(len(axes))])

    def objective(point):
        columns = (point + steps).T.reshape(len(axes), -1, *[1] * weight.ndim)
        params = [axis[1](column) for axis, column in zip(axes, columns, strict=True)]
        logs = h(cuts[..., None], v, *params)
        upper = np.concatenate([logs[:, 1:], np.zeros_like(logs[:, :1])], axis=1)
        cells = np.concatenate([logs[:, :1], upper + np.log(-np.expm1(logs - upper))], axis=1)
        values = -(weight * np.fmax(cells, -700)).reshape(len(steps), -1).sum(1)
        return values[0], (values[1:] - values[0]) / 1e-7

    bounds = [(axis[0](axis[2]), axis[0](axis[3])) for axis in axes]
    point = [axis[0](x) for axis, x in zip(axes, start, strict=True)]
    found = optimize.minimize(
        objective,
        point,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-11, "gtol": 1e-7},
    )
    return found.fun, [axis[1](s) for axis, s in zip(axes, found.x, strict=True)]


def project(model):
    """A row (family, rotation, kl, seconds) for each of the 20 simple candidates."""
    weights, loc, scale = (np.asarray(part)[:, None] for part in model)
    centre, width = (weights * loc).sum(), 2 * scale.min()
    t = np.linspace(
        *np.arcsinh(
            (np.array([(loc - 6.5 * scale).min(), (loc + 6.5 * scale).max()]) - centre) / width
        ),
        NODES,
    )
    z = (centre + width * np.sinh(t) - loc) / scale
    joint = weights / scale * np.exp(-z * z / 2)
    weight = joint * np.cosh(t) / (joint * np.cosh(t)).sum()
    constant = special.xlogy(weight, joint / joint.sum(0)).sum()
    v, cuts = np.clip((weights * special.ndtr(z)).sum(0), 1e-15, 1 - 1e-15), np.cumsum(weights)[:-1]
    rows, fits = [], {}
    for rotation, table in ((0, (cuts, v, weight)), (180, (1 - cuts[::-1], 1 - v, weight[::-1]))):
        for name, (h, axes, starts) in FAMILIES.items():
            if not (rotation and name in SYMMETRIC):
                began = time.perf_counter()
                with np.errstate(all="ignore"):
                    value, fits[name] = min(
                        minimise(h, axes, start, *table) for start in starts(fits)
                    )
                rows.append((name, rotation, constant + value, time.perf_counter() - began))
    return rows
