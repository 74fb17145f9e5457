"""A family that the user gives by its CDF alone, and the check that it is a copula."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jaxcop.copulas.families.base import Family, Params, Start, TailDependence
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.numerics.logspace import at_least, at_most, tiny
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.types import Floats
from jaxcop.numerics.unit import Parts, Unit, log_parts_of_cdf, select
from jaxcop.runtime.devices import unwatched, x64

# By the number of parameters. Nothing is known of where a family's rival optima lie.
_SPREAD_STARTS = {1: 0, 2: 9, 3: 17, 4: 21}
# Each is exact in float32. Next to 0 and 1 the Frechet bounds pin down the margins.
_NEAR_ZERO = np.array([2.0**-20, 2.0**-10, 2.0**-6])
_GRID = np.concatenate([_NEAR_ZERO, np.arange(1, 16) / 16, 1 - _NEAR_ZERO[::-1]])
# The corners are moved into the box by this share of each side: many a formula is 0 / 0 on a bound.
_INSET = 1e-4
_INNER_POINTS = 32
_TOLERANCE = 1e-6
# An h-function jumps where one of these steps rises by this much, and by this many times its neighbours.
_FINE_GRID = (np.arange(2048) + 0.5) / 2048
_LEAST_JUMP = 0.01
_JUMP_RATIO = 20

_Values = Float[np.ndarray, "points u v"]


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
            low, high = parameter.search_ends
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


class _Fault(NamedTuple):
    """By how much each value of the grid breaks a rule, and the words for that."""

    size: _Values
    text: str


def check_copula(family: FamilyFromCdf) -> None:
    """Raise a ValueError if the formula is no copula. Warn if it fails in places, or has no density."""
    corners = list(itertools.product((_INSET, 1 - _INSET), repeat=len(family.parameters)))
    points = np.concatenate([family.spread(_INNER_POINTS), family.part_way(np.array(corners))])
    values, h = _on_grid(family, points, _GRID, _GRID)
    if not np.isfinite(values).any():
        raise ValueError(f"cdf of {family.name} gives no finite number anywhere in the box")

    def worst(size: _Values, text: str) -> str:
        point, u, v = np.unravel_index(np.argmax(size), size.shape)
        params = zip(family.parameters, points[point], strict=True)
        named = ", ".join(f"{parameter.name} = {value:.4g}" for parameter, value in params)
        found = f"C({_GRID[u]:.6g}, {_GRID[v]:.6g}) = {values[point, u, v]:.6g}"
        return f"at {named}, {found}{text}"

    # An overflow on the way to a finite value shows in the slope.
    overflow = _Fault(1.0 * ~np.isfinite(h), ", and its slope is not finite")
    faults = _faults(values)
    flaws = [fault for fault in (overflow, *faults) if not np.all(fault.size <= _TOLERANCE)]
    if flaws:
        # A fault of the formula is the same in float32, where one of rounding is far larger.
        rough_values, _ = _on_grid(family, points, _GRID, _GRID, np.float32)
        in_range = ~overflow.size.any(axis=(1, 2), keepdims=True)
        for fault, rough in zip(faults, _faults(rough_values), strict=True):
            with np.errstate(invalid="ignore"):
                alike = np.abs(rough.size - fault.size) < fault.size / 100
            real = (fault.size > _TOLERANCE) & alike & in_range
            if real.any():
                where = worst(np.where(real, fault.size, 0), fault.text)
                raise ValueError(
                    f"cdf of {family.name} is no copula: {where}. Check it and the box"
                )
        warnings.warn(
            f"cdf of {family.name} is undefined or loses its digits in places: {worst(*flaws[0])}. "
            "Narrow the box, or write the formula so that it neither overflows nor cancels",
            stacklevel=1,
        )
    elif _has_singular_part(family, points):
        warnings.warn(
            f"{family.name} puts probability on a curve, which its density leaves out. "
            "It suits a pair with an ordinal variable, but a fit to two continuous ones would be wrong",
            stacklevel=1,
        )


def _faults(values: _Values) -> list[_Fault]:
    u, v = _GRID[:, None], _GRID[None]
    with np.errstate(invalid="ignore"):
        outside = np.maximum(values - np.minimum(u, v), np.maximum(u + v - 1, 0) - values)
        masses = np.diff(np.diff(values, axis=1, prepend=0), axis=2, prepend=0)
    return [
        _Fault(outside, ", which is not between max(u + v - 1, 0) and min(u, v)"),
        _Fault(-masses, ", which leaves a rectangle below it with negative probability"),
    ]


def _has_singular_part(family: FamilyFromCdf, points: Floats) -> bool:
    """Whether P(U <= u | V = v) jumps in u."""
    _, h = _on_grid(family, points, _FINE_GRID, np.array([0.3, 0.5, 0.7]))
    rise = np.diff(h, axis=1)
    beside = np.maximum(rise[:, :-2], rise[:, 2:])
    return bool(np.any(rise[:, 1:-1] > np.maximum(_LEAST_JUMP, _JUMP_RATIO * beside)))


def _on_grid(
    family: FamilyFromCdf, points: Floats, u: Floats, v: Floats, dtype: DTypeLike = np.float64
) -> tuple[_Values, _Values]:
    """The formula's values, and its slopes in v."""

    def with_slopes(u: Array, v: Array, *params: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: family.formula(u, at, *params), (v,), (jnp.ones_like(v),))

    arguments = np.broadcast_arrays(u[:, None], v, *points.T[..., None, None])
    try:
        with x64(), lenient(), unwatched():
            found = jax.jit(with_slopes)(*(own.astype(dtype) for own in arguments))
            values, slopes = np.asarray(found, np.float64).reshape(2, *arguments[0].shape)
            return values, slopes
    except (TypeError, ValueError, jax.errors.JAXTypeError) as error:
        names = ", ".join(parameter.name for parameter in family.parameters)
        raise ValueError(
            f"cdf must take (u, v, {names}), and be written elementwise in jax.numpy: "
            f"{str(error).splitlines()[0]}"
        ) from None
