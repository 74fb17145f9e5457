"""A family given by its CDF alone."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.families.base import Family, Parameter, Params, Start
from jaxcop.numerics.logspace import (
    at_least,
    at_most,
    tiny,
)
from jaxcop.numerics.unit import Unit, select


class FamilyFromCdf(Family):
    """Everything by autodiff. The tails are only as accurate as the user's formula is."""

    def __init__(
        self, name: str, cdf: Callable[..., Array], box: Mapping[str, tuple[float, float]]
    ) -> None:
        self.name, self._cdf = name, cdf
        self.parameters = tuple(
            Parameter(key, (low, high), f"[{low}, {high}]") for key, (low, high) in box.items()
        )

    __repr__ = object.__repr__

    def transposed(self, params: Params, condition: Array) -> Params:
        # Nothing is known of the symmetry, so whether to swap travels as one more parameter.
        count = len(self.parameters)
        swapped = params[count] != condition if len(params) > count else condition
        return (*params[:count], swapped)

    def _at(self, params: Params, u: Array, v: Array) -> Array:
        *own, swapped = self.transposed(params, jnp.array(False))
        return self._cdf(*select(swapped, (v, u), (u, v)), *own)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return self._at(params, u.p, v.p)

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        inside = 1 - float(jnp.finfo(v.log.dtype).eps)
        at_u, at_v = (at_most(at_least(w.p, tiny(w.log) ** 0.1), inside) for w in (u, v))
        h = jax.jvp(lambda w: self._at(params, at_u, w), (at_v,), (jnp.ones_like(at_v),))[1]
        return jnp.log(at_most(at_least(h, tiny(h) ** 0.4), 1.0))

    def tail_dependence(self, params: Params) -> tuple[Any, Any]:
        """Not known: a limit cannot be read off a formula in floating point."""
        return jnp.nan, jnp.nan

    counter_tail_dependence = tail_dependence

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Return three points on the diagonal of the box, in the search coordinates."""

        def part_way(parameter: Parameter, share: float) -> float:
            low, high = (parameter.to_search(end) for end in parameter.box)
            return float(parameter.from_search(low + share * (high - low)))

        return [
            Start(tuple(part_way(parameter, share) for parameter in self.parameters))
            for share in (0.1, 0.5, 0.9)
        ]
