"""Seeded pairs of every kind, on which jaxcop and its peer are compared."""

import numpy as np

ORDINAL, CONTINUOUS = "ordinal", "continuous"
# The keywords with which each kind of pair is fitted.
KINDS = {
    "mixed": {"kinds": (ORDINAL, CONTINUOUS), "ties": "midrank"},
    "zeros": {"kinds": (ORDINAL, CONTINUOUS), "ties": "auto"},
    "rounded": {"kinds": (ORDINAL, CONTINUOUS), "ties": "auto"},
    "reversed": {"kinds": (CONTINUOUS, ORDINAL), "ties": "midrank"},
    "ordinals": {"kinds": (ORDINAL, ORDINAL), "ties": "auto"},
    "continuous": {"kinds": (CONTINUOUS, CONTINUOUS), "ties": "auto"},
}


def _mixture(rng, n):
    """Two to seven categories, either sign, weak to strong, and unequal scales."""
    categories = rng.integers(2, 8)
    n = n or int(rng.choice([100, 300, 1000]))
    x = rng.choice(categories, n, p=rng.dirichlet(np.full(categories, 4.0)))
    loc = np.cumsum(rng.uniform(0.3, 1, categories)) * rng.choice([-1, 1]) * rng.uniform(0.4, 2.5)
    scale = np.exp(rng.normal(0, 0.25, categories))
    return x, loc[x] + scale[x] * rng.standard_t(rng.choice([4, 50]), n)


def _regression(rng, n):
    """Either sign, weak to strong, with a spread that changes along the line."""
    x = rng.normal(size=n or int(rng.choice([100, 300, 1000])))
    slope = rng.choice([-1, 1]) * rng.uniform(0.2, 2.5)
    scale = np.exp(rng.normal(0, 0.25) * x)
    return x, slope * x + scale * rng.standard_t(rng.choice([4, 50]), len(x))


def seeded_pair(seed, n=None, kind="mixed"):
    """No copula family is exactly right for any of them. One mixed pair in four is rounded."""
    rng = np.random.default_rng(seed)
    if kind == "continuous":
        return _regression(rng, n)
    x, y = _mixture(rng, n)
    if kind == "zeros":
        return x, np.maximum(y - np.quantile(y, rng.uniform(0.3, 0.8)), 0)
    if kind == "ordinals":
        shares = np.cumsum(rng.dirichlet(np.full(rng.integers(2, 8), 4.0)))[:-1]
        return x, np.digitize(y, np.quantile(y, shares))
    if kind == "rounded" or seed % 4 == 3:
        y = np.round(y, 1)
    return (y, x) if kind == "reversed" else (x, y)
