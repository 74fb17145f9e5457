"""Quadrature against a law."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.laws.base import Law
from jaxcop.numerics.quadrature import Rule, hermite, legendre
from jaxcop.numerics.unit import Unit

# The most nodes that each rule is refined to. Hermite's are found by a dense eigenproblem.
MOST_NODES = {"sinh": 16384, "legendre": 16384, "hermite": 2048}
# Phi(-7.5) is 3e-14: the mass left out on each side.
_REACH = 7.5


def base_rule(rule: str, nodes: int, between: bool = False) -> Rule:
    """Nodes and weights before they are mapped to a law.

    The sinh rule is evenly spaced. `between` gives it the nodes halfway between its own, and the
    mean of the two is the rule with twice the nodes.
    """
    if rule not in MOST_NODES:
        raise ValueError(f"rule must be one of {', '.join(MOST_NODES)}, not {rule!r}")
    if rule == "hermite":
        x, w = hermite(nodes)
        return np.clip(x, -2 * _REACH, 2 * _REACH), w
    if rule == "legendre":
        return legendre(8, -(-nodes // 8))
    return (np.arange(nodes) + (0 if between else 0.5)) / nodes, np.full(nodes, 1 / nodes)


def standard_nodes(law: Law, rule: str, x: Array, w: Array) -> tuple[Array, Array]:
    """z and weights with sum(weights g(z)) = E g(Z). The law's arrays end in an axis of length 1.

    Hermite nodes are normal scores. The others lie in t, with z = width sinh(t).
    """
    if rule == "hermite":
        z = law.standard_quantile(Unit.from_score(x))
        return z, w + jnp.zeros_like(z)
    # The integral does not depend on the map, so the map needs no derivative.
    fixed = lax.stop_gradient(law)
    width = fixed.standard_core()
    # The barrier stops XLA folding this long chain of constants, one pass at a time, with a complaint.
    reach = lax.optimization_barrier(jnp.array([-_REACH, _REACH], x.dtype))
    ends = fixed.standard_quantile(Unit.from_score(reach))
    low, high = jnp.split(jnp.arcsinh(ends / width), 2, axis=-1)
    t = low + (high - low) * x
    z = width * jnp.sinh(t)
    return z, w * (high - low) * width * jnp.cosh(t) * jnp.exp(law.standard_logpdf(z))
