"""Add up what a job's compiled functions ask of a GPU, and estimate the time.

A *launch* is one GPU kernel. A *wait* is the condition of a loop or a branch, which the host must
read before it can go on. The branches of a conditional are taken to be equally likely.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from experiments.gpu.cards import Card
from experiments.gpu.costs import cost
from experiments.gpu.hlo import Instruction, Module

# The assumptions of the estimate, at best and at worst.
LAUNCH_SECONDS = (2e-6, 5e-6)
WAIT_SECONDS = (10e-6, 20e-6)
SHARE_OF_PEAK = (0.7, 0.25)

# The name of the scope around a counted loop, by which it is found again after compiling.
SCOPE = "counted_loop_{}_"
_SCOPED = re.compile(r'op_name="[^"]*' + SCOPE.format(r"(\d+)") + r'\)*/while"')
_FIXED_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_LAUNCHES = ("fusion", "copy", "sort", "custom-call")


class Site(NamedTuple):
    """A function or a loop of the job."""

    name: str
    runs: float  # of its body, in the whole job


class Tally(NamedTuple):
    """The work of a job, or of a part of it."""

    launches: float = 0
    waits: float = 0
    float64: float = 0  # operations
    float32: float = 0
    bytes: float = 0
    seconds_at_peak: float = 0

    def estimate(self) -> tuple[float, float]:
        """The seconds at best and at worst, without the host's own work and its transfers."""
        best, worst = (
            self.launches * launch + self.waits * wait + self.seconds_at_peak / share
            for launch, wait, share in zip(LAUNCH_SECONDS, WAIT_SECONDS, SHARE_OF_PEAK, strict=True)
        )
        return best, worst


def total(tallies: Iterable[Tally]) -> Tally:
    return Tally(*map(sum, zip(*tallies, strict=True)))


def tally(
    functions: Sequence[tuple[Site, Module]], loops: Mapping[int, Site], card: Card
) -> dict[str, Tally]:
    """The work in each function and loop, apart from that in the counted loops inside it."""
    # A loop that was traced once may be compiled into several places. They share its trips.
    copies = Counter(
        _loop_number(instruction)
        for _, module in functions
        for computation in module.computations.values()
        for instruction in computation.instructions.values()
        if instruction.opcode == "while"
    )
    shared = {
        number: loop._replace(runs=loop.runs / copies[number])
        for number, loop in loops.items()
        if copies[number]
    }
    parts = defaultdict(list)
    for function, module in functions:
        for name, part in _Walk(module, shared, card).through(module.entry, function):
            parts[name].append(part)
    return {name: total(own) for name, own in parts.items()}


def _loop_number(loop: Instruction) -> int | None:
    found = _SCOPED.search(loop.attributes)
    return int(found[1]) if found else None


class _Walk(NamedTuple):
    """Follows the control flow of one module, and yields each piece of work with its site's name."""

    module: Module
    loops: Mapping[int, Site]
    card: Card

    def through(self, name: str, site: Site) -> Iterator[tuple[str, Tally]]:
        computation = self.module.computations[name]
        for instruction in computation.instructions.values():
            if instruction.opcode in _LAUNCHES:
                each = cost(self.module, computation, instruction)
                once = Tally(1, 0, *each, self.card.seconds_at_peak(each))
                yield site.name, Tally(*(site.runs * amount for amount in once))
            elif instruction.opcode == "while":
                yield from self._loop(instruction, site)
            elif instruction.opcode == "conditional":
                yield from self._branches(instruction, site)
            elif instruction.opcode == "call":
                yield from self.through(instruction.called("to_apply")[0], site)

    def _loop(self, loop: Instruction, outer: Site) -> Iterator[tuple[str, Tally]]:
        (body,), (condition,) = loop.called("body"), loop.called("condition")
        number = _loop_number(loop)
        site = outer if number is None else self.loops[number]
        if fixed := _FIXED_TRIPS.search(loop.attributes):
            # The host counts these trips itself.
            yield from self.through(body, site._replace(runs=outer.runs * int(fixed[1])))
            return
        if number is None:
            raise ValueError(f"the trips of a loop in {outer.name} were not counted: {loop}")
        tests = site.runs + outer.runs
        yield site.name, Tally(waits=tests)
        yield from self.through(condition, site._replace(runs=tests))
        yield from self.through(body, site)

    def _branches(self, conditional: Instruction, site: Site) -> Iterator[tuple[str, Tally]]:
        branches = conditional.called(r"\w+_computations?")
        yield site.name, Tally(waits=site.runs)
        for branch in branches:
            yield from self.through(branch, site._replace(runs=site.runs / len(branches)))
