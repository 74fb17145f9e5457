"""The tiles of a model. `project`, `kl_divergence` and `minimum_kl` all build theirs here.

A tile has two cutpoints. With k categories, the tile of the middle category j also holds category
0 if j is 1, and category k - 1 if j is k - 2. So nodes that all categories share need k - 2 tiles,
and at least one, where nodes of each category's own need k.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.rotation import rotate
from jaxcop.engine.tables import Tiles
from jaxcop.laws.model import SHARED, Model, cuts_of
from jaxcop.laws.rules import BaseRule, base_rule
from jaxcop.numerics.unit import Parts, Unit

# A cell with less weight than this adds nothing to a divergence. Its score can still be so large
# that it would swamp the Fisher information.
_NEGLIGIBLE = 1e-18
# A fit is poor if its divergence is over this share of that of independence. Two distant optima can
# tie only if each leaves much unexplained: in 128,000 fits of BB10, never less than 0.14.
_POOR_SHARE = 1 / 8


class TileKey(NamedTuple):
    """Which of a model's tiles is meant."""

    source: Int[Array, "*tiles"]  # the category whose own nodes it has, or SHARED
    lower_cut: Int[Array, "*tiles"]  # the upper one is the next, if there is one


def tile_keys(categories: int, shared: bool) -> TileKey:
    """The tiles that it takes to hold every category once."""
    last = max(categories - 3, 0)
    if shared:
        return TileKey._make([np.full(last + 1, SHARED), np.arange(last + 1)])
    source = np.arange(categories)
    return TileKey._make([source, np.clip(source - 1, 0, last)])


class ModelTile(NamedTuple):
    """A tile without its cutpoints, and what it adds to the sums over its model."""

    v: Unit
    weight: Parts
    mass: Float[Array, " categories"]
    entropy: Array  # the weighted sum of log P(category | y)
    moments: Float[Array, " 2"]  # the first two of the normal score of V


def model_tile(model: Model, rule: str, base: BaseRule, key: TileKey) -> ModelTile:
    """One tile of a single model."""
    count = model.categories
    nodes = model.nodes(rule, base, key.source)
    category = jnp.arange(count)[:, None]
    members = Parts(
        below=(category == 0) & (key.lower_cut == 0),
        between=(category == key.lower_cut + 1) & (count > 2),
        above=(category == count - 1) & (key.lower_cut >= count - 3),
    )
    held = jnp.where(members.below | members.between | members.above, nodes.weight, 0)
    counted = jnp.where(held > _NEGLIGIBLE, held, 0)
    total = held.sum(axis=0)
    score = nodes.v.score
    return ModelTile(
        nodes.v,
        Parts(*(jnp.where(member, counted, 0).sum(axis=0) for member in members)),
        held.sum(axis=1),
        jnp.sum(counted * nodes.log_conditional),
        jnp.stack([jnp.sum(total * score), jnp.sum(total * score * score)]),
    )


def cutpoints(model: Model, mass: Float[Array, "*models categories"]) -> Unit:
    """P(X <= j) for all but the last category: exact, or else from the masses of a rule."""
    return cuts_of(mass if model.shares is None else model.shares)


def cut_pairs(lower_cut: Array, categories: int) -> Int[Array, "tiles 2 1"]:
    """The numbers of the two cutpoints of each tile. With two categories they are the same one."""
    return jnp.stack([lower_cut, jnp.minimum(lower_cut + 1, categories - 2)], axis=1)[..., None]


def poor_value(entropy: Array, shares: Float[Array, "*models categories"]) -> Array:
    """The objective above which a fit is poor. `entropy` is E log P(X | Y)."""
    information = entropy + special.entr(shares).sum(axis=-1)
    return _POOR_SHARE * information - entropy


class ModelTable(NamedTuple):
    """The whole table of a single model."""

    tiles: Tiles
    entropy: Array
    poor_value: Array

    def value(self, family: Family, params: Params, rotation: ArrayLike) -> Array:
        """The KL divergence from the model to one copula."""
        tiles = self.tiles.tiles_last()
        logs = tiles.log_cells(rotate(family, params, rotation))
        terms = (
            jnp.where(weight > 0, weight * log, 0)
            for weight, log in zip(tiles.weight, logs, strict=True)
        )
        return self.entropy - sum(map(jnp.sum, terms))


def traced_table(model: Model, rule: str, nodes: int) -> ModelTable:
    """The whole table of a single model, as a differentiable function of it.

    A trace cannot test whether shared nodes suffice, so each category has its own where it can.
    """
    dtype = jax.tree.leaves(model)[0].dtype
    base = BaseRule(*(jnp.asarray(part, dtype) for part in base_rule(rule, nodes)))
    key = jax.tree.map(jnp.asarray, tile_keys(model.categories, shared=not model.has_own_nodes))
    parts = jax.vmap(lambda one: model_tile(model, rule, base, one))(key)
    total = parts.mass.sum()
    pairs = cut_pairs(key.lower_cut, model.categories)
    cuts = Unit(*(field[pairs] for field in cutpoints(model, parts.mass.sum(axis=0))))
    tiles = Tiles(parts.v, Parts(*(weight / total for weight in parts.weight)), cuts)
    entropy = parts.entropy.sum() / total
    return ModelTable(tiles, entropy, poor_value(entropy, parts.mass.sum(axis=0) / total))
