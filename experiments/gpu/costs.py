"""The arithmetic and the memory traffic of one launch.

Each value counts once, though a kernel may compute it again or find it in a cache. Integer
arithmetic is free. Of sorts and of library calls other than products, only the traffic counts.
"""

import math
import re
from collections import defaultdict
from typing import NamedTuple

from experiments.gpu.hlo import Computation, Instruction, Module

# Operations for each entry: round figures for the routines of a GPU in float64, in which a
# multiply-add is two. They overstate float32, for which a GPU has some of these in hardware.
WEIGHTS = {
    1: "add subtract multiply compare maximum minimum floor ceil",
    2: "clamp",
    15: "divide remainder sqrt rsqrt",
    30: "exponential exponential-minus-one",
    45: "log log-plus-one logistic cbrt sine cosine tan sinh cosh tanh",
    60: "erf asin acos atan2 asinh acosh atanh",
    100: "power",
}
_WEIGHT = {opcode: weight for weight, opcodes in WEIGHTS.items() for opcode in opcodes.split()}
# These read only some entries of their first operand.
_PICKS = ("gather", "slice", "dynamic-slice")
# These change only some, to the entries of the operand at this position.
_UPDATES = {"dynamic-update-slice": 1, "scatter": -1}
_CONTRACTED = re.compile(r'lhs_contracting_dim(?:s=\{|ensions":\[)([\d,"]*)')


class Cost(NamedTuple):
    """What one launch does."""

    float64: float  # operations
    float32: float
    bytes: float  # read and written


def cost(module: Module, holder: Computation, launch: Instruction) -> Cost:
    """The cost of an instruction of `holder` that is a launch."""
    body = _body(module, holder, launch)
    outputs = _outputs(body, body.root)
    in_place = {own.name for own in outputs if _updates_in_place(body, own)}
    shares = _shares(body, in_place)
    operations: dict[str, float] = defaultdict(float)
    traffic = 0.0
    for own in body.instructions.values():
        operands = body.operands(own)
        if own.opcode == "parameter":
            traffic += shares[own.name] * own.bytes
        elif count := _operations(module, own, operands):
            operations[operands[0].shapes[0].dtype] += shares[own.name] * count
    for own in outputs:
        written = body.operands(own)[_UPDATES[own.opcode]] if own.name in in_place else own
        # A library call also returns its scratch space, as bytes.
        traffic += sum(shape.bytes for shape in written.shapes if shape.dtype != "s8")
    return Cost(operations["f64"], operations["f32"], traffic)


def _body(module: Module, holder: Computation, launch: Instruction) -> Computation:
    """What a fusion calls. Any other launch is taken as a fusion of itself alone."""
    if launch.opcode == "fusion":
        return module.computations[launch.called("calls")[0]]
    inputs = {
        own.name: own._replace(opcode="parameter", operands=[]) for own in holder.operands(launch)
    }
    return Computation(inputs | {launch.name: launch}, launch)


def _outputs(body: Computation, value: Instruction) -> list[Instruction]:
    """The instructions that make the arrays of a value, behind any that merely rename them."""
    if value.opcode not in ("tuple", "bitcast"):
        return [value]
    return [found for own in body.operands(value) for found in _outputs(body, own)]


def _updates_in_place(body: Computation, output: Instruction) -> bool:
    if output.opcode not in _UPDATES:
        return False
    (target,) = _outputs(body, body.operands(output)[0])
    return target.opcode == "parameter"


def _shares(body: Computation, in_place: set[str]) -> dict[str, float]:
    """The share of each instruction's entries that the root needs."""
    # Elementwise users want the same entries as each other, and slices want different ones.
    alike: dict[str, float] = defaultdict(float, {body.root.name: 1})
    picked: dict[str, float] = defaultdict(float)
    shares = {}
    for own in reversed(body.instructions.values()):
        share = shares[own.name] = min(1, alike[own.name] + picked[own.name])
        operands = body.operands(own)
        if own.opcode in _PICKS:
            source = operands.pop(0)
            picked[source.name] += share * own.size / max(source.size, 1)
        elif own.name in in_place:
            target = operands.pop(0)
            if own.opcode == "scatter":
                picked[target.name] += operands[-1].size / max(target.size, 1)
        for operand in operands:
            alike[operand.name] = max(alike[operand.name], share)
    return shares


def _operations(module: Module, own: Instruction, operands: list[Instruction]) -> float:
    """The weighted operations that all the entries of an instruction take."""
    if own.opcode in ("dot", "custom-call") and (axes := _CONTRACTED.search(own.attributes)):
        lengths = operands[0].shapes[0].dimensions
        terms = math.prod(lengths[int(axis)] for axis in re.findall(r"\d+", axes[1]))
        return 2 * terms * own.shapes[0].size
    if own.opcode == "reduce":
        return operands[0].size * _combining(module, own)
    if own.opcode == "scatter":
        return operands[-1].size * _combining(module, own)
    if window := re.search(r" window=\{size=([\dx]+)", own.attributes):
        return own.size * math.prod(map(int, window[1].split("x"))) * _combining(module, own)
    return own.size * _WEIGHT.get(own.opcode, 0)


def _combining(module: Module, own: Instruction) -> int:
    """The operations with which a reduction or a scatter takes in one entry."""
    steps = module.computations[own.called("to_apply")[0]].instructions.values()
    return sum(_WEIGHT.get(step.opcode, 0) for step in steps)
