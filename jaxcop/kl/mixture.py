"""Location-scale mixtures."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.kl.model import Model, Nodes, broadcast
from jaxcop.kl.rules import standard_nodes
from jaxcop.laws.base import Law
from jaxcop.numerics.logspace import at_least, log, log_near_one, tiny
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import as_floats, require


class Mixture(Model):
    """P(X = i) = weights[..., i], and given X = i, Y follows component i.

    The last axis of `weights` and of the law's parameters numbers the categories.
    """

    weights: Any
    components: Law

    def __init__(self, weights: Any, components: Law) -> None:
        if not isinstance(components, Law):
            raise ValueError(
                f"components must be a law such as Normal(loc=[0, 1]), not {components!r}"
            )
        weights = as_floats("weights", weights)
        if not weights.ndim or weights.shape[-1] < 2:
            raise ValueError(
                f"weights must have at least two categories, but has shape {weights.shape}"
            )
        try:
            shape = np.broadcast_shapes(weights.shape, components.shape)
        except ValueError:
            raise ValueError(
                f"weights has shape {weights.shape}, which does not match the components' {components.shape}"
            ) from None
        require("weights", weights, lambda w: w >= 0, "not be negative or NaN", 1)
        require("weights", weights, lambda w: abs(w.sum(-1) - 1) < 1e-6, "sum to 1", 1)
        require(
            "weights", weights, lambda w: (w > 0).sum(-1) > 1, "give two categories some mass", 1
        )
        self.weights, self.components = broadcast((weights, components), shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def categories(self) -> int:
        return self.weights.shape[-1]

    def nodes(self, rule: str, x: Array, w: Array) -> Nodes:
        # Each category integrates over its own component, so none is missed, however rare or narrow.
        own = jax.tree.map(lambda leaf: leaf[:, None], self.components)
        every = jax.tree.map(lambda leaf: leaf[:, None, None], self.components)
        z, weight = standard_nodes(own, rule, x, w)
        at = ((own.loc - every.loc) + own.scale * z) / every.scale
        shares = at_least(self.weights / self.weights.sum(), tiny(w) ** 0.3)[:, None, None]
        below, above = (
            at_least(jnp.sum(shares * tail, axis=0), tiny(w) ** 0.5)
            for tail in every.standard_tails(at)
        )
        joint = log(shares / every.scale) + every.standard_logpdf(at)
        own_joint = log(shares[:, 0] / own.scale) + own.standard_logpdf(z)
        v = Unit.from_logs(log_near_one(below, -above), log_near_one(above, -below))
        return Nodes(v, shares[:, 0] * weight, own_joint - jax.nn.logsumexp(joint, axis=0))

    def draw(self, first: Unit, second: Unit) -> tuple[Array, Array]:
        x = jnp.searchsorted(jnp.cumsum(self.weights)[:-1], first.p)
        law = jax.tree.map(lambda leaf: leaf[x], self.components)
        return x, law.loc + law.scale * law.standard_quantile(second)
