"""A user's function of one number, as part of a pytree's structure."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.numerics.promotion import lenient
from jaxcop.runtime.arrays import FloatArray, is_traced
from jaxcop.runtime.devices import x64

Formula = Callable[..., ArrayLike]


class FixedFormula:
    """A function, and what it computed when it was given.

    The variables that it reads may change later, as they often do in a notebook. Kernels that were
    compiled for their old values must then not serve it.
    """

    def __init__(self, function: Formula, parameters: Iterable[str]) -> None:
        self.function = function
        self._parameters = tuple(parameters)
        self._content = self._traced()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, FixedFormula)
            and other.function is self.function
            and other._content == self._content
        )

    def __hash__(self) -> int:
        return id(self.function)

    def __reduce__(self) -> tuple[type, tuple[Formula, tuple[str, ...]]]:
        """Another process traces it anew, since its JAX may write the same arithmetic differently."""
        return FixedFormula, (self.function, self._parameters)

    def __call__(self, z: Array, params: Mapping[str, FloatArray]) -> Array:
        """Call it on one number at a time, so that it need not broadcast."""
        if self._traced() != self._content:
            raise ValueError(
                "a variable that the law's function reads has changed since the law was made. "
                "Make the law again, or pass the value to CustomLaw as a keyword"
            )
        return jnp.vectorize(self._of_numbers)(z, *(params[name] for name in self._parameters))

    def _of_numbers(self, z: Array, *values: Array) -> Array:
        found = self.function(z, **dict(zip(self._parameters, values, strict=True)))
        return jnp.asarray(found, z.dtype)

    def _traced(self) -> Hashable:
        """Its arithmetic as text, and its constants. It is None if it cannot be traced."""
        numbers = [jax.ShapeDtypeStruct((), np.float64)] * (1 + len(self._parameters))
        try:
            with x64(), lenient():
                # A new function, so that JAX does not answer from its cache.
                closed = jax.make_jaxpr(lambda *own: self._of_numbers(*own))(*numbers)
        except (TypeError, jax.errors.JAXTypeError):
            return None
        constants = [np.asarray(own).tobytes() for own in closed.consts if not is_traced(own)]
        return re.sub("0x[0-9a-f]+", "", str(closed)), *constants
