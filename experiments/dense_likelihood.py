"""The log-likelihood of pseudo-observations by brute force, without the engine's tables or rules."""

import numpy as np
from scipy import special

_BLOCK = 4096
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _in_blocks(method, *arrays):
    """One shape, so that each family compiles once."""
    flat = [array.ravel() for array in np.broadcast_arrays(*arrays)]
    count = len(flat[0])
    blocks = [np.resize(array, (-(-count // _BLOCK), _BLOCK)) for array in flat]
    return np.ravel([method(*block) for block in zip(*blocks, strict=True)])[:count]


def _given_points(copula, u_lower, u, v):
    """The log density of U given V = v, averaged over the interval of U. `v` has a row for each u."""
    logs = np.empty(v.shape)
    wide = u > u_lower
    cells = _in_blocks(copula.log_cell, u_lower[wide, None], u[wide, None], v[wide])
    logs[wide] = cells.reshape(-1, v.shape[1]) - np.log((u - u_lower)[wide, None])
    logs[~wide] = _in_blocks(copula.logpdf, u[~wide, None], v[~wide]).reshape(-1, v.shape[1])
    return logs


def log_terms(copula, data):
    """For each row of (u+, v+, u-, v-), the log of the mean density over its cell."""
    distinct, row = np.unique(data, axis=0, return_inverse=True)
    u, v, u_lower, v_lower = distinct.T
    logs = np.empty(len(u))
    wide = v > v_lower
    logs[~wide] = _given_points(copula, u_lower[~wide], u[~wide], v[~wide, None])[:, 0]

    low, high = np.clip(special.ndtri([v_lower[wide], v[wide]]), -8, 8)
    # Many intervals are narrow ones, which need fewer panels each.
    panels = np.clip(10_000 // max(wide.sum(), 1), 40, 1000)
    share = (np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel() / panels
    scores = low[:, None] + (high - low)[:, None] * share
    weights = np.tile(_WEIGHTS, panels) * np.exp(-(scores**2) / 2)
    at_nodes = _given_points(copula, u_lower[wide], u[wide], special.ndtr(scores))
    logs[wide] = special.logsumexp(at_nodes, 1, weights / weights.sum(1, keepdims=True))

    # At a point of U the density can be too sharp for the rule, and h is exact unless it cancels.
    strip = np.flatnonzero(wide & (u == u_lower))
    mass = np.subtract(*(_in_blocks(copula.hfunc1, u[strip], end[strip]) for end in (v, v_lower)))
    sound = strip[mass > 1e-5]
    logs[sound] = np.log(mass[mass > 1e-5] / (v - v_lower)[sound])
    return logs[row]
