"""Quadrature rules, and the maps that carry their nodes onto the line."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.laws.base import Law
from jaxcop.numerics.quadrature import hermite, legendre
from jaxcop.numerics.unit import Unit

# The most nodes that each rule is refined to. Hermite's are found by a dense eigenproblem.
MOST_NODES = {"sinh": 16384, "legendre": 16384, "hermite": 2048}
# A rule reaches to this normal score on each side, which leaves out a mass of 3e-14.
REACH = 7.5


class BaseRule(NamedTuple):
    """Nodes and weights before they are mapped to a law.

    Hermite nodes are normal scores. The others lie in (0, 1), and are spread over the stretch of
    the line that lies within the normal score `reach`.
    """

    x: Array
    w: Array
    reach: ArrayLike = REACH


def check_rule(rule: str) -> None:
    if rule not in MOST_NODES:
        raise ValueError(f"rule must be one of {', '.join(MOST_NODES)}, not {rule!r}")


@functools.cache
def base_rule(rule: str, nodes: int, between: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The x and w of a BaseRule.

    The sinh rule is evenly spaced. `between` gives it the nodes halfway between its own, and the
    mean of the two is a rule with twice the nodes.
    """
    check_rule(rule)
    if rule == "hermite":
        x, w = hermite(nodes)
        return np.clip(x, -2 * REACH, 2 * REACH), w
    if rule == "legendre":
        return legendre(8, -(-nodes // 8))
    return (np.arange(nodes) + (0 if between else 0.5)) / nodes, np.full(nodes, 1 / nodes)


class Span(NamedTuple):
    """The stretch of the line that a rule covers, and the width around 0 where nodes are densest."""

    low: Array
    high: Array
    core: Array


def standard_span(law: Law, reach: ArrayLike, like: Array) -> Span:
    """The span of a standardised law, with the law's shape and the dtype of `like`."""
    # The integral does not depend on the map, so the map needs no derivative.
    fixed = lax.stop_gradient(law)
    signs = jnp.array([-1, 1], like.dtype).reshape((2,) + (1,) * len(law.shape))
    # The barrier stops XLA folding this long chain of constants, one pass at a time, with a complaint.
    scores = lax.optimization_barrier(signs * reach)
    ends = fixed.standard_quantile(Unit.from_score(scores))
    low, high = jnp.broadcast_to(ends, (2, *law.shape))
    return Span(low, high, jnp.broadcast_to(fixed.standard_core(), law.shape).astype(like.dtype))


def sinh_nodes(span: Span, base: BaseRule, kinks: Array | None = None) -> tuple[Array, Array]:
    """z and weights with sum(weights g(z)) = the integral of g over the span.

    The nodes of `base` lie in t, with z = core sinh(t): even near 0, and geometric in the tails.
    `kinks` are the z at which g is not smooth.
    """
    low = jnp.arcsinh(span.low / span.core)
    length = jnp.arcsinh(span.high / span.core) - low
    if kinks is not None:
        base = _crowded_at(base, lax.stop_gradient((jnp.arcsinh(kinks / span.core) - low) / length))
    grow = jnp.exp(low + length * base.x)
    shrink = 1 / grow
    half = span.core / 2
    return half * (grow - shrink), base.w * length * half * (grow + shrink)


def _crowded_at(base: BaseRule, places: Array) -> BaseRule:
    """Map a rule on (0, 1) so that it all but stops at each of the `places`.

    Between two of them its speed goes as sin^6. A break in the integrand is then so smoothed that
    the error falls as the seventh power of the spacing.
    """
    edges = jnp.sort(jnp.concatenate([jnp.array([0, 1], places.dtype), jnp.clip(places, 0, 1)]))
    lengths = jnp.diff(edges)
    # A short stretch needs more than its share of the nodes.
    claims = jnp.sqrt(lengths)
    shares = claims / claims.sum()
    starts = jnp.cumsum(shares) - shares
    progress = jnp.clip((base.x[:, None] - starts) / jnp.where(shares > 0, shares, 1), 0, 1)
    angle = 2 * np.pi * progress
    wobble = 45 * jnp.sin(angle) - 9 * jnp.sin(2 * angle) + jnp.sin(3 * angle)
    covered = progress - wobble / (60 * np.pi)
    speed = 16 / 5 * jnp.sin(angle / 2) ** 6 * claims * claims.sum()
    return base._replace(x=jnp.sum(covered * lengths, axis=1), w=base.w * speed.sum(axis=1))


def kinks_of(law: Law, like: Array, others: Sequence[ArrayLike] = ()) -> Array | None:
    """Those of the standardised law and the `others` along a first axis, in the dtype of `like`, if any."""
    kinks = [
        jnp.broadcast_to(jnp.asarray(kink, like.dtype), law.shape)
        for kink in (*law.standard_kinks(), *others)
    ]
    return jnp.stack(kinks) if kinks else None


def standard_nodes(
    law: Law, rule: str, base: BaseRule, breaks: Sequence[ArrayLike] = ()
) -> tuple[Array, Array]:
    """z and weights with sum(weights g(z)) = E g(Z), for a single standardised law. g has kinks at `breaks`."""
    if rule == "hermite":
        return law.standard_quantile(Unit.from_score(base.x)), base.w
    z, weight = sinh_nodes(
        standard_span(law, base.reach, base.x), base, kinks_of(law, base.x, breaks)
    )
    return z, weight * jnp.exp(law.standard_logpdf(z))
