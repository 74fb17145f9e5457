"""Read the text of a module that XLA has compiled."""

import math
import re
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"(\w+)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.\-]+)")


class Shape(NamedTuple):
    """The type of one array."""

    dtype: str  # as XLA writes it: f64, s32, pred
    dimensions: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.dimensions)

    @property
    def bytes(self) -> float:
        bits = re.search(r"\d+", self.dtype)
        return self.size * (int(bits[0]) / 8 if bits else 1)


class Instruction(NamedTuple):
    """One line of a computation."""

    name: str
    shapes: list[Shape]  # several for a tuple
    opcode: str
    operands: list[str]
    attributes: str  # the rest of the line

    @property
    def size(self) -> int:
        return sum(shape.size for shape in self.shapes)

    @property
    def bytes(self) -> float:
        return sum(shape.bytes for shape in self.shapes)

    def called(self, key: str) -> list[str]:
        """The computations that the attributes whose names match `key` refer to."""
        values = re.findall(rf" (?:{key})=(\{{.*?\}}|\S+)", self.attributes)
        return _NAME.findall(" ".join(values))


class Computation(NamedTuple):
    """The body of a function, a loop, a branch or a fusion."""

    instructions: dict[str, Instruction]  # by name; each comes after its operands
    root: Instruction

    def operands(self, instruction: Instruction) -> list[Instruction]:
        return [self.instructions[name] for name in instruction.operands]


class Module(NamedTuple):
    """A compiled function."""

    computations: dict[str, Computation]
    entry: str


def parse(text: str) -> Module:
    """The computations in the result of `Compiled.as_text()`."""
    computations: dict[str, Computation] = {}
    instructions: dict[str, Instruction] = {}
    title = entry = root = ""
    for line in text.splitlines():
        if header := _HEADER.match(line):
            title, instructions = header[2], {}
            entry = title if header[1] else entry
        elif found := _INSTRUCTION.match(line):
            is_root, name, types, opcode, operands, attributes = found.groups("")
            instructions[name] = Instruction(
                name, _shapes(types), opcode, _NAME.findall(operands), attributes
            )
            root = name if is_root else root
        elif line == "}":
            computations[title] = Computation(instructions, instructions[root])
    return Module(computations, entry)


def _shapes(text: str) -> list[Shape]:
    return [
        Shape(dtype, tuple(map(int, re.findall(r"\d+", lengths))))
        for dtype, lengths in _ARRAY.findall(text)
    ]
