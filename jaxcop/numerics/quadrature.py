"""Quadrature rules, as NumPy constants, and their use on JAX integrands."""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

# The nodes and then the weights. An integral of f is approximated by sum(weights * f(nodes)).
Rule: TypeAlias = tuple[Float[np.ndarray, "nodes"], Float[np.ndarray, "nodes"]]


@cache
def legendre(nodes: int, panels: int = 1) -> Rule:
    """Return the Gauss-Legendre rule on (0, 1), with `nodes` nodes in each of its equal panels."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    points = (np.arange(panels)[:, None] + (x + 1) / 2) / panels
    return points.ravel(), np.tile(weights / 2 / panels, panels)


@cache
def hermite(nodes: int) -> Rule:
    """Return the Gauss-Hermite rule for an expectation under the standard normal law.

    It is found by the eigenvalue method of Golub and Welsch, which does not overflow with many
    nodes.
    """
    off_diagonal = np.sqrt(np.arange(1.0, nodes))
    eigenvalues, eigenvectors = np.linalg.eigh(np.diag(off_diagonal, -1))
    return eigenvalues, eigenvectors[0] ** 2


@cache
def clenshaw_curtis(steps: int) -> Rule:
    """Return the rule on [0, 1] whose nodes are `steps` + 1 extremes of a Chebyshev polynomial."""
    x = -np.cos(np.linspace(0, np.pi, steps + 1))
    # It integrates the Legendre polynomials exactly, and all but the first have the mean 0.
    weights = np.linalg.solve(np.polynomial.legendre.legvander(x, steps).T, np.eye(steps + 1)[0])
    return (x + 1) / 2, weights


@cache
def tanh_sinh(nodes: int) -> Rule:
    """Return the double-exponential rule on (0, 1), for integrands that are steep at the ends.

    Each node x is given as its logit, log(x / (1 - x)), because the outer ones lie too near 1 for
    1 - x to keep its digits. `Unit.from_logit` reads them. The weights are those of dx.
    """
    t, step = np.linspace(-3, 3, nodes, retstep=True)
    logit = np.pi * np.sinh(t)
    return logit, step * np.pi * np.cosh(t) / (2 + 2 * np.cosh(logit))


def integrate(integrand: Callable[[Array], Array], rule: Rule, dtype: DTypeLike) -> Array:
    """Return the weighted sum of `integrand` over the nodes of `rule`, computed in `dtype`.

    The integrand takes one scalar node. It may return any shape, which is the shape of the result.
    """
    nodes, weights = rule
    values = jax.vmap(integrand, out_axes=-1)(jnp.asarray(nodes, dtype))
    return jnp.sum(values * jnp.asarray(weights, dtype), axis=-1)


def sum_rows(terms: Array) -> Array:
    """The sum over the first axis. XLA's CPU backend runs it far faster as a matrix product."""
    # Without the request a GPU would round float32 operands to the 10 bits of TF32.
    ones = jnp.ones(len(terms), terms.dtype)
    return jnp.matmul(ones, terms, precision=jax.lax.Precision.HIGHEST)
