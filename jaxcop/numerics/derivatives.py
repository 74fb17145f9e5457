"""Rules of differentiation that hold to any order, inside `lax.scan` too."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

Result = TypeVar("Result")


class custom_jvp(jax.custom_jvp[Result]):
    """`jax.custom_jvp` of a jitted function, with a rule that JAX cannot lose.

    The gradient of a scan replaces each `jax.custom_jvp` in its body by the plain function. A second
    derivative would then go through that function's bit operations or iterations, and be wrong.
    JAX leaves a checkpoint whole, so here the plain function is a checkpoint that holds the rule.
    """

    def __init__(
        self, function: Callable[..., Result], nondiff_argnums: Sequence[int] = ()
    ) -> None:
        inner = jax.custom_jvp(function, nondiff_argnums)
        inner.defjvp(self._apply_rule)
        whole = jax.checkpoint(inner, prevent_cse=False, static_argnums=tuple(nondiff_argnums))
        super().__init__(jax.jit(whole, static_argnums=nondiff_argnums), nondiff_argnums)

    def _apply_rule(self, *arguments: object) -> tuple[Result, Result]:
        assert self.jvp is not None
        return self.jvp(*arguments)
