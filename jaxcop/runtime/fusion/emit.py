"""Run the groups of a graph under JAX's tracing, in the form that XLA turns into one loop each."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcop.runtime.fusion.elementary import Forms
from jaxcop.runtime.fusion.equations import BODY_PARAMETER, COSTLY, Shape, array_type
from jaxcop.runtime.fusion.graph import (
    Elementwise,
    Given,
    Graph,
    Node,
    Operation,
    Output,
    Step,
    constant_of,
    given,
    squeezed,
)
from jaxcop.runtime.fusion.schedule import ordered_groups, stored_nodes

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr
    from jax.typing import ArrayLike

    from jaxcop.runtime.fusion.graph import Value


def evaluate_rewritten(
    forms: Forms, gathers: bool, closed: ClosedJaxpr, *arguments: ArrayLike
) -> list[Value]:
    """Apply a jaxpr to its flat `arguments`, in these forms and with repeated steps merged.

    If it `gathers`, the elementwise steps make few loops on a CPU. If not, XLA makes its own.
    """
    graph = Graph(forms)
    results = graph.add_jaxpr(closed, [given(jnp.asarray(argument)) for argument in arguments])
    groups = ordered_groups(graph, results)
    stored = stored_nodes(groups, results) if gathers else set()

    emitter = _Emitter(forms, gathers)
    for group in groups:
        for step in group:
            emitter.run(step)
        emitter.store([s for s in group if not isinstance(s, Operation) and s in stored])
    return [
        emitter.broadcast(node, array_type(variable).shape)
        for node, variable in zip(results, closed.jaxpr.outvars, strict=True)
    ]


class _Emitter:
    """Binds the primitive of each step, and remembers the traced values that result."""

    def __init__(self, forms: Forms, gathers: bool) -> None:
        self._forms = forms
        self._gathers = gathers
        self._values: dict[Node, Value] = {}
        self._results: dict[Operation, Sequence[Value]] = {}

    def value(self, node: Node) -> Value:
        """Return the node's value, at its own trimmed shape."""
        return node.value if isinstance(node, Given) else self._values[node]

    def broadcast(self, node: Node, shape: Shape) -> Value:
        """Return the node's value, broadcast to `shape`."""
        value = self.value(node)
        return value if shape == node.shape else jnp.broadcast_to(value, shape)

    def _rewritten(self, closed: ClosedJaxpr) -> ClosedJaxpr:
        """The body of a loop, or a branch of a conditional."""
        evaluate = functools.partial(evaluate_rewritten, self._forms, self._gathers, closed)
        return jax.make_jaxpr(evaluate)(*closed.in_avals)

    def run(self, step: Step) -> None:
        """Compute a step, all of whose inputs have been computed."""
        if isinstance(step, Elementwise):
            self._values[step] = self._run_elementwise(step)
        elif isinstance(step, Operation):
            self._results[step] = self._run_operation(step)
        else:
            self._values[step] = squeezed(self._results[step.operation][step.position])

    def _run_operation(self, step: Operation) -> Sequence[Value]:
        primitive = step.equation.primitive
        operands = [
            self.broadcast(node, array_type(variable).shape)
            for node, variable in zip(step.inputs, step.equation.invars, strict=True)
        ]
        params = dict(step.equation.params)
        if primitive.name in BODY_PARAMETER:
            body = BODY_PARAMETER[primitive.name]
            params[body] = jax.tree.map(self._rewritten, params[body])
        # Profiles know an operation by the scopes that it was traced in.
        with jax.named_scope(str(step.equation.source_info.name_stack) or primitive.name):
            results = primitive.bind(*operands, **params)
        return results if primitive.multiple_results else [results]

    def _run_elementwise(self, step: Elementwise) -> Value:
        primitive = step.equation.primitive
        if primitive.name == "div":
            # XLA's simplifier, which is off, would turn this division into a cheaper product.
            numerator, divisor = step.inputs
            constant = constant_of(divisor)
            if isinstance(constant, float) and constant != 0:
                return lax.mul(self.value(numerator), 1 / self.value(divisor))

        # Most primitives accept a scalar beside an array, but these need equal shapes.
        takes_scalars = primitive.name not in ("select_n", "clamp", "add_any")
        operands = [
            self.value(node)
            if takes_scalars and not node.shape
            else self.broadcast(node, step.shape)
            for node in step.inputs
        ]
        value = primitive.bind(*operands, **step.equation.params)
        if self._gathers and primitive.name in COSTLY and jnp.issubdtype(value.dtype, np.floating):
            # XLA cuts a loop around a costly step that has two users. Rounding to the precision
            # that the value already has changes nothing, and leaves the step with one user.
            precision = jnp.finfo(value.dtype)
            return lax.reduce_precision(value, precision.nexp, precision.nmant)
        return value

    def store(self, nodes: Sequence[Elementwise | Output]) -> None:
        """End a group: write the values of each shape to memory from one loop. Scalars need none."""
        loops: dict[tuple[Shape, bool], list[Node]] = defaultdict(list)
        for node in nodes:
            if node.shape:
                # XLA refuses a reduction over floats of two precisions.
                is_float32 = jnp.result_type(self.value(node)) == np.float32
                loops[node.shape, is_float32].append(node)
        for alike in loops.values():
            values = _through_one_reduction([self.value(node) for node in alike])
            self._values.update(zip(alike, values, strict=True))


def _through_one_reduction(values: Sequence[Value]) -> Sequence[Value]:
    """Return arrays of one shape unchanged, as the results of one reduction over a new axis."""
    operands = [value[None] for value in values]
    if len(operands) == 1:
        # Another loop could absorb the reduction of one array, but not that of two.
        operands *= 2
    initial = [np.zeros((), operand.dtype) for operand in operands]
    results = lax.reduce(operands, initial, lambda _, entries: entries, (0,))
    return results[: len(values)]
