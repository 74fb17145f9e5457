"""KL projection of a logit regression on two normal predictors onto vines, by NumPy and SciPy's L-BFGS-B.

Besides the economies of `scipy_baseline`, it has three. It takes the predictors' own edge as known. Each
order has a rule along its first predictor, so that the first edge's table is a line and the second's is a
product. Each family starts from the Gaussian's strength.
"""

import numpy as np
from scipy import special

from experiments.bench.scipy_baseline import FAMILIES, SYMMETRIC, minimise

# The fewest with which it is as accurate as jaxcop on these models, to about 3e-6.
NODES = 24
REACH = 5.5
# Below this correlation either sign may win.
WEAK = 0.1
BY_TAU = {
    "frank": lambda tau: 9 * tau / (1 - tau**2),
    "plackett": lambda tau: np.exp(4.8 * tau),
    "clayton": lambda tau: 1.5 * tau / (1 - tau),
    "gumbel": lambda tau: 1 / (1 - tau),
    "joe": lambda tau: 1 + 1.5 * tau / (1 - tau),
}


def seeded_models(count):
    """A row for each: the correlation, the slopes of a and b, their interaction, and two cutpoints."""
    low, high = [0, 0.5, 0.25, 0, -1.5, 0.5], [0.7, 1.5, 1, 0.7, -0.5, 1.5]
    return np.random.default_rng(0).uniform(low, high, (count, 6))


def best_edge(cuts, v, weight, names):
    """The greatest mean log probability of the categories, and the cuts given v under that copula."""
    first, axes, _ = FAMILIES["gaussian"]
    with np.errstate(all="ignore"):
        value, (rho,) = minimise(first, axes, [0.3], cuts, v, weight)
    best = value, first, [rho], 0, v
    tau = max(2 / np.pi * np.arcsin(abs(rho)), 0.01)
    for signed in [v] * int(rho > -WEAK) + [1 - v] * int(rho < WEAK):
        fits = {"gaussian": [abs(rho)]}
        tables = (cuts, signed, weight), (1 - cuts[::-1], 1 - signed, weight[::-1])
        for turned, table in enumerate(tables):
            for name in names:
                if name != "gaussian" and not (turned and name in SYMMETRIC):
                    h, axes, starts = FAMILIES[name]
                    points = [[BY_TAU[name](tau)]] if name in BY_TAU else starts(fits)
                    with np.errstate(all="ignore"):
                        value, fits[name] = min(minimise(h, axes, own, *table) for own in points)
                    if value < best[0] - 1e-8:
                        best = value, h, fits[name], turned, signed
    value, h, params, turned, signed = best
    if turned:
        return -value, -np.expm1(h(1 - cuts[..., None], 1 - signed, *params))
    return -value, np.exp(h(cuts[..., None], signed, *params))


def project(model, nodes=NODES, names=tuple(FAMILIES)):
    """The KL divergence under the orders (a, b) and (b, a)."""
    rho, slope_a, slope_b, interaction, *cutpoints = model
    z, w = special.roots_hermitenorm(nodes)
    z, w = z[abs(z) < REACH], w[abs(z) < REACH]
    first, second = z[:, None], rho * z[:, None] + np.sqrt(1 - rho**2) * z
    v = special.ndtr(z)
    found = []
    for a, b in [(first, second), (second, first)]:
        eta = slope_a * a + slope_b * b + interaction * a * b
        up_to = special.expit(np.reshape(cutpoints, (-1, 1, 1)) - eta)
        conditional = np.diff(up_to, axis=0, prepend=0, append=1)
        weight = conditional * np.outer(w, w) / w.sum() ** 2
        cuts = np.cumsum(weight.sum((1, 2)))[:-1]
        _, cuts = best_edge(cuts, v, weight.sum(2), names)
        log_probability, _ = best_edge(cuts.clip(1e-15, 1 - 1e-15), v, weight, names)
        found.append(special.xlogy(weight, conditional).sum() - log_probability)
    return found
