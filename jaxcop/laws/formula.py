"""A function that the user has written for single numbers, as a constant of compiled kernels."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from jaxcop.numerics.promotion import lenient
from jaxcop.runtime.arrays import FloatArray, is_traced, outside_any_trace
from jaxcop.runtime.devices import x64

Function: TypeAlias = Callable[..., ArrayLike]
# The name of each variable, and its number of levels, which is 0 if it is continuous.
Variables: TypeAlias = tuple[tuple[str, int], ...]


class Formula:
    """A function, and what it computed when it was given.

    The variables that it reads may change later, as they often do in a notebook. Kernels that were
    compiled for their old values must then not serve it.

    Args:
        function: It takes a number, or with `variables` a dict of them, and then the parameters.
        names: What messages call it and its first argument, such as ("logpdf", "z").
        parameters: The names of its keywords.
        variables: Those of the dict. An ordinal one arrives as an integer.
        axes: Those of its result: 0 for a number, or 1.
    """

    def __init__(
        self,
        function: Function,
        names: tuple[str, str],
        parameters: Iterable[str],
        variables: Variables = (),
        axes: int = 0,
    ) -> None:
        self.function = function
        self._names = names
        self._parameters = tuple(parameters)
        self._variables = variables
        traced = self._traced()
        self._content = _content_of(traced)
        self.shape: tuple[int, ...] = traced.out_avals[0].shape
        if len(self.shape) != axes:
            expected = "a list of numbers" if axes else "one number"
            raise ValueError(f"{self} must give {expected}, but gives the shape {self.shape}")
        self._reads_tracer = is_traced(traced.consts)
        has_ordinals = any(levels for _, levels in variables)
        looks_up = re.search("gather|dynamic_slice", str(traced))
        if has_ordinals and looks_up and not self._reads_tracer:
            outside_any_trace(self._check_indices)

    def require_constants(self) -> None:
        """For an owner that would not be seen to be traced by what the function reads."""
        if self._reads_tracer:
            raise ValueError(f"{self} reads a value that is being traced; pass that as a keyword")

    def __str__(self) -> str:
        function, first = self._names
        return f"{function}({', '.join([first, *(f'{own}={own}' for own in self._parameters)])})"

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "a function")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and other._identity == self._identity

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def _identity(self) -> Hashable:
        return self.function, self._parameters, self._variables, self._content

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Another process traces it anew, since its JAX may write the same arithmetic differently."""
        return Formula, (
            self.function,
            self._names,
            self._parameters,
            self._variables,
            len(self.shape),
        )

    def __call__(self, *points: Array, params: Mapping[str, FloatArray]) -> Array:
        """Call it on one number at a time, so that it need not broadcast. Its own axis comes last."""
        if _content_of(self._traced()) != self._content:
            raise ValueError(
                f"a variable that {self} reads has changed since the law or the model was made. "
                "Make it again, or pass the value as a keyword"
            )
        numbers = *points, *(params[name] for name in self._parameters)
        signature = ",".join(["()"] * len(numbers)) + ("->(k)" if self.shape else "->()")
        return jnp.vectorize(self._of_numbers, signature=signature)(*numbers)

    def _of_numbers(self, *numbers: Array) -> Array:
        count = max(len(self._variables), 1)
        by_name = {
            name: number.astype(int) if levels else number
            for (name, levels), number in zip(self._variables, numbers, strict=False)
        }
        params = dict(zip(self._parameters, numbers[count:], strict=True))
        found = self.function(by_name or numbers[0], **params)
        if found is None:
            raise ValueError(f"{self} returns nothing")
        return jnp.asarray(found, numbers[0].dtype)

    def _traced(self) -> ClosedJaxpr:
        count = max(len(self._variables), 1) + len(self._parameters)
        try:
            with x64(), lenient():
                # A new function, so that JAX does not answer from its cache.
                trace = jax.make_jaxpr(partial(self._of_numbers))
                return trace(*[jax.ShapeDtypeStruct((), np.float64)] * count)
        except KeyError as error:
            names = ", ".join(name for name, _ in self._variables) or "none"
            raise ValueError(f"{self} asks for {error}, but its variables are {names}") from None
        except (TypeError, IndexError, AttributeError, jax.errors.JAXTypeError) as error:
            takes = "a dict of single numbers" if self._variables else "a single number"
            cause = str(error).splitlines()[0]
            raise ValueError(
                f"{self} must take {takes}, and be written in jax.numpy: {cause}"
            ) from None

    def _check_indices(self) -> None:
        """JAX would silently take the last entry of a list that has too few for the levels."""
        checked = checkify.checkify(self._of_numbers, errors=checkify.index_checks)
        for level in {0, max(levels for _, levels in self._variables)}:
            row = [min(level, max(levels - 1, 0)) for _, levels in self._variables]
            with lenient():
                error, _ = checked(*map(jnp.float32, row + [1] * len(self._parameters)))
            if message := error.get():
                raise ValueError(
                    f"{self} has too few entries for the levels of an ordinal: {message}"
                )


def _content_of(traced: ClosedJaxpr) -> Hashable:
    """Its arithmetic as text, and its constants."""
    constants = [np.asarray(own).tobytes() for own in traced.consts if not is_traced(own)]
    return re.sub("0x[0-9a-f]+", "", str(traced)), *constants
