"""Taking the user's numbers: their precision, and the errors that name what is wrong."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


class Pytree(eqx.Module):
    """A module that holds arrays and can still be hashed, as `jax.jit(copula.cdf)` needs."""

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def inside_trace(tree: Any) -> bool:
    """Also true for concrete values under jit, where even a new constant is traced."""
    return is_traced((tree, jnp.zeros(())))


def as_floats(name: str, value: Any) -> Any:
    """`value` as a NumPy float64 array, so that nothing is rounded; a traced value stays traced."""
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number or a regular array of numbers: {error}"
        ) from None


def require(
    name: str,
    value: Any,
    holds: Callable[[Any], Any],
    rule: str,
    own_axes: int = 0,
    where: str = "in model",
) -> None:
    """Raise unless holds(value) everywhere. All axes but the last `own_axes` number the models."""
    if is_traced(value):
        return
    with np.errstate(invalid="ignore"):
        fine = np.asarray(holds(value))
    if not fine.all():
        place = np.argwhere(~fine)[0][: max(value.ndim - own_axes, 0)].tolist()
        model = f" {where} {place[0] if len(place) == 1 else tuple(place)}" if place else ""
        raise ValueError(f"{name} must {rule}, but is {value[tuple(place)].tolist()}{model}")


def check_probabilities(**points: Any) -> None:
    for name, point in points.items():
        values = as_floats(name, point)
        if not is_traced(values) and not (inside := (values >= 0) & (values <= 1)).all():
            raise ValueError(f"{name} must be in [0, 1], but holds {values[~inside][0]}")


def require_count(name: str, value: Any, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def call_in_precision(function: Callable[..., Any], owner: Any, *points: Any) -> Any:
    """function(owner, *points), with every float array in the precision that the points have.

    Plain numbers and NumPy float64 mean float64 even while JAX's x64 flag is off; the result is
    then NumPy, which can hold it. Under a transformation JAX's own setting decides.
    """
    typed = [
        p.dtype for p in points if hasattr(p, "dtype") and jnp.issubdtype(p.dtype, jnp.floating)
    ]
    dtype = np.result_type(np.float32, *typed) if typed else np.dtype(np.float64)

    def run(dtype: Any) -> Any:
        def cast(leaf: Any) -> Any:
            is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
            return jnp.asarray(leaf, dtype) if is_float else leaf

        arrays = [jnp.asarray(as_floats("a point", point), dtype) for point in points]
        return function(jax.tree.map(cast, owner), *arrays)

    ambient = jax.dtypes.canonicalize_dtype(dtype)
    if ambient == dtype or inside_trace((owner, points)):
        return run(ambient)
    with jax.enable_x64(True):
        return jax.tree.map(lambda leaf: np.array(leaf)[()], run(dtype))
