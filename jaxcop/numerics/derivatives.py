"""Second derivatives inside `lax.scan`.

The gradient of a scan replaces each `jax.custom_jvp` in its body by the plain function, and a second
derivative then goes through that. So either the plain function has the right derivative too, which
tests/numerics/test_rules.py checks, or it is a `kept_jvp`.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Result = TypeVar("Result")


def with_slope(value: Array, x: Array, slope: Array, where: Array) -> Array:
    """Return `value`, with this slope in a finite x wherever autodiff would miss it."""
    flat = lax.stop_gradient(value)
    return jnp.where(where, flat + (x - lax.stop_gradient(x)) * slope, value)


class kept_jvp(jax.custom_jvp[Result]):
    """A `jax.custom_jvp` that holds its rule again inside a checkpoint, which a scan leaves whole.

    Under `vmap` a checkpoint moves the batch axis to the front, and JAX assumes that the rule puts it
    where the function does. So the rule must get its value by calling the function.
    """

    def __init__(
        self, function: Callable[..., Result], nondiff_argnums: Sequence[int] = ()
    ) -> None:
        def whole(inner: Callable[..., Result]) -> Callable[..., Result]:
            return jax.checkpoint(inner, prevent_cse=False, static_argnums=tuple(nondiff_argnums))

        inner = jax.custom_jvp(whole(function), nondiff_argnums)
        inner.defjvp(self._apply_rule)
        super().__init__(whole(inner), nondiff_argnums)

    def _apply_rule(self, *arguments: object) -> tuple[Result, Result]:
        assert self.jvp is not None
        return self.jvp(*arguments)
