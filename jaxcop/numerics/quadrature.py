"""Quadrature rules, as NumPy constants, and their use on JAX integrands."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Rule = tuple[np.ndarray, np.ndarray]


@cache
def legendre(nodes: int, panels: int = 1) -> Rule:
    """Gauss-Legendre on (0, 1), with `nodes` nodes in each of `panels` equal panels."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    points = (np.arange(panels)[:, None] + (x + 1) / 2) / panels
    return points.ravel(), np.tile(w / 2 / panels, panels)


@cache
def hermite(nodes: int) -> Rule:
    """Gauss-Hermite for the standard normal law, by Golub and Welsch, which does not overflow."""
    off_diagonal = np.sqrt(np.arange(1.0, nodes))
    x, vectors = np.linalg.eigh(np.diag(off_diagonal, -1))
    return x, vectors[0] ** 2


@cache
def tanh_sinh(nodes: int) -> Rule:
    """The double-exponential rule on (0, 1), for layers at the ends. Nodes are logits."""
    t, step = np.linspace(-3, 3, nodes, retstep=True)
    logit = np.pi * np.sinh(t)
    return logit, step * np.pi * np.cosh(t) / (2 + 2 * np.cosh(logit))


def integrate(integrand: Callable[[Array], Array], rule: Rule, dtype: Any) -> Array:
    """sum_i w_i integrand(x_i). The integrand takes a scalar and returns any shape."""
    nodes, weights = (jnp.asarray(part, dtype) for part in rule)
    return jnp.sum(jax.vmap(integrand, out_axes=-1)(nodes) * weights, axis=-1)
