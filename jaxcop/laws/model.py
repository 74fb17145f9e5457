"""What a model must give: the true joint law to which a copula is compared."""

import math
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop.laws.rules import BaseRule
from jaxcop.numerics.logspace import at_least, log1p
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Parts, Unit
from jaxcop.runtime.arrays import (
    FloatArray,
    Index,
    Pytree,
    as_floats,
    call_in_precision,
    is_traced,
    nan_unless,
    require,
)
from jaxcop.runtime.blocks import at_points
from jaxcop.runtime.draws import Seed, as_key, uniforms
from jaxcop.runtime.kernels import traceable
from jaxcop.runtime.limits import require_draws

Tree = TypeVar("Tree")

# The `source` of nodes that all the categories share.
SHARED = -1
# A floor on log P(X = i | y), so that its exponential does not underflow in float64.
LEAST_LOG_CONDITIONAL = -600.0


class Nodes(NamedTuple):
    """Some quadrature nodes y for the joint law of one model.

    Attributes:
        y: The nodes.
        log_density: That of Y there.
        v: The CDF of Y there.
        weight: The probability that each pair (category, y) stands for.
        log_conditional: log P(X = category | Y = y).
    """

    y: Float[Array, "nodes"]
    log_density: Float[Array, "nodes"]
    v: Unit
    weight: Float[Array, "categories nodes"]
    log_conditional: Float[Array, "categories nodes"]


class Model(Pytree):
    """The joint law of an ordinal X and a continuous Y, or a batch of such laws.

    Every array of a model starts with the axes of the batch. `nodes` and `draw` are written for a
    single model, and are mapped over a batch with `jax.vmap`.
    """

    # Whether `nodes` can give each category nodes of its own. If not, they are always shared.
    has_own_nodes: ClassVar[bool] = False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is () for a single model."""
        raise NotImplementedError

    @property
    def categories(self) -> int:
        """The number of values that X takes."""
        raise NotImplementedError

    @property
    def shares(self) -> Float[Array, "*batch categories"] | None:
        """P(X = category), or None where it takes a quadrature to find."""
        return None

    def is_valid(self) -> Bool[Array, "*batch"]:
        """Return whether the constructor would take each model's numbers, had they not been traced."""
        raise NotImplementedError

    def nodes(self, rule: str, base: BaseRule, source: Array) -> Nodes:
        """Map the nodes of a quadrature rule onto the joint law of a single model.

        Args:
            rule: The name of the rule.
            base: Some or all of its nodes.
            source: SHARED, or the one category that the nodes are to suit and to give weight to.
        """
        raise NotImplementedError

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Turn two independent uniform samples into a sample (x, y) of a single model."""
        raise NotImplementedError

    def flattened(self) -> Self:
        """Return the same models with exactly one batch axis."""
        batch_axes = len(self.batch_shape)
        count = int(np.prod(self.batch_shape))
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[batch_axes:]), self)

    def __getitem__(self, index: Index) -> Self:
        """Select models from the batch, as NumPy indexes an array."""
        if not self.batch_shape:
            raise IndexError("this model is not a batch")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def sample(self, key: Seed, n: int) -> tuple[Int[Array, "*batch n"], Float[Array, "*batch n"]]:
        """Draw n pairs from each model. `key` is an integer seed or a JAX random key.

        Returns:
            x, whose categories are numbered from 0, and y. Each has the shape (*batch, n). Under a
            transformation, an invalid model gives -1 and NaN.
        """
        require_draws(n, self.batch_shape)
        # The key travels with the model, so that a traced key is seen to be traced.
        return call_in_precision(lambda both: _sample(n, *both), (self, as_key(key)))


def _sample(n: int, model: Model, key: Array) -> tuple[Array, Array]:
    flat = model.flattened()
    dtype = jax.tree.leaves(model)[0].dtype
    (count,) = flat.batch_shape
    # These make normal scores, which reach as far into the upper tail as into the lower.
    first, second = uniforms(key, (2, count, n), dtype, float(np.finfo(dtype).epsneg) - 1)
    draw = partial(at_points, _draws, (), flat[0]) if count == 1 else partial(_batch_draws, flat)
    draws = draw(first, second)
    return jax.tree.map(lambda leaf: leaf.reshape(*model.batch_shape, n), draws)


def _draws(model: Model, first: Array, second: Array) -> tuple[Array, Array]:
    """Those of a single model, from two arrays of uniforms on (-1, 1)."""
    scores = math.sqrt(2) * lax.erf_inv(jnp.stack([first, second]).reshape(2, -1))
    both = Unit.from_score(scores)
    x, y = model.draw(*(Unit(*(field[i] for field in both)) for i in range(2)))
    valid = model.is_valid()
    return jnp.where(valid, x, -1).reshape(first.shape), nan_unless(valid, y).reshape(first.shape)


@traceable()
def _batch_draws(models: Model, first: Array, second: Array) -> tuple[Array, Array]:
    return jax.vmap(_draws)(models, first, second)


def checked_shares(name: str, given: Numbers) -> FloatArray:
    """Return the probabilities of the categories as an array, or raise a ValueError."""
    shares = as_floats(name, given)
    if not shares.ndim or shares.shape[-1] < 2:
        raise ValueError(f"{name} must have at least two categories, but has shape {shares.shape}")
    require(name, shares, lambda w: w >= 0, "not be negative or NaN", own_axes=1)
    require(name, shares, lambda w: abs(w.sum(-1) - 1) < 1e-6, "sum to 1", own_axes=1)
    require(
        name, shares, lambda w: (w > 0).sum(-1) > 1, "give two categories some mass", own_axes=1
    )
    return shares


def are_shares(shares: Float[FloatArray, "*batch categories"]) -> Bool[Array, "*batch"]:
    """Return where `checked_shares` would pass, with room for the rounding of float32."""
    sums_to_one = jnp.abs(jnp.sum(shares, axis=-1) - 1) < 1e-5
    return jnp.all(shares >= 0, axis=-1) & sums_to_one & (jnp.sum(shares > 0, axis=-1) > 1)


def cuts_of(shares: Float[Array, "*models categories"]) -> Unit:
    """Return P(X <= j) for all but the last category, with the digits of both tails."""
    below = jnp.cumsum(shares, axis=-1)[..., :-1]
    above = jnp.cumsum(shares[..., ::-1], axis=-1)[..., ::-1][..., 1:]
    return Unit.from_logs(-log1p(above / below), -log1p(below / above))


def conditional_of_parts(parts: Parts) -> Float[Array, "categories points"]:
    """Return log P(X = i | y), from the parts that each cutpoint makes with the next."""
    logs = jnp.concatenate([parts.below[:1], parts.between[:-1], parts.above[-1:]])
    return at_least(logs, LEAST_LOG_CONDITIONAL)


def broadcast(tree: Tree, shape: tuple[int, ...]) -> Tree:
    """Broadcast every leaf of a pytree to `shape`."""

    def broadcast_leaf(leaf: FloatArray) -> FloatArray:
        # A concrete leaf stays in NumPy, since JAX might round it to float32.
        return jnp.broadcast_to(leaf, shape) if is_traced(leaf) else np.broadcast_to(leaf, shape)

    return jax.tree.map(broadcast_leaf, tree)
