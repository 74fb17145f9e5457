"""Make XLA's CPU compiler run elementwise arithmetic in a few loops, with nothing computed twice.

Left alone, it gives each loop one output. A value and its derivatives then become dozens of loops,
which repeat their shared arithmetic and compile slowly. The one thing that it fuses with many
outputs is a reduction of many arrays, so each loop here ends in one, over an axis of length 1.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Split over threads by XLA, a kernel on blocks of cache size takes twice the CPU time and ends no sooner.
BLOCK_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# The simplifier would remove those reductions. `_Graph` does the little of its work that matters here.
_FUSED_OPTIONS = {key: f"{passes},algsimp" for key, passes in BLOCK_OPTIONS.items()}

_CHEAP = {
    "abs", "add", "add_any", "and", "bitcast_convert_type", "clamp", "convert_element_type", "eq",
    "ge", "gt", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "select_n",
    "shift_left", "shift_right_arithmetic", "sign", "square", "sub", "xor",
}  # fmt: skip
_COSTLY = {
    "acos", "asin", "asinh", "atanh", "cos", "cosh", "div", "exp", "expm1", "integer_pow", "log",
    "log1p", "logistic", "pow", "rsqrt", "sin", "sinh", "sqrt", "tanh",
}  # fmt: skip
_ELEMENTWISE = _CHEAP | _COSTLY
_LONGEST_LOOP = 120
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_BODIES = {"while": ["body_jaxpr"], "scan": ["jaxpr"], "cond": ["branches"]}
_INDEXING = ("broadcast_in_dim", "slice", "squeeze", "reshape", "transpose")
_RESHAPES = ("reshape", "squeeze", "convert_element_type", "stop_gradient")


@dataclass(eq=False)
class _Node:
    """A value, whose `shape` lacks the leading axes that it is only broadcast along.

    A phase runs its other steps first, then one loop for each shape of its elementwise steps.
    """

    shape: tuple[int, ...]
    value: Any = None
    equation: Any = None
    inputs: Sequence["_Node"] = ()
    phase: int = 0
    elementwise: bool = False

    @property
    def constant(self) -> float | None:
        return self.value.item() if isinstance(self.value, np.ndarray) and not self.shape else None

    @property
    def loop(self) -> tuple[Any, ...]:
        """Nodes with equal keys run together, and in the order of the keys."""
        return (
            (self.phase, math.prod(self.shape), self.shape) if self.elementwise else (self.phase,)
        )

    def at(self, shape: tuple[int, ...]) -> Any:
        return self.value if shape == self.shape else jnp.broadcast_to(self.value, shape)


def _trimmed(shape: Sequence[int]) -> tuple[int, ...]:
    return _trimmed(shape[1:]) if len(shape) and shape[0] == 1 else tuple(shape)


def _squeezed(value: Any) -> Any:
    shape = _trimmed(value.shape)
    return value if shape == value.shape else value.reshape(shape)


def _leaf(value: Any) -> _Node:
    return _Node(_trimmed(value.shape), _squeezed(value))


def _changes_nothing(equation: Any) -> bool:
    """Whether NumPy's broadcasting would give the result from the operand as it is."""
    if equation.primitive.name not in ("broadcast_in_dim", *_RESHAPES):
        return False
    before, after = equation.invars[0].aval, equation.outvars[0].aval
    if equation.primitive.name in _RESHAPES:
        transposes = equation.primitive.name == "reshape" and equation.params["dimensions"]
        alike = before.dtype == after.dtype and _trimmed(before.shape) == _trimmed(after.shape)
        return alike and not transposes
    kept = len(_trimmed(before.shape))
    axes = equation.params["broadcast_dimensions"][before.ndim - kept :]
    return tuple(axes) == tuple(range(after.ndim - kept, after.ndim))


def _is_elementwise(equation: Any) -> bool:
    """The rank tells apart a bitcast between types of two widths."""
    ranks = [variable.aval.ndim for variable in equation.invars]
    return equation.primitive.name in _ELEMENTWISE and equation.outvars[0].aval.ndim == max(ranks)


def _is_short_loop(equation: Any) -> bool:
    """A scan of a few steps, over no array."""
    body, variables = equation.params["jaxpr"], (*equation.invars, *equation.outvars)
    shapes = [aval.shape for aval in (*body.in_avals, *body.out_avals)]
    return 0 < equation.params["length"] <= 4 and shapes == [v.aval.shape for v in variables]


class _Graph:
    """The steps of a jaxpr in order, with its calls inlined and each elementwise step held once."""

    def __init__(self) -> None:
        self.nodes: dict[Any, _Node] = {}

    def add(self, closed: Any, arguments: Sequence[_Node]) -> list[_Node]:
        jaxpr = closed.jaxpr
        values = [*map(_leaf, closed.consts), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

        def read(variable: Any) -> _Node:
            if not hasattr(variable, "val"):
                return known[variable]
            value = np.asarray(variable.val, variable.aval.dtype)
            return self.nodes.setdefault((value.dtype, value.shape, value.tobytes()), _leaf(value))

        for equation in jaxpr.eqns:
            results = self._step(equation, [read(variable) for variable in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _step(self, equation: Any, inputs: list[_Node]) -> list[_Node]:
        name = equation.primitive.name
        if name in _CALLS:
            return self.add(equation.params[_CALLS[name]], inputs)
        if name == "scan" and _is_short_loop(equation):
            for _ in range(equation.params["length"]):
                carry = self.add(equation.params["jaxpr"], inputs)
                inputs = inputs[: -len(carry)] + carry
            return carry
        if _changes_nothing(equation):
            return inputs
        if name == "mul" and any(node.constant == 1 for node in inputs):
            return [inputs[inputs[0].constant == 1]]
        if _is_elementwise(equation):
            phase = max(node.phase for node in inputs)
            shape = np.broadcast_shapes(*(node.shape for node in inputs))
            step = _Node(shape, None, equation, inputs, phase, True)
            return [self.nodes.setdefault((name, repr(equation.params), *inputs), step)]
        phase = max((node.phase + node.elementwise for node in inputs), default=0)
        step = _Node((), None, equation, inputs, phase)
        key = (name, repr(equation.params), *inputs) if name in _INDEXING else step
        step = self.nodes.setdefault(key, step)
        shapes = (_trimmed(variable.aval.shape) for variable in equation.outvars)
        return [
            self.nodes.setdefault((step, i), _Node(shape, i, None, [step], phase))
            for i, shape in enumerate(shapes)
        ]


def _compute(node: _Node) -> Any:
    if node.equation is None:
        return _squeezed(node.inputs[0].value[node.value])
    primitive, params = node.equation.primitive, node.equation.params
    if not node.elementwise:
        pairs = zip(node.inputs, node.equation.invars, strict=True)
        operands = [operand.at(variable.aval.shape) for operand, variable in pairs]
        inner = {
            key: jax.tree.map(_fused_jaxpr, params[key]) for key in _BODIES.get(primitive.name, ())
        }
        results = primitive.bind(*operands, **params | inner)
        return results if primitive.multiple_results else [results]
    first, last = node.inputs[0], node.inputs[-1]
    if primitive.name == "div" and isinstance(last.constant, float) and last.constant:
        return lax.mul(first.value, 1 / last.value)
    whole = primitive.name in ("select_n", "clamp")
    operands = [x.at(node.shape) if x.shape or whole else x.value for x in node.inputs]
    value = primitive.bind(*operands, **params)
    if primitive.name in _COSTLY and jnp.issubdtype(value.dtype, np.floating):
        # XLA cuts a loop around a costly step that has two users. Now its one user is a step that does nothing.
        form = jnp.finfo(value.dtype)
        return lax.reduce_precision(value, form.nexp, form.nmant)
    return value


def _end_loop(nodes: Sequence[_Node]) -> None:
    """Store the values, each shape from one loop, where no other loop can absorb them."""
    for shape in dict.fromkeys(node.shape for node in nodes if node.shape):
        alike = [node for node in nodes if node.shape == shape]
        values = [node.value[None] for node in alike] * (2 if len(alike) == 1 else 1)
        starts = [np.zeros((), value.dtype) for value in values]
        results = lax.reduce(values, starts, lambda _, later: later, (0,))
        for node, result in zip(alike, results, strict=False):
            node.value = result


def _pieces(nodes: list[_Node]) -> Iterator[list[_Node]]:
    """A long loop in pieces, cut where the fewest values cross. It compiles and runs sooner so."""
    last_use = {x: i for i, node in enumerate(nodes) for x in node.inputs}
    crossing = np.zeros(len(nodes) + 1, int)
    for i, node in enumerate(nodes):
        crossing[i + 1 : last_use.get(node, i) + 1] += 1
    start = 0
    while nodes[0].elementwise and len(nodes) - start > _LONGEST_LOOP:
        least = start + _LONGEST_LOOP // 2
        cut = least + int(crossing[least : start + _LONGEST_LOOP].argmin())
        yield nodes[start:cut]
        start = cut
    yield nodes[start:]


def _loops(graph: _Graph, results: Sequence[_Node]) -> list[list[_Node]]:
    """The steps that the results need, in groups that run one after another."""
    needed, groups = set(results), defaultdict(list)
    for node in reversed(graph.nodes.values()):
        if node in needed and (node.inputs or node.equation):
            groups[node.loop].append(node)
            needed.update(node.inputs)
    return [piece for key in sorted(groups) for piece in _pieces(groups[key][::-1])]


def _run(closed: Any, *arguments: Any) -> list[Any]:
    graph = _Graph()
    results = graph.add(closed, [_leaf(jnp.asarray(argument)) for argument in arguments])
    loops, stored = _loops(graph, results), {node for node in results if node.elementwise}
    for nodes in loops:
        operands = {x for node in nodes for x in node.inputs}.difference(nodes)
        stored.update(x for x in operands if x.elementwise or nodes[0].elementwise)
    for nodes in loops:
        for node in nodes:
            node.value = _compute(node)
        _end_loop([node for node in nodes if node in stored and not _is_broadcast(node)])
    return [node.at(aval.shape) for node, aval in zip(results, closed.out_avals, strict=True)]


def _is_broadcast(node: _Node) -> bool:
    return not node.elementwise and node.inputs[0].equation.primitive.name == "broadcast_in_dim"


def _fused_jaxpr(closed: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_run, closed))(*closed.in_avals)


def fused_jit(function: Callable[..., Any]) -> Any:
    """jax.jit for a CPU, of a function of arrays that has no side effects."""

    def rewritten(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _run(closed, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    rewritten.__name__ = getattr(function, "__name__", "fused")
    return jax.jit(rewritten, compiler_options=_FUSED_OPTIONS)
