"""What all kinds of model share: arrays of parameters make a batch of them."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxcop.numerics.types import Integers, Numbers
from jaxcop.runtime.arrays import (
    FloatArray,
    Index,
    Pytree,
    array_module,
    call_in_precision,
    common_shape,
    is_traced,
    nan_unless,
)
from jaxcop.runtime.blocks import at_own_points
from jaxcop.runtime.draws import Seed, as_key, uniforms
from jaxcop.runtime.limits import require_draws

Tree = TypeVar("Tree")
Result = TypeVar("Result")
Kind = TypeVar("Kind", bound="Batch")


class Batch(Pytree):
    """A model, or a batch of them. Each of its arrays starts with the axes of the batch."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is () for a single model."""
        raise NotImplementedError

    def is_valid(self) -> Bool[Array, "*batch"]:
        """Return whether the constructor would take each model's numbers, had they not been traced."""
        raise NotImplementedError

    def flattened(self) -> Self:
        """Return the same models with exactly one batch axis."""
        batch_axes = len(self.batch_shape)
        count = math.prod(self.batch_shape)
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[batch_axes:]), self)

    def __getitem__(self, index: Index) -> Self:
        """Select models from the batch, as NumPy indexes an array."""
        if not self.batch_shape:
            raise IndexError("this model is not a batch")
        return jax.tree.map(lambda leaf: leaf[index], self)


def broadcast(tree: Tree, shape: tuple[int, ...], batch_axes: int | None = None) -> Tree:
    """Broadcast every leaf of a pytree to `shape`: all its axes, or only the first `batch_axes`."""

    def broadcast_leaf(leaf: FloatArray) -> FloatArray:
        whole = shape if batch_axes is None else shape + leaf.shape[batch_axes:]
        # A concrete leaf stays in NumPy, since JAX might round it to float32.
        return jnp.broadcast_to(leaf, whole) if is_traced(leaf) else np.broadcast_to(leaf, whole)

    return jax.tree.map(broadcast_leaf, tree)


def batch_shape_of(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape to which the batches of some named arguments broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes of {listed} do not match") from None


def at_shared_points(function: Callable[..., Result], models: Batch, *points: Numbers) -> Result:
    """`function(model, *points)` for each model, in the shape (*batch, *points, ...).

    The function is elementwise in flat arrays of points, whose axis comes first in its results.
    """

    def run(models: Batch, *points: FloatArray) -> Result:
        shape = common_shape("the points", [own.shape for own in points])
        flat = [array_module(own).broadcast_to(own, shape).reshape(1, -1) for own in points]
        found = at_own_points(function, models.flattened(), *flat, fuse=False)
        return jax.tree.map(
            lambda own: own.reshape(models.batch_shape + shape + own.shape[2:]), found
        )

    return call_in_precision(run, models, *points)


def sampled(
    draws: Callable[..., Result], models: Batch, key: Seed, n: int, dimensions: int
) -> Result:
    """`draws(model, *uniforms)` for n rows of each model. `normal_scores_of` reads the uniforms."""
    require_draws(n, models.batch_shape)

    def run(models_and_key: tuple[Batch, Array]) -> Result:
        models, key = models_and_key
        dtype = jax.tree.leaves(models)[0].dtype
        shape = dimensions, math.prod(models.batch_shape), n
        both_signs = uniforms(key, shape, dtype, float(np.finfo(dtype).epsneg) - 1)
        found = at_own_points(draws, models.flattened(), *both_signs, fuse=False)
        return jax.tree.map(lambda leaf: leaf.reshape(*models.batch_shape, n), found)

    # The key travels with the model, so that a traced key is seen to be traced.
    return call_in_precision(run, (models, as_key(key)))


def if_valid(model: Batch, draws: Array) -> Array:
    """Under a trace an invalid model cannot be refused. It draws NaN, or -1 for a level."""
    if jnp.issubdtype(draws.dtype, jnp.integer):
        return jnp.where(model.is_valid(), draws, -1)
    return nan_unless(model.is_valid(), draws)


def normal_scores_of(both_signs: Sequence[Array]) -> Array:
    """From uniforms on (-1, 1), so that the scores reach as far into the upper tail as into the lower."""
    return math.sqrt(2) * lax.erf_inv(jnp.stack(both_signs))


class Numbered(NamedTuple, Generic[Kind]):
    """A flat batch of models, and their positions in the user's input."""

    positions: Integers
    models: Kind

    def part(self, chosen: slice) -> "Numbered[Kind]":
        return Numbered(self.positions[chosen], self.models[chosen])


def numbered(models: object, kind: type[Kind], expected: str) -> list[Numbered[Kind]]:
    """Sort a model, a batch or a list of either into batches that have one form, in float64."""
    given = list(models) if np.iterable(models) and not isinstance(models, Batch) else [models]
    alike: defaultdict[Hashable, list[Numbered[Kind]]] = defaultdict(list)
    count = 0
    for i, model in enumerate(given):
        if not isinstance(model, kind):
            raise ValueError(f"models[{i}] must be {expected}, not {model!r}")
        if is_traced(model):
            raise ValueError("this call cannot be traced by jit, vmap or grad; only minimum_kl can")
        flat = jax.tree.map(lambda leaf: np.asarray(leaf, float), model).flattened()
        (size,) = flat.batch_shape
        leaves, structure = jax.tree.flatten(flat)
        form = structure, *(leaf.shape[1:] for leaf in leaves)
        if size:
            alike[form].append(Numbered(count + np.arange(size), flat))
        count += size
    if not count:
        raise ValueError("models is empty")
    return [jax.tree.map(lambda *leaves: np.concatenate(leaves), *own) for own in alike.values()]


def model_at(batches: Sequence[Numbered[Kind]], position: int) -> Kind:
    batch = next(own for own in batches if position in own.positions)
    return batch.models[np.searchsorted(batch.positions, position)]
