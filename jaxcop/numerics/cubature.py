"""Rules for an expectation over several independent standard normal scores.

They come in *levels*, from 0 up. Each is finer than the last, and reaches farther.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt

from jaxcop.numerics.quadrature import hermite

MOST_TENSOR_DIMENSIONS = 3
# Those of each level, along one axis. They come from a dense eigenproblem, which limits their number.
# Odd and even counts take turns, so that two levels are not blind in the same places.
_HERMITE_NODES = (6, 13, 20, 35, 60, 111, 200, 401, 800, 1601)
TOP_LEVEL = len(_HERMITE_NODES) - 1
# A tensor rule drops its nodes beyond this distance from 0.
_RADII = (4.2, 5.0, 5.6, 6.1, 6.6, 7.0, 7.5)

_SCRAMBLES = 8
_FIRST_SOBOL_POINTS = 64
_BITS = 30
# For each dimension after the first: its primitive polynomial as bits, and its first direction
# numbers (Joe and Kuo, 2008).
_SOBOL = ((0b11, (1,)), (0b111, (1, 3)), (0b1011, (1, 3, 1)), (0b1101, (1, 1, 1)))
# Sobol points are spread by a logistic law of this scale. Its tails are heavier than the normal's, so
# the weighted integrand vanishes on the faces of the cube, where it would otherwise be unbounded.
_SPREAD = 0.8


class Cubature(NamedTuple):
    """Nodes, and weights that sum to 1. A tensor rule has an axis for each dimension, and some weights of 0."""

    scores: Float[np.ndarray, "dimensions *nodes"]
    weight: Float[np.ndarray, "*nodes"]
    # The nodes fall into this many equal runs, each an independent estimate.
    scrambles: int = 1

    def flattened(self) -> "Cubature":
        """The nodes that have weight, along one axis."""
        kept = self.weight > 0
        return self._replace(scores=self.scores[:, kept], weight=self.weight[kept])


def normal_rule(dimensions: int, level: int, scattered: bool = False) -> Cubature:
    """Gauss-Hermite's tensor rule in up to three dimensions, and scrambled Sobol points beyond or if asked for."""
    if dimensions <= MOST_TENSOR_DIMENSIONS and not scattered:
        return _tensor_rule(dimensions, level)
    return _sobol_rule(dimensions, level)


@functools.cache
def _sobol_rule(dimensions: int, level: int) -> Cubature:
    generator = np.random.default_rng([dimensions, level])
    count = _FIRST_SOBOL_POINTS * 4**level
    cube = np.hstack([sobol(dimensions, count, generator) for _ in range(_SCRAMBLES)])
    scores = _SPREAD * np.log(cube / (1 - cube))
    weight = np.prod(np.exp(-(scores**2) / 2) / (cube * (1 - cube)), axis=0)
    return Cubature(scores, weight / weight.sum(), _SCRAMBLES)


@functools.cache
def _tensor_rule(dimensions: int, level: int) -> Cubature:
    radius = _RADII[min(level, len(_RADII) - 1)]
    nodes, weights = hermite(_HERMITE_NODES[level])
    inside = np.flatnonzero(np.abs(nodes) < radius)
    position = inside[np.indices([len(inside)] * dimensions)]
    scores = nodes[position]
    weight = np.where((scores**2).sum(axis=0) < radius**2, weights[position].prod(axis=0), 0)
    return Cubature(scores, weight / weight.sum())


def sobol(
    dimensions: int, count: int, generator: np.random.Generator | None = None
) -> Float[np.ndarray, "dimensions count"]:
    """The first points of Sobol's sequence, each in the middle of its finest box.

    With a `generator` they get Matousek's linear scramble and a digital shift. `count` is a power of 2.
    """
    directions = np.array([_directions(number) for number in range(dimensions)])
    points = np.zeros((dimensions, 1), np.uint64)
    if generator is not None:
        directions = np.array([_scrambled(own, generator) for own in directions])
        points = generator.integers(1 << _BITS, size=points.shape, dtype=np.uint64)
    for direction in directions.T[: int(math.log2(count))]:
        points = np.hstack([points, points ^ direction[:, None]])
    return (points + 0.5) / (1 << _BITS)


def _directions(dimension: int) -> UInt[np.ndarray, " bits"]:
    numbers = [1] * _BITS
    if dimension:
        polynomial, first = _SOBOL[dimension - 1]
        degree = len(first)
        numbers[:degree] = first
        for i in range(degree, _BITS):
            numbers[i] = numbers[i - degree]
            for back in range(1, degree + 1):
                if polynomial >> (degree - back) & 1:
                    numbers[i] ^= numbers[i - back] << back
    return np.array([number << (_BITS - 1 - i) for i, number in enumerate(numbers)], np.uint64)


def _scrambled(
    directions: UInt[np.ndarray, " bits"], generator: np.random.Generator
) -> UInt[np.ndarray, " bits"]:
    """Each bit flips a random set of the less significant ones."""
    bits = np.uint64(1) << np.arange(_BITS, dtype=np.uint64)
    flipped = bits | generator.integers(bits, dtype=np.uint64)
    return np.bitwise_xor.reduce(np.where(directions[:, None] & bits, flipped, 0), axis=1)
