"""What kind of operation an equation of a jaxpr is, judged by its primitive and its shapes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

if TYPE_CHECKING:
    from jax.core import ShapedArray
    from jax.extend.core import JaxprEqn, Literal, Var

Shape: TypeAlias = tuple[int, ...]

# Elementwise primitives that XLA is willing to repeat in every loop that needs their result.
_CHEAP = {
    "abs", "add", "add_any", "and", "bitcast_convert_type", "clamp", "convert_element_type", "eq",
    "ge", "gt", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "round", "select_n",
    "shift_left", "shift_right_arithmetic", "sign", "square", "sub", "xor",
}  # fmt: skip
# Elementwise primitives whose result XLA would sooner store than compute twice.
COSTLY = {
    "acos", "asin", "asinh", "atanh", "cos", "cosh", "div", "exp", "expm1", "integer_pow", "log",
    "log1p", "logistic", "pow", "rsqrt", "sin", "sinh", "sqrt", "tanh",
}  # fmt: skip
_ELEMENTWISE = _CHEAP | COSTLY

# Primitives that only move entries about. Two equal ones on the same operands can be merged.
INDEXING = {"broadcast_in_dim", "slice", "squeeze", "reshape", "transpose", "rev", "concatenate"}
# Primitives that return their operand if they keep its dtype and its trimmed shape.
_RELABELLING = {"reshape", "squeeze", "convert_element_type", "stop_gradient"}

# For each primitive that calls a function, the parameter that holds the function's jaxpr.
CALLEE_PARAMETER = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "remat2": "jaxpr"}
# For each primitive of control flow, the parameter that holds its body or its branches.
BODY_PARAMETER = {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}

_MOST_UNROLLED_STEPS = 4


def trimmed(shape: Sequence[int]) -> Shape:
    """Return the shape without its leading axes of length 1, which broadcasting can restore."""
    while len(shape) and shape[0] == 1:
        shape = shape[1:]
    return tuple(shape)


def array_type(variable: Var | Literal) -> ShapedArray:
    """Return the shape and dtype of a jaxpr's variable. Pure functions hold only arrays."""
    return cast("ShapedArray", variable.aval)


def changes_nothing(equation: JaxprEqn) -> bool:
    """Tell whether NumPy's broadcasting would give the result from the operand as it is."""
    if equation.primitive.name == "broadcast_in_dim":
        return _adds_only_leading_axes(equation)
    if equation.primitive.name in _RELABELLING:
        return _keeps_dtype_and_layout(equation)
    return False


def _adds_only_leading_axes(broadcast: JaxprEqn) -> bool:
    """Tell whether the axes of the trimmed operand become the last axes of the result."""
    operand = array_type(broadcast.invars[0])
    result = array_type(broadcast.outvars[0])
    kept = len(trimmed(operand.shape))
    destinations = broadcast.params["broadcast_dimensions"][operand.ndim - kept :]
    return tuple(destinations) == tuple(range(result.ndim - kept, result.ndim))


def _keeps_dtype_and_layout(equation: JaxprEqn) -> bool:
    # A reshape with `dimensions` transposes its operand first, even if the shape stays the same.
    if equation.primitive.name == "reshape" and equation.params["dimensions"]:
        return False
    operand = array_type(equation.invars[0])
    result = array_type(equation.outvars[0])
    return operand.dtype == result.dtype and trimmed(operand.shape) == trimmed(result.shape)


def is_elementwise(equation: JaxprEqn) -> bool:
    """Tell whether each entry of the result depends only on the same entry of the operands."""
    if equation.primitive.name not in _ELEMENTWISE:
        return False
    # A bitcast between types of two widths adds or removes an axis, so it is not elementwise.
    operand_rank = max(array_type(variable).ndim for variable in equation.invars)
    return array_type(equation.outvars[0]).ndim == operand_rank


def is_short_loop(equation: JaxprEqn) -> bool:
    """Tell whether this is a scan of a few steps that neither reads nor stacks an array by step."""
    if equation.primitive.name != "scan":
        return False
    if not 0 < equation.params["length"] <= _MOST_UNROLLED_STEPS:
        return False
    # An array that is scanned over, or stacked, has one more axis outside the body than inside.
    body = equation.params["jaxpr"]
    inside = [aval.shape for aval in (*body.in_avals, *body.out_avals)]
    outside = [array_type(variable).shape for variable in (*equation.invars, *equation.outvars)]
    return inside == outside
