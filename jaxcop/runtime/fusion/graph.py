"""Read a jaxpr into a graph of values, with calls inlined and repeated arithmetic merged.

A node's `shape` lacks the leading axes that its value is only broadcast along, so arithmetic on a
broadcast value is done once, at the smaller shape.

A node's `phase` says when it can run. Each phase runs its operations that are not elementwise
first, and then its elementwise ones. So an operation that is not elementwise, and that reads an
elementwise result, waits for the next phase.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, cast

import jax
import numpy as np

from jaxcop.runtime.fusion import equations
from jaxcop.runtime.fusion.elementary import Forms
from jaxcop.runtime.fusion.equations import Shape, array_type, trimmed

if TYPE_CHECKING:
    from jax import Array
    from jax.core import ShapedArray
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

    Value: TypeAlias = Array | np.ndarray


@dataclass(eq=False)
class Given:
    """An argument or a constant: a value that needs no computing."""

    value: Value
    shape: Shape
    phase: int = 0


@dataclass(eq=False)
class Elementwise:
    """The result of an elementwise primitive, which can share a loop with others of its shape."""

    equation: JaxprEqn
    inputs: Sequence[Node]
    shape: Shape
    phase: int


@dataclass(eq=False)
class Operation:
    """Any other primitive, such as a sum, a gather or a loop. Its results are `Output` nodes."""

    equation: JaxprEqn
    inputs: Sequence[Node]
    phase: int


@dataclass(eq=False)
class Output:
    """The result of an `Operation` that stands at `position` among its results."""

    operation: Operation
    position: int
    shape: Shape
    phase: int

    @property
    def inputs(self) -> Sequence[Operation]:
        return [self.operation]


# A node stands for one array. A step is something that has to be run.
Node: TypeAlias = Given | Elementwise | Output
Step: TypeAlias = Elementwise | Operation | Output


def squeezed(value: Value) -> Value:
    """Return the array without its leading axes of length 1."""
    shape = trimmed(value.shape)
    return value if shape == value.shape else value.reshape(shape)


def given(value: Value) -> Given:
    """Make the node for an argument or a constant."""
    return Given(squeezed(value), trimmed(value.shape))


def constant_of(node: Node) -> float | None:
    """Return the node's value if it is a single number that is known while tracing."""
    if isinstance(node, Given) and isinstance(node.value, np.ndarray) and not node.shape:
        return node.value.item()
    return None


def _replacement(equation: JaxprEqn, forms: Forms) -> ClosedJaxpr | None:
    """Return what takes the place of an elementary function in float64, if anything does."""
    name = equation.primitive.name
    function = forms.get(f"jit {equation.params['name']}" if name == "jit" else name)
    if function is None:
        return None
    types = [array_type(variable) for variable in equation.invars]
    if any(operand.dtype != np.float64 for operand in types):
        return None
    return _traced(function, *types)


@functools.lru_cache(maxsize=256)
def _traced(function: Callable[..., Array], *types: ShapedArray) -> ClosedJaxpr:
    return jax.make_jaxpr(function)(*types)


class Graph:
    """The steps of one or more jaxprs. In `steps`, each comes after all that it reads."""

    def __init__(self, forms: Forms) -> None:
        self._forms = forms
        self.steps: list[Step] = []
        self._literals: dict[Hashable, Given] = {}
        self._constants: dict[int, tuple[Value, Given]] = {}
        self._results: dict[Hashable, list[Node]] = {}

    def add_jaxpr(self, callee: ClosedJaxpr | Jaxpr, arguments: Sequence[Node]) -> list[Node]:
        """Add the steps that apply a jaxpr to `arguments`, and return the nodes of its results."""
        # A checkpoint's jaxpr is open: it comes without constants.
        jaxpr: Jaxpr = getattr(callee, "jaxpr", callee)  # type: ignore[arg-type]
        constants = map(self._add_constant, getattr(callee, "consts", ()))
        nodes: dict[Var, Node] = dict(zip(jaxpr.constvars, constants, strict=True))
        nodes.update(zip(jaxpr.invars, arguments, strict=True))

        def read(variable: Var | Literal) -> Node:
            # Only a literal has a value. Testing for that avoids importing JAX's class.
            if hasattr(variable, "val"):
                return self._add_literal(cast("Literal", variable))
            return nodes[variable]

        for equation in jaxpr.eqns:
            inputs = [read(variable) for variable in equation.invars]
            results = self._add_equation(equation, inputs)
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _add_constant(self, value: Value) -> Given:
        """Give an array one node, however many calls bring it. The entry keeps its id in use."""
        _, node = self._constants.setdefault(id(value), (value, given(value)))
        return node

    def _add_literal(self, literal: Literal) -> Given:
        """Give equal literals one node, so that equal arithmetic on them can be merged."""
        value = np.asarray(literal.val, array_type(literal).dtype)
        key = (value.dtype, value.shape, value.tobytes())
        return self._literals.setdefault(key, given(value))

    def _add_equation(self, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        name = equation.primitive.name
        if form := _replacement(equation, self._forms):
            return self.add_jaxpr(form, inputs)
        if name in equations.CALLEE_PARAMETER:
            return self.add_jaxpr(equation.params[equations.CALLEE_PARAMETER[name]], inputs)
        if equations.is_short_loop(equation):
            return self._add_unrolled(equation, inputs)
        if equations.changes_nothing(equation):
            return inputs
        if name == "mul":
            left, right = inputs
            if constant_of(left) == 1:
                return [right]
            if constant_of(right) == 1:
                return [left]
        if equations.is_elementwise(equation):
            return self._add_once((name, repr(equation.params)), equation, inputs)
        if name in equations.INDEXING:
            # One node stands for all its broadcasts along leading axes, which indexing tells apart.
            shapes = tuple(array_type(variable).shape for variable in equation.invars)
            return self._add_once((name, repr(equation.params), shapes), equation, inputs)
        # A jitted function that is called twice brings the very same equations both times.
        return self._add_once(id(equation), equation, inputs)

    def _add_unrolled(self, scan: JaxprEqn, inputs: list[Node]) -> list[Node]:
        """Add the body of a scan once for each step. Its inputs are constants, then the carry."""
        constant_count = len(inputs) - len(scan.outvars)
        constants = inputs[:constant_count]
        carry = inputs[constant_count:]
        for _ in range(scan.params["length"]):
            carry = self.add_jaxpr(scan.params["jaxpr"], constants + carry)
        return carry

    def _add_once(self, kind: Hashable, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        """Add an equation, unless one of the same `kind` has been applied to the same inputs."""
        key = (kind, *inputs)
        if key not in self._results:
            if equations.is_elementwise(equation):
                self._results[key] = [self._add_elementwise(equation, inputs)]
            else:
                self._results[key] = self._add_operation(equation, inputs)
        return self._results[key]

    def _add_elementwise(self, equation: JaxprEqn, inputs: list[Node]) -> Elementwise:
        shapes = {node.shape for node in inputs} - {()}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        phase = max(node.phase for node in inputs)
        step = Elementwise(equation, inputs, shape, phase)
        self.steps.append(step)
        return step

    def _add_operation(self, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        ready = [node.phase + 1 if isinstance(node, Elementwise) else node.phase for node in inputs]
        operation = Operation(equation, inputs, phase=max(ready, default=0))
        outputs = [
            Output(operation, position, trimmed(array_type(variable).shape), operation.phase)
            for position, variable in enumerate(equation.outvars)
        ]
        self.steps.append(operation)
        self.steps.extend(outputs)
        return list(outputs)
