"""Check on a grid that a user's formula is a copula, throughout the box of its parameters."""

import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcop.families.custom import FamilyFromCdf
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.types import Floats
from jaxcop.runtime.devices import unwatched, x64

# Each is exact in float32. Next to 0 and 1 the Frechet bounds pin down the margins.
_NEAR_ZERO = np.array([2.0**-20, 2.0**-10, 2.0**-6])
_GRID = np.concatenate([_NEAR_ZERO, np.arange(1, 16) / 16, 1 - _NEAR_ZERO[::-1]])
# The corners are moved into the box by this share of each side: many a formula is 0 / 0 on a bound.
_INSET = 0.02
_INNER_POINTS = 32
_TOLERANCE = 1e-6

_Values = Float[np.ndarray, "points u v"]


class _Fault(NamedTuple):
    """By how much each value of the grid breaks a rule, and the words for that."""

    size: _Values
    text: str


def check_copula(family: FamilyFromCdf) -> None:
    """Raise a ValueError if the formula is no copula. Warn if it is only inaccurate in places."""
    corners = list(itertools.product((_INSET, 1 - _INSET), repeat=len(family.parameters)))
    points = np.concatenate([family.spread(_INNER_POINTS), family.part_way(np.array(corners))])
    values, slopes = _on_grid(family, points, np.float64)
    if not np.isfinite(values).any():
        raise ValueError(f"cdf of {family.name} gives no finite number anywhere in the box")
    faults = _faults(values)
    if all(np.all(fault.size <= _TOLERANCE) for fault in faults):
        return

    def worst(size: _Values, text: str) -> str:
        point, u, v = np.unravel_index(np.argmax(size), size.shape)
        params = zip(family.parameters, points[point], strict=True)
        named = ", ".join(f"{parameter.name} = {value:.4g}" for parameter, value in params)
        found = f"C({_GRID[u]:.6g}, {_GRID[v]:.6g}) = {values[point, u, v]:.6g}"
        return f"at {named}, {found}{text}"

    # A fault of the formula is the same in float32, where one of rounding is far larger. An overflow
    # on the way to a finite value shows in the slope.
    rough_values, _ = _on_grid(family, points, np.float32)
    in_range = np.isfinite(slopes).all(axis=(1, 2), keepdims=True)
    for fault, rough in zip(faults, _faults(rough_values), strict=True):
        with np.errstate(invalid="ignore"):
            alike = np.abs(rough.size - fault.size) < fault.size / 100
        real = (fault.size > _TOLERANCE) & alike & in_range
        if real.any():
            where = worst(np.where(real, fault.size, 0), fault.text)
            raise ValueError(f"cdf of {family.name} is no copula: {where}. Check it and the box")
    size, text = next(fault for fault in faults if not np.all(fault.size <= _TOLERANCE))
    warnings.warn(
        f"cdf of {family.name} loses its digits in places: {worst(size, text)}. "
        "Narrow the box, or write the formula with log1p and expm1",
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


def _on_grid(family: FamilyFromCdf, points: Floats, dtype: DTypeLike) -> tuple[_Values, _Values]:
    """The formula's values, and its slopes along the diagonal of the square."""

    def with_slopes(u: Array, v: Array, *params: Array) -> tuple[Array, Array]:
        one = jnp.ones_like(u)
        return jax.jvp(lambda u, v: family.formula(u, v, *params), (u, v), (one, one))

    shape = len(points), len(_GRID), len(_GRID)
    arguments = _GRID[:, None], _GRID, *points.T[..., None, None]
    try:
        with x64(), lenient(), unwatched():
            full = (np.broadcast_to(x, shape).astype(dtype) for x in arguments)
            values, slopes = np.asarray(jax.jit(with_slopes)(*full), np.float64).reshape(2, *shape)
            return values, slopes
    except (TypeError, ValueError, jax.errors.JAXTypeError) as error:
        names = ", ".join(parameter.name for parameter in family.parameters)
        raise ValueError(
            f"cdf(u, v, {names}) must be written elementwise in jax.numpy: {str(error).splitlines()[0]}"
        ) from None
