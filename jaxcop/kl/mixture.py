"""Mixtures, in which each category has its own location-scale law of Y."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.kl.model import Model, Nodes, broadcast
from jaxcop.kl.rules import standard_nodes
from jaxcop.laws.base import Law
from jaxcop.numerics.logspace import at_least, log, log_near_one, tiny
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray, as_floats, require


class Mixture(Model):
    """The model in which P(X = i) = weights[..., i] and, given X = i, Y follows component i.

    Args:
        weights: The probability of each category. They sum to 1 along the last axis.
        components: A law such as `Normal(loc=[0, 1])`, whose parameters broadcast with `weights`.
            The last axis numbers the categories, and any axes before it make a batch of models.
    """

    weights: Float[FloatArray, "*batch categories"]
    components: Law

    def __init__(self, weights: Numbers, components: Law) -> None:
        if not isinstance(components, Law):
            raise ValueError(
                f"components must be a law such as Normal(loc=[0, 1]), not {components!r}"
            )
        shares = as_floats("weights", weights)
        if not shares.ndim or shares.shape[-1] < 2:
            raise ValueError(
                f"weights must have at least two categories, but has shape {shares.shape}"
            )
        try:
            shape = np.broadcast_shapes(shares.shape, components.shape)
        except ValueError:
            raise ValueError(
                f"weights has shape {shares.shape}, "
                f"which does not match the components' {components.shape}"
            ) from None
        require("weights", shares, lambda w: w >= 0, "not be negative or NaN", own_axes=1)
        require("weights", shares, lambda w: abs(w.sum(-1) - 1) < 1e-6, "sum to 1", own_axes=1)
        require(
            "weights",
            shares,
            lambda w: (w > 0).sum(-1) > 1,
            "give two categories some mass",
            own_axes=1,
        )
        self.weights = broadcast(shares, shape)
        self.components = broadcast(components, shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def categories(self) -> int:
        return self.weights.shape[-1]

    def nodes(self, rule: str, x: Float[Array, "nodes"], w: Float[Array, "nodes"]) -> Nodes:
        """Give each category nodes on its own component, so that no rare or narrow one is missed.

        The law of Y at a node involves every component. Arrays named `every` have the axes
        (component, category, node), and those named `own` have the axes (category, node).
        """
        own_law = jax.tree.map(lambda leaf: leaf[:, None], self.components)
        every_law = jax.tree.map(lambda leaf: leaf[:, None, None], self.components)
        own_z, own_weight = standard_nodes(own_law, rule, x, w)
        # The locations are subtracted first, so that a large common one costs z no digits.
        every_z = ((own_law.loc - every_law.loc) + own_law.scale * own_z) / every_law.scale

        # The floors keep the logs finite for an empty category, and for a tail that underflows.
        shares = at_least(jnp.asarray(self.weights / self.weights.sum()), tiny(w) ** 0.3)
        own_share = shares[:, None]
        every_share = shares[:, None, None]
        every_below, every_above = every_law.standard_tails(every_z)
        below = at_least(jnp.sum(every_share * every_below, axis=0), tiny(w) ** 0.5)
        above = at_least(jnp.sum(every_share * every_above, axis=0), tiny(w) ** 0.5)

        every_log_joint = log(every_share / every_law.scale) + every_law.standard_logpdf(every_z)
        own_log_joint = log(own_share / own_law.scale) + own_law.standard_logpdf(own_z)
        return Nodes(
            v=Unit.from_logs(log_near_one(below, -above), log_near_one(above, -below)),
            weight=own_share * own_weight,
            log_conditional=own_log_joint - jax.nn.logsumexp(every_log_joint, axis=0),
        )

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Choose the category by `first`, and then Y from its component by `second`."""
        cutpoints = jnp.cumsum(self.weights)[:-1]
        x = jnp.searchsorted(cutpoints, first.p)
        law = jax.tree.map(lambda leaf: leaf[x], self.components)
        y = law.loc + law.scale * law.standard_quantile(second)
        return x, y
