"""A tiny function with a known answer, to show whether this version of JAX is read correctly.

The rewrite relies on the meaning of JAX's primitives and of their parameters. If a release changed
one, the result could be wrong with no exception raised. So the probe has one of each thing that the
rewrite interprets, and stays small because every process compiles it.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

# The matrix is square, so that a broadcast along the wrong axis gives wrong numbers, not an error.
_MATRIX = np.array([[0.5, -1.0], [2.0, 0.25]], np.float32)
_VECTOR = np.array([0.75, -0.5], np.float32)
ARGUMENTS = (_MATRIX, _VECTOR)
_STEPS = 2


def probe(matrix: Float[Array, "2 2"], vector: Float[Array, "2"]) -> Float[Array, "2 2"]:
    """Use two broadcasts, a short loop, a call, a product by 1 and a division by a constant."""
    rows = lax.broadcast_in_dim(vector, matrix.shape, (1,))
    columns = lax.broadcast_in_dim(vector, matrix.shape, (0,))

    def step(carry: Float[Array, "2 2"], _: None) -> tuple[Float[Array, "2 2"], None]:
        return carry * rows - columns / 4, None

    looped, _ = lax.scan(step, matrix, length=_STEPS)
    return jnp.where(matrix > 0, 1 * looped, jnp.exp(looped))


def is_right(compiled: Callable[..., Array]) -> bool:
    """Tell whether a compiled `probe` agrees with the same arithmetic in NumPy."""
    looped = _MATRIX.astype(np.float64)
    for _ in range(_STEPS):
        looped = looped * _VECTOR - _VECTOR[:, None] / 4
    expected = np.where(_MATRIX > 0, looped, np.exp(looped))
    found = np.asarray(compiled(*ARGUMENTS))
    return found.shape == expected.shape and np.allclose(found, expected, rtol=1e-5)
