"""Seeds, and uniform draws that need no new kernel for a new number of them."""

import math
from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcop.runtime.arrays import FloatArray, inside_trace, is_traced
from jaxcop.runtime.blocks import at_points
from jaxcop.runtime.devices import x64
from jaxcop.runtime.limits import require_count

# What a `sample` method takes: an integer, or a JAX random key.
Seed: TypeAlias = int | np.integer | Array

_THREEFRY = "threefry2x32"


def as_key(seed: Seed) -> Array:
    """Return a JAX random key as it is, and an integer as `jax.random.key` makes it."""
    if isinstance(seed, Array | np.ndarray) and (
        seed.ndim or not jnp.issubdtype(seed.dtype, jnp.integer)
    ):
        return seed
    if is_traced(seed):
        return jax.random.key(seed)
    number = seed.item() if isinstance(seed, Array | np.ndarray) else seed
    require_count("a seed", number, most=math.inf)
    if int(seed) >= 2**63:
        raise ValueError(f"a seed must be below 2**63, not {seed}")
    # Without the x64 flag, seeds that differ only beyond 32 bits would give the same key.
    with x64(), jax.ensure_compile_time_eval():
        return jax.random.key(int(seed))


def uniforms(key: Array, shape: tuple[int, ...], dtype: DTypeLike, least: float) -> FloatArray:
    """`jax.random.uniform` between `least` and 1."""
    if inside_trace(key) or not _goes_by_position(key):
        return jax.random.uniform(key, shape, dtype, minval=least)
    position = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return at_points(_uniforms_at, (), (jax.random.key_data(key), np.array(least, dtype)), position)


def split_keys(key: Array, count: int) -> Iterable[Array]:
    """`jax.random.split`, which would compile for each count."""
    if not _goes_by_position(key):
        return jax.random.split(key, count)
    return (jax.random.fold_in(key, position) for position in range(count))


def _goes_by_position(key: Array) -> bool:
    """Whether each draw depends on its position alone, as it does by JAX's default."""
    by_position = getattr(jax.config, "jax_threefry_partitionable", True)
    return by_position and jax.random.key_impl(key) == _THREEFRY and np.size(key) <= 2


def _uniforms_at(key_and_least: tuple[Array, Array], position: Array) -> Array:
    data, least = key_and_least
    key = jax.random.wrap_key_data(data, impl=_THREEFRY)
    # The two words of a folded key are the random bits of that position.
    high, low = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, position)).T
    bits = high ^ low
    if least.dtype == np.float64:
        bits = (high.astype(np.uint64) << 32) | low.astype(np.uint64)
    precision = np.finfo(least.dtype)
    mantissa = lax.convert_element_type(bits >> (precision.bits - precision.nmant), least.dtype)
    return mantissa * precision.eps * (1 - least) + least


def generator_of(seed: Seed) -> np.random.Generator:
    """NumPy's generator for a seed or a key, for draws that are used on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(seed))).tolist())
