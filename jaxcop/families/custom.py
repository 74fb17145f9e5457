"""A family that the user gives by its CDF alone."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop.families.base import Family, Params, Start, TailDependence
from jaxcop.families.parameter import Parameter
from jaxcop.numerics.logspace import at_least, at_most, tiny
from jaxcop.numerics.types import Floats
from jaxcop.numerics.unit import Parts, Unit, log_parts_of_cdf, select

# By the number of parameters. Nothing is known of where a family's rival optima lie.
_SPREAD_STARTS = {1: 0, 2: 9, 3: 17, 4: 21}


class FamilyFromCdf(Family):
    """A family whose h-function and density come from its CDF by autodiff.

    The tails are only as accurate as the user's formula is.

    Args:
        name: The name of the family.
        cdf: `cdf(u, v, *params)`, written elementwise in jax.numpy.
        box: The name and the closed range of each parameter, in order.
        own_starts: The user's starts, which are tried beside the default ones.
    """

    def __init__(
        self,
        name: str,
        cdf: Callable[..., Array],
        box: Mapping[str, tuple[float, float]],
        own_starts: Float[np.ndarray, "starts parameters"],
    ) -> None:
        self.name = name
        self.formula = cdf
        self._own_starts = own_starts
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
        return self.formula(u, v, *own)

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
        return at_most(at_least(jnp.log(at_least(h, tiny(h))), _least_log_h(h)), 0.0)

    def log_parts(self, params: Params, cuts: Unit, v: Unit) -> Parts:
        """Hold what is taken from an h near 1 above its rounding, whose noise would trap the solver."""
        log_h = self.log_h(params, cuts, v)
        below, between, above = log_parts_of_cdf(log_h)
        rounding = _log_rounding(log_h)
        between = jnp.where(log_h[1] > math.log(0.5), at_least(between, rounding), between)
        return Parts(below, between, at_least(above, rounding))

    def log_floors(self, like: Array) -> tuple[float, ...]:
        return *super().log_floors(like), _least_log_h(like), _log_rounding(like)

    def tail_dependence(self, params: Params) -> TailDependence:
        """Return NaN, since a limit cannot be read off a formula in floating point."""
        return TailDependence(lower=jnp.nan, upper=jnp.nan)

    def counter_tail_dependence(self, params: Params) -> TailDependence:
        return self.tail_dependence(params)

    def starts(self, tau: Array, fits: Mapping[str, Params]) -> list[Start]:
        """Return the user's starts, three on the diagonal of the box, and more all over a large box."""
        size = len(self.parameters)
        diagonal = self.part_way(np.tile([[0.1], [0.5], [0.9]], size))
        points = np.concatenate([self._own_starts, diagonal, self.spread(_SPREAD_STARTS[size])])
        return [Start(tuple(point)) for point in points.tolist()]

    def part_way(self, shares: Float[np.ndarray, "points parameters"]) -> Floats:
        """Return the parameters at these shares of each side of the box, in the search coordinates."""

        def along(parameter: Parameter, share: Floats) -> Array:
            low, high = (parameter.coordinate.to_search(end, np) for end in parameter.box)
            return parameter.coordinate.from_search(low + share * (high - low), np)

        return np.column_stack(list(map(along, self.parameters, shares.T)))

    def spread(self, count: int) -> Float[np.ndarray, "count parameters"]:
        """Return points that fill the box evenly, by Kronecker's sequence."""
        steps = np.sqrt([2, 3, 5, 7][: len(self.parameters)])
        return self.part_way((0.5 + np.arange(1, count + 1)[:, None] * steps) % 1)


def _least_log_h(like: Array) -> float:
    return 0.4 * math.log(tiny(like))


def _log_rounding(like: Array) -> float:
    """The log of the error in an h near 1."""
    return math.log(16 * float(jnp.finfo(like.dtype).eps))
