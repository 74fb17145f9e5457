"""Laws of a mixed pair whose P(X | y) is known on a fine grid of y, so that KL can be summed."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import jaxcop as jc
from experiments.paper_models import CASES, MODELS

SHARES = {3: [0.3, 0.4, 0.3], 5: [0.1, 0.25, 0.3, 0.25, 0.1]}
COPULAS = {
    "Gaussian 0.6": jc.Copula("gaussian", 0.6),
    "t 0.5, 3": jc.Copula("student", [0.5, 3]),
    "Frank 6": jc.Copula("frank", 6),
    "Clayton 3": jc.Copula("clayton", 3),
    "Gumbel 4": jc.Copula("gumbel", 4),
}
SCORES = np.linspace(-5, 5, 1025)


class Truth(NamedTuple):
    y: np.ndarray
    joint: np.ndarray  # the probability of each (y, level)
    sample: object  # sample(seed, n) gives x and y

    def kl(self, probabilities):
        """From this law to the one with these P(level | y), and the same margin of y."""
        given_y = self.joint / np.maximum(self.joint.sum(axis=1, keepdims=True), 1e-300)
        return np.sum(
            self.joint * np.log(np.maximum(given_y, 1e-300) / np.maximum(probabilities, 1e-300))
        )


def _component(spec, j):
    place = spec["loc"][j], spec["scale"][j]
    if spec["component"] == "student":
        return stats.t(spec["df"][j], *place)
    if spec["component"] == "skew_normal":
        return stats.skewnorm(spec["skew"][j], *place)
    return stats.norm(*place)


def of_mixture(name):
    """One of the paper's mixtures."""
    spec = CASES[name]["model"]
    laws = [_component(spec, j) for j in range(len(spec["weights"]))]
    edges = np.sort(np.concatenate([law.ppf(special.ndtr(SCORES[::2])) for law in laws]))
    masses = np.column_stack([np.diff(law.cdf(edges)) for law in laws])
    return Truth(
        (edges[1:] + edges[:-1]) / 2, masses.clip(0) * spec["weights"], MODELS[name].sample
    )


def of_copula(copula, shares):
    """A copula, with U cut into levels of these shares, and a standard normal y."""
    cuts = np.cumsum([0, *shares]).clip(0, 1)
    y = (SCORES[1:] + SCORES[:-1]) / 2
    given_y = np.exp(copula.log_cell(cuts[:-1], cuts[1:], special.ndtr(y)[:, None]))

    def sample(seed, n):
        u, v = copula.sample(seed, n).T
        return np.digitize(u, cuts[1:-1]), special.ndtri(v)

    return Truth(y, given_y * np.diff(special.ndtr(SCORES))[:, None], sample)
