"""NumPy's rules of broadcasting and of promotion, which the formulas assume."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def lenient() -> Iterator[None]:
    """Use those rules within a block or a function, whichever the user has chosen for their own code.

    A rule of differentiation needs this too, since JAX may run it after the call has returned.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
