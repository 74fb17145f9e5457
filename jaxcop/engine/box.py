"""A family's search box as data, so that one compiled solver serves every family of a size."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxcop.copulas.families.base import Family
from jaxcop.copulas.families.parameter import Coordinate, Parameter
from jaxcop.engine.terms import Evaluation
from jaxcop.numerics.scoring import Local, Region, Vector
from jaxcop.numerics.types import AnyArray
from jaxcop.runtime.arrays import array_module


class Axis(NamedTuple):
    """One side of the box: `least` and `most` as parameters, `lower` and `upper` as coordinates."""

    coordinate: Coordinate
    least: Array
    most: Array
    lower: Array
    upper: Array
    # The coordinate of the float next below `most`. An optimum there may lie beyond it.
    last_float: Array

    def to_search(self, x: AnyArray) -> Array:
        """A parameter on a bound gives that bound exactly, and likewise in `from_search`."""
        xp = array_module(x)
        inside = xp.clip(self.coordinate.to_search(x, xp), self.lower, self.upper)
        return xp.where(x <= self.least, self.lower, xp.where(x >= self.most, self.upper, inside))

    def from_search(self, s: AnyArray) -> Array:
        xp = array_module(s)
        inside = xp.clip(self.coordinate.from_search(s, xp), self.least, self.most)
        return xp.where(s <= self.lower, self.least, xp.where(s >= self.upper, self.most, inside))


class Box(NamedTuple):
    """The axis of each parameter. The solver moves a `point`; the family takes `params`."""

    axes: tuple[Axis, ...]

    @property
    def lower(self) -> Vector:
        return [axis.lower for axis in self.axes]

    @property
    def upper(self) -> Vector:
        return [axis.upper for axis in self.axes]

    @property
    def region(self) -> Region:
        last = self.axes[-1]
        return Region(self.lower, self.upper, lambda s: last.to_search(last.from_search(s)))

    def point(self, params: Vector) -> Vector:
        return list(map(Axis.to_search, self.axes, params))

    def params(self, point: Vector) -> Vector:
        return list(map(Axis.from_search, self.axes, point))

    def slopes(self, params: Vector) -> Vector:
        """The derivative of each parameter in its own coordinate."""
        xp = array_module(params)
        return [axis.coordinate.slope(x, xp) for axis, x in zip(self.axes, params, strict=True)]

    def on_bound(self, point: Vector) -> Array:
        flags = [
            (s <= axis.lower) | (s >= axis.last_float)
            for axis, s in zip(self.axes, point, strict=True)
        ]
        return functools.reduce(jnp.logical_or, flags)

    def local(self, point: Vector, params: Vector, found: Evaluation) -> Local:
        """An evaluation at `params`, with its derivatives carried over to the coordinates of `point`."""
        slopes = self.slopes(params)
        indices = range(len(slopes))
        gradient = [found.gradient[i] * slopes[i] for i in indices]
        fisher = [[found.fisher[i][j] * (slopes[i] * slopes[j]) for j in indices] for i in indices]
        return Local(point, found.value, gradient, fisher)


@functools.cache
def box_of(family: Family, dtype: DTypeLike = np.float64) -> Box:
    """The box as NumPy constants."""

    def axis(parameter: Parameter) -> Axis:
        coordinate = parameter.coordinate
        ends = parameter.search_ends
        below_most = np.nextafter(parameter.box[1], -np.inf)
        last_float = min(coordinate.to_search(below_most, np) - 1e-13, ends[1])
        fields = Axis._make([coordinate, *parameter.box, *ends, last_float])
        numbers = jax.tree.map(lambda x: np.asarray(x, dtype), fields)
        flags = {
            "has_below": np.asarray(coordinate.has_below),
            "has_above": np.asarray(coordinate.has_above),
        }
        return numbers._replace(coordinate=numbers.coordinate._replace(**flags))

    return Box(tuple(map(axis, family.parameters)))
