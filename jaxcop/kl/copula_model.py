"""A copula whose first variable is cut into categories."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.rotation import rotate
from jaxcop.laws.batch import batch_shape_of, broadcast
from jaxcop.laws.built_in import Normal
from jaxcop.laws.model import (
    Model,
    Nodes,
    are_shares,
    category_at,
    conditional_of_parts,
    cuts_of,
    positive_shares,
)
from jaxcop.laws.rules import BaseRule, standard_nodes
from jaxcop.numerics import normal
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray, describe


class CopulaModel(Model):
    """The model in which (U, V) follows a copula, X is U cut at given shares, and Y is V's normal score.

    Its projection says how well another family imitates this one, through so few categories.

    Args:
        copula: A `Copula`, or a batch of them.
        shares: The probability of each category, of shape (..., categories). They are positive, and
            sum to 1 along the last axis. The axes before it broadcast with the copula's batch.

    Examples:
        >>> model = jc.CopulaModel(jc.Copula("gumbel", 2), [0.2, 0.5, 0.3])
        >>> jc.project(model, "gaussian").winners()[["kl", "verdict"]].round(4)
               kl verdict
        0  0.0103    poor
    """

    params: Float[FloatArray, "*batch parameters"]
    weights: Float[FloatArray, "*batch categories"]
    family: Family = eqx.field(static=True)
    rotation: int = eqx.field(static=True)

    def __init__(self, copula: Copula, shares: Numbers) -> None:
        if not isinstance(copula, Copula):
            raise ValueError(f"copula must be a Copula such as Copula('gumbel', 2), not {copula!r}")
        weights = positive_shares("shares", shares)
        shape = batch_shape_of({"copula": copula.batch_shape, "shares": weights.shape[:-1]})
        self.params = broadcast(copula.params, (*shape, copula.params.shape[-1]))
        self.weights = broadcast(weights, (*shape, weights.shape[-1]))
        self.family = copula.definition
        self.rotation = copula.rotation

    def __repr__(self) -> str:
        return describe(
            self,
            family=self.family.name,
            params=self.params,
            rotation=self.rotation,
            shares=self.weights,
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def categories(self) -> int:
        return self.weights.shape[-1]

    @property
    def shares(self) -> Float[Array, "*batch categories"]:
        weights = jnp.asarray(self.weights)
        return weights / weights.sum(axis=-1, keepdims=True)

    def is_valid(self) -> Array:
        admitted = self.family.admits(tuple(jnp.moveaxis(self.params, -1, 0)))
        return admitted & are_shares(self.weights) & jnp.all(self.weights > 0, axis=-1)

    def _log_conditional(self, v: Unit) -> Float[Array, "categories points"]:
        """log P(X = i | V = v), in the families' own terms, which the engine's kernels fuse."""
        # Each cutpoint is paired with the next, and the last with itself.
        cuts = cuts_of(self.shares)
        pairs = Unit(*(jnp.stack([cut, jnp.append(cut[1:], cut[-1])])[..., None] for cut in cuts))
        copula = rotate(self.family, tuple(jnp.asarray(self.params)), self.rotation)
        return conditional_of_parts(copula.log_parts(pairs, Unit(*(field[None] for field in v))))

    def log_conditional(self, y: Array) -> Float[Array, "categories points"]:
        return self._log_conditional(Unit.from_score(y))

    def nodes(self, rule: str, base: BaseRule, source: Array) -> Nodes:
        """Give all categories the same nodes, each weighted by P(X = i | y)."""
        z, weight = standard_nodes(Normal(), rule, base)
        v = Unit.from_score(z)
        log_conditional = self._log_conditional(v)
        return Nodes(
            z, normal.log_pdf(z), v, weight[None] * jnp.exp(log_conditional), log_conditional
        )

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Take V from `second`, and choose the category by `first`."""
        return category_at(first, self._log_conditional(second)), second.score
