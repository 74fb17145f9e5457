"""Dense linear algebra in plain JAX. A kernel that calls LAPACK is not kept on disk."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

# Sweeping this many rows at once turns most of the work into products of matrices.
_BLOCK = 12


def positive_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert a symmetric positive definite matrix by sweeping, which needs no pivoting."""
    size = len(matrix)
    if size <= 2 * _BLOCK:
        return _swept(matrix, 1, jnp.reciprocal)
    padded = jnp.eye(-(-size // _BLOCK) * _BLOCK, dtype=matrix.dtype).at[:size, :size].set(matrix)
    return _swept(padded, _BLOCK, positive_inverse)[:size, :size]


def generalised_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert a small symmetric matrix that may be singular.

    A row that the earlier ones determine but for rounding, such as a row of zeros, is left out and
    gets zeros.
    """
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = jnp.where(diagonal > 0, lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    scales = scale[:, None] * scale[None]
    rounding = 10 * len(matrix) * jnp.finfo(matrix.dtype).eps

    def invert_pivot(pivot: Array) -> Array:
        negligible = jnp.abs(pivot) <= rounding
        return jnp.where(negligible, 0, 1 / jnp.where(negligible, 1, pivot))

    return scales * _swept(scales * matrix, 1, invert_pivot)


def cholesky(matrices: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The lower factor of each small matrix. Its diagonal is positive only if that is positive definite."""
    rest = jnp.asarray(matrices)
    size = rest.shape[-1]
    columns = []
    for i in range(size):
        column = jnp.where(jnp.arange(size) >= i, rest[..., i], 0) / jnp.sqrt(rest[..., i, i, None])
        rest = rest - column[..., None] * column[..., None, :]
        columns.append(column)
    return jnp.stack(columns, axis=-1)


def _swept(matrix: Array, block: int, invert_pivot: Callable[[Array], Array]) -> Array:
    positions = jnp.arange(len(matrix))

    def sweep(number: Array, swept: Array) -> Array:
        start = number * block
        inside = positions // block == number
        rows = lax.dynamic_slice_in_dim(swept, start, block)
        inverse = invert_pivot(lax.dynamic_slice_in_dim(rows, start, block, axis=1))
        # With -1 on the pivot's diagonal, one product also gives the block's new rows and columns.
        rows = jnp.where(inside, -1.0 * (positions == start + jnp.arange(block)[:, None]), rows)
        others = jnp.where(inside[:, None] | inside, 0, swept)
        update = rows.T * (inverse * rows) if block == 1 else rows.T @ (inverse @ rows)
        return others - update

    return -lax.fori_loop(0, len(matrix) // block, sweep, matrix)
