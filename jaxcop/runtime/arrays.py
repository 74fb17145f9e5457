"""Taking the user's numbers: their precision, and the errors that name what is wrong.

A value is traced while it passes through jit, vmap or grad. It then has no concrete contents, so
the checks here let it through unexamined, and what is computed from an invalid one is NaN.
"""

import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import EllipsisType, ModuleType
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.types import AnyArray, Flags, Floats, Numbers
from jaxcop.runtime.devices import x64

# The user's numbers once they are taken in: NumPy float64, or a JAX array while they are traced.
FloatArray: TypeAlias = AnyArray

_AxisIndex: TypeAlias = ArrayLike | slice | list[int] | EllipsisType | None
# What selects from an array, or from a batch.
Index: TypeAlias = _AxisIndex | tuple[_AxisIndex, ...]

Result = TypeVar("Result")


class Pytree(eqx.Module):
    """A module that holds arrays and can still be hashed, as `jax.jit(copula.cdf)` needs."""

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))


def is_traced(tree: object) -> bool:
    """Return whether any leaf of the pytree is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: object) -> ModuleType:
    """Return jax.numpy if the pytree holds a JAX array, and else NumPy, which keeps float64 as it is."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree)) else np


def inside_trace(tree: object) -> bool:
    """Return whether a computation on the pytree would be traced.

    Unlike `is_traced`, this also holds for concrete values under jit, where even a new constant
    is traced.
    """
    return is_traced(tree) or is_traced(jax.device_put(np.False_))


def outside_any_trace(function: Callable[[], Result]) -> Result:
    """Compute on concrete values now, even under jit."""
    if not inside_trace(()):
        return function()
    # A trace belongs to its thread. `jax.ensure_compile_time_eval` cannot run a scan in JAX 0.7.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def as_floats(name: str, value: Numbers) -> FloatArray:
    """Return `value` as a NumPy float64 array, so that nothing is rounded.

    A traced value stays traced. `name` is what the error message calls the value.
    """
    if is_traced(value):
        # The product turns integers into floats, and leaves the precision of floats alone.
        return jnp.asarray(value) * 1.0
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number or a regular array of numbers: {error}"
        ) from None


def require(
    name: str,
    value: FloatArray,
    holds: Callable[[Floats], ArrayLike],
    rule: str,
    own_axes: int = 0,
    where: str = "in model",
) -> None:
    """Raise a ValueError that names the first place where `value` breaks a rule.

    The message reads, for example, "weights must sum to 1, but is [0.5, 0.6] in model 3".

    Args:
        name: What the message calls the value.
        value: The array to check.
        holds: Maps the array to flags that are true where it keeps the rule.
        rule: The words that follow "must".
        own_axes: How many of the last axes belong to one model. The message shows those whole,
            and gives the position along the other axes.
        where: The words before that position.
    """
    if is_traced(value):
        return
    values = np.asarray(value)
    with np.errstate(invalid="ignore"):
        fine = np.asarray(holds(values))
    if fine.all():
        return
    batch_axes = max(values.ndim - own_axes, 0)
    first_failure = np.argwhere(~fine)[0]
    position = tuple(first_failure[:batch_axes].tolist())
    message = f"{name} must {rule}, but is {values[position].tolist()}"
    if position:
        message += f" {where} {position[0] if len(position) == 1 else position}"
    raise ValueError(message)


def require_definite(name: str, matrices: FloatArray) -> None:
    """Raise a ValueError unless each matrix is symmetric and positive definite, beyond rounding."""

    def correlations(own: Floats) -> Floats:
        scale = np.sqrt(np.diagonal(own, axis1=-2, axis2=-1))
        return np.nan_to_num(own / scale[..., None] / scale[..., None, :], posinf=9, neginf=-9)

    def is_symmetric(own: Floats) -> Flags:
        return abs(correlations(own) - correlations(own).swapaxes(-2, -1)) < 1e-6

    def is_definite(own: Floats) -> Flags:
        return np.linalg.eigvalsh(correlations(own)) > 1e-10

    with np.errstate(divide="ignore"):
        require(name, matrices, np.isfinite, "be finite", 2, "at index")
        require(name, matrices, is_symmetric, "be symmetric", 2, "at index")
        require(name, matrices, is_definite, "be positive definite", 2, "at index")


def common_shape(names: str, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The shape to which these broadcast, or an error that calls their arrays `names`."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"{names} must broadcast together, but have the shapes {shapes}") from None


def checked_index(index: Index, shape: tuple[int, ...]) -> tuple[_AxisIndex, ...]:
    """Make JAX index as NumPy does: JAX takes no lists, and holds an index at the end of its range."""
    if not is_traced(index):
        operator.itemgetter(index)(np.broadcast_to(0, shape))
    axes = index if isinstance(index, tuple) else (index,)
    return tuple(
        np.array(own, None if own else int) if isinstance(own, list) else own for own in axes
    )


def nan_unless(valid: ArrayLike, values: Array) -> Array:
    """Return NaN, with NaN derivatives, where `valid` fails: a trace's stand-in for an error."""
    return values * jnp.where(valid, 1, jnp.nan).astype(values.dtype)


def describe(owner: object, **arguments: object) -> str:
    """Write an object as the call that would make it. A large array is shortened."""

    def text(value: object) -> str:
        if not isinstance(value, np.ndarray | np.generic | Array) or is_traced(value):
            return repr(value)
        written = np.array2string(
            np.asarray(value),
            separator=", ",
            threshold=24,
            edgeitems=2,
            formatter={"float_kind": lambda number: f"{number:.6g}"},
        )
        return " ".join(written.split())

    listed = ", ".join(f"{name}={text(value)}" for name, value in arguments.items())
    return f"{type(owner).__name__}({listed})"


def check_probabilities(**points: Numbers) -> None:
    """Raise a ValueError, naming the keyword, unless every value lies in [0, 1]."""
    for name, point in points.items():
        values = as_floats(name, point)
        if is_traced(values):
            continue
        inside = (values >= 0) & (values <= 1)
        if not inside.all():
            raise ValueError(f"{name} must be in [0, 1], but holds {values[~inside][0]}")


def _float_dtype(value: object) -> np.dtype | None:
    """Return the dtype of an array of floats, and None for anything else."""
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating):
        return dtype
    return None


def precision_of(*points: Numbers) -> np.dtype:
    """Return the widest float dtype among the points, at least float32. With none it is float64."""
    dtypes = [dtype for dtype in map(_float_dtype, points) if dtype is not None]
    return np.result_type(np.float32, *dtypes) if dtypes else np.dtype(np.float64)


@lenient()
def call_in_precision(function: Callable[..., Result], owner: object, *points: Numbers) -> Result:
    """Return function(owner, *points), computed in the precision that the points have.

    Plain numbers and NumPy float64 mean float64 even while JAX's x64 flag is off. The arrays of
    the result are then NumPy arrays, which can hold it. Under a transformation, JAX's own setting
    decides.

    Args:
        function: Takes the owner, then each point. Outside a trace all their arrays are NumPy's.
        owner: A pytree, such as a copula's parameters. Its float arrays are cast to the precision
            of the points, and its other leaves are left alone.
        points: The user's arguments.
    """

    def run(dtype: DTypeLike, xp: ModuleType) -> Result:
        def cast(leaf: object) -> object:
            return leaf if _float_dtype(leaf) is None else xp.asarray(leaf, dtype)

        arrays = [xp.asarray(as_floats("a point", point), dtype) for point in points]
        return function(jax.tree.map(cast, owner), *arrays)

    wanted = precision_of(*points)
    available = jax.dtypes.canonicalize_dtype(wanted)
    if inside_trace((owner, points)):
        return run(available, jnp)
    if available == wanted:
        return jax.device_put(run(wanted, np))
    with x64():
        # Indexing with () turns an array of no axes into a NumPy scalar, and changes no other.
        return jax.tree.map(lambda leaf: np.array(leaf)[()], run(wanted, np))
