"""What a generating model must give."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import Pytree, call_in_precision, is_traced, require_count


class Nodes(NamedTuple):
    """Quadrature nodes of one model, each of shape (categories, nodes)."""

    v: Unit  # F_Y(y)
    weight: Array  # of the pair (category, y)
    log_conditional: Array  # log P(category | y)


class Model(Pytree):
    """The joint law of an ordinal X and a continuous Y. Every array starts with the batch's axes."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def categories(self) -> int:
        raise NotImplementedError

    def nodes(self, rule: str, x: Array, w: Array) -> Nodes:
        """For a single model, from the nodes and weights of `base_rule`."""
        raise NotImplementedError

    def draw(self, first: Unit, second: Unit) -> tuple[Array, Array]:
        """(x, y) of a single model from two independent uniform samples."""
        raise NotImplementedError

    def flattened(self) -> Self:
        """The same models with one batch axis."""
        rank, count = len(self.batch_shape), int(np.prod(self.batch_shape))
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[rank:]), self)

    def __getitem__(self, index: Any) -> Self:
        if not self.batch_shape:
            raise IndexError("this model is not a batch")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def sample(self, key: Array, n: int) -> tuple[Array, Array]:
        """x, in 0 .. k - 1, and y, each of shape (*batch, n)."""
        require_count("n", n)
        return call_in_precision(lambda owner: _sample(*owner, n), (self, key))


@jax.jit(static_argnums=2)
def _sample(model: Model, key: Array, n: int) -> tuple[Array, Array]:
    flat, dtype = model.flattened(), jax.tree.leaves(model)[0].dtype
    first, second = jax.random.normal(key, (2, *flat.batch_shape, n), dtype)
    draws = jax.vmap(type(model).draw)(flat, Unit.from_score(first), Unit.from_score(second))
    return jax.tree.map(lambda leaf: leaf.reshape(*model.batch_shape, n), draws)


def broadcast(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(
        lambda leaf: (jnp if is_traced(leaf) else np).broadcast_to(leaf, shape), tree
    )
