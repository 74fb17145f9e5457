"""A family that the user gives by its CDF alone."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.families.base import Family, Params, Start, TailDependence
from jaxcop.families.parameter import Parameter
from jaxcop.numerics.logspace import at_least, at_most, tiny
from jaxcop.numerics.unit import Unit, select


class FamilyFromCdf(Family):
    """A family whose h-function and density come from its CDF by autodiff.

    The tails are only as accurate as the user's formula is.

    Args:
        name: The name of the family.
        cdf: `cdf(u, v, *params)`, written elementwise in jax.numpy.
        box: The name and the closed range of each parameter, in order.
    """

    def __init__(
        self, name: str, cdf: Callable[..., Array], box: Mapping[str, tuple[float, float]]
    ) -> None:
        self.name = name
        self._cdf = cdf
        self.parameters = tuple(
            Parameter(key, box=(low, high), valid=f"[{low}, {high}]")
            for key, (low, high) in box.items()
        )

    def __repr__(self) -> str:
        """Include the address, so that a name registered again does not reuse compiled kernels."""
        return object.__repr__(self)

    def transposed(self, params: Params, condition: ArrayLike) -> Params:
        """Record the swap in one extra parameter, since nothing is known of the symmetry."""
        count = len(self.parameters)
        if len(params) == count:
            return (*params, jnp.asarray(condition))
        *own, already_swapped = params
        return (*own, already_swapped != condition)

    def _plain_cdf(self, params: Params, u: Array, v: Array) -> Array:
        """Call the user's formula, with u and v swapped where `transposed` has asked for it."""
        *own, swapped = self.transposed(params, jnp.array(False))
        u, v = select(swapped, (v, u), (u, v))
        return self._cdf(u, v, *own)

    def cdf(self, params: Params, u: Unit, v: Unit) -> Array:
        return self._plain_cdf(params, u.p, v.p)

    def log_h(self, params: Params, u: Unit, v: Unit) -> Array:
        below_one = 1 - float(jnp.finfo(v.log.dtype).eps)

        def inside(point: Unit) -> Array:
            # A textbook formula is often infinite or undefined at 0 and 1.
            return at_most(at_least(point.p, tiny(point.log) ** 0.1), below_one)

        at_u = inside(u)
        at_v = inside(v)
        _, h = jax.jvp(lambda w: self._plain_cdf(params, at_u, w), (at_v,), (jnp.ones_like(at_v),))
        # Rounding can take h outside (0, 1].
        return jnp.log(at_most(at_least(h, tiny(h) ** 0.4), 1.0))

    def tail_dependence(self, params: Params) -> TailDependence:
        """Return NaN, since a limit cannot be read off a formula in floating point."""
        return TailDependence(lower=jnp.nan, upper=jnp.nan)

    def counter_tail_dependence(self, params: Params) -> TailDependence:
        return self.tail_dependence(params)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Return three points on the diagonal of the box, in the search coordinates."""

        def part_way(parameter: Parameter, share: float) -> float:
            low, high = (parameter.coordinate.to_search(end, np) for end in parameter.box)
            return float(parameter.coordinate.from_search(low + share * (high - low), np))

        return [
            Start(tuple(part_way(parameter, share) for parameter in self.parameters))
            for share in (0.1, 0.5, 0.9)
        ]
