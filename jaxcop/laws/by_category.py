"""The components of a mixture whose categories have laws of different kinds."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.laws.base import Law
from jaxcop.numerics.unit import Unit, select
from jaxcop.runtime.arrays import FloatArray, is_traced

Result = TypeVar("Result")


class ByCategory(Law):
    """Laws of several kinds, side by side along a last axis. `stack_laws` makes one.

    Each kind has parameters for every category, and `member` says which kind a category takes.
    """

    kinds: tuple[Law, ...]
    member: FloatArray

    @property
    def arguments(self) -> dict[str, object]:
        return {"kinds": self.kinds, "member": self.member}

    def _own(self, method: Callable[[Law], Result]) -> Result:
        chosen = method(self.kinds[0])
        for number, law in enumerate(self.kinds[1:], start=1):
            chosen = select(self.member == number, method(law), chosen)
        return chosen

    def is_valid(self) -> Array:
        return super().is_valid() & self._own(lambda law: law.is_valid())

    def standard_logpdf(self, z: Array) -> Array:
        return self._own(lambda law: law.standard_logpdf(z))

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return self._own(lambda law: law.standard_log_tails(z))

    def standard_quantile(self, u: Unit) -> Array:
        return self._own(lambda law: law.standard_quantile(u))

    def standard_core(self) -> FloatArray | float:
        return self._own(lambda law: law.standard_core())

    def standard_kinks(self) -> tuple[FloatArray | float, ...]:
        # A kind with fewer kinks is given more at 0, which costs nodes but no accuracy.
        count = max(len(law.standard_kinks()) for law in self.kinds)
        return self._own(lambda law: (*law.standard_kinks(), *[0.0] * count)[:count])

    def category(self, number: int) -> Law:
        """Return the law of one category. The arrays must not be traced."""
        own: ByCategory = jax.tree.map(lambda leaf: leaf[..., number], self)
        law = own.kinds[int(np.ravel(own.member)[0])]
        return eqx.tree_at(lambda law: (law.loc, law.scale), law, (own.loc, own.scale))


def stack_laws(laws: Sequence[Law]) -> Law:
    """Join a law for each category into one whose last axis numbers them."""
    try:
        shape = np.broadcast_shapes(*(law.shape for law in laws))
    except ValueError:
        shapes = ", ".join(str(law.shape) for law in laws)
        raise ValueError(f"the batch shapes of the components, {shapes}, do not match") from None
    xp = jnp if is_traced(laws) else np

    def stack(*leaves: FloatArray) -> FloatArray:
        return xp.stack([xp.broadcast_to(leaf, shape) for leaf in leaves], axis=-1)

    structures = [jax.tree.structure(law) for law in laws]
    distinct = list(dict.fromkeys(structures))
    if len(distinct) == 1:
        return jax.tree.map(stack, *laws)

    def of_kind(structure: object) -> Law:
        """Categories of other kinds get the parameters of this kind's first, which go unused."""
        first = next(law for law, own in zip(laws, structures, strict=True) if own == structure)
        alike = [
            law if own == structure else first for law, own in zip(laws, structures, strict=True)
        ]
        return jax.tree.map(stack, *alike)

    return ByCategory(
        loc=stack(*(law.loc for law in laws)),
        scale=stack(*(law.scale for law in laws)),
        kinds=tuple(map(of_kind, distinct)),
        member=stack(*(np.array(distinct.index(structure), float) for structure in structures)),
    )
