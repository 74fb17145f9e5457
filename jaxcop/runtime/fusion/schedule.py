"""Sort the steps of a graph into groups, and find the values that are stored between them.

A group is either a loop, which holds elementwise steps of one phase and one shape, or all the other
steps of a phase.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcop.runtime.fusion.equations import Shape, array_type
from jaxcop.runtime.fusion.graph import Elementwise, Graph, Node, Operation, Output, Step

Group: TypeAlias = list[Step]

# A loop of more steps than this compiles and runs sooner in pieces.
_LONGEST_LOOP = 80


class _Turn(NamedTuple):
    """When a step runs. Steps with equal turns run together, and turns run in sorted order.

    Small loops come before large ones, because a large one may read a small one by broadcasting.
    """

    phase: int
    is_loop: bool
    size: int = 0
    shape: Shape = ()


def _turn_of(step: Step) -> _Turn:
    if isinstance(step, Elementwise):
        return _Turn(step.phase, is_loop=True, size=math.prod(step.shape), shape=step.shape)
    return _Turn(step.phase, is_loop=False)


def ordered_groups(graph: Graph, results: Sequence[Node]) -> list[Group]:
    """Return the steps that `results` need, in groups that can run one after another."""
    by_turn: dict[_Turn, Group] = defaultdict(list)
    for step in _needed_steps(graph, results):
        by_turn[_turn_of(step)].append(step)

    groups: list[Group] = []
    for turn in sorted(by_turn):
        if turn.is_loop:
            groups.extend(_short_pieces(by_turn[turn]))
        else:
            groups.append(by_turn[turn])
    return groups


def _needed_steps(graph: Graph, results: Sequence[Node]) -> list[Step]:
    needed: set[Node | Step] = set(results)
    for step in reversed(graph.steps):
        if step in needed or (isinstance(step, Operation) and step.equation.effects):
            needed.update([step, *step.inputs])
    return [step for step in graph.steps if step in needed]


def _short_pieces(loop: Group) -> Iterator[Group]:
    """Cut a long loop into pieces, at the places where the fewest values have to be stored."""
    last_use = {node: position for position, step in enumerate(loop) for node in step.inputs}
    # crossing[i] counts the values that are computed before step i, and read by it or later.
    crossing = np.zeros(len(loop) + 1, int)
    for position, step in enumerate(loop):
        crossing[position + 1 : last_use.get(step, position) + 1] += 1

    start = 0
    while len(loop) - start > _LONGEST_LOOP:
        earliest = start + _LONGEST_LOOP // 2
        latest = start + _LONGEST_LOOP
        cut = earliest + int(crossing[earliest:latest].argmin())
        yield loop[start:cut]
        start = cut
    yield loop[start:]


def stored_nodes(groups: Sequence[Group], results: Sequence[Node]) -> set[Elementwise | Output]:
    """Return the values that must be written to memory at the end of their group.

    These are all that leave a loop, and all that enter one. XLA would otherwise pull a gather or a
    slice into the loop that reads it, which stops the loop from vectorising. A broadcast does no
    such harm, and is left for the loop to absorb.
    """
    loops = [group for group in groups if _is_arithmetic(group)]
    in_loops = {step for loop in loops for step in loop}
    stored: set[Elementwise | Output] = {
        node for node in results if isinstance(node, Elementwise) and node in in_loops
    }
    for group in groups:
        from_outside = {node for step in group for node in step.inputs}.difference(group)
        for node in from_outside:
            crosses = node in in_loops or group[0] in in_loops
            if crosses and (
                isinstance(node, Elementwise)
                or (isinstance(node, Output) and not _is_broadcast(node))
            ):
                stored.add(node)
    return stored


def _is_arithmetic(group: Group) -> bool:
    """Tell whether a group is a loop that is worth keeping whole.

    The bookkeeping of indices is left to XLA, which folds it into the gathers that use it.
    """
    types = [
        array_type(step.equation.outvars[0]) for step in group if isinstance(step, Elementwise)
    ]
    return any(np.issubdtype(result.dtype, np.floating) for result in types)


def _is_broadcast(node: Output) -> bool:
    return node.operation.equation.primitive.name == "broadcast_in_dim"
