"""Evaluate the copulas of an edge on its rows.

Several copulas share the preparation of the rows and one wait for the device, which for a few
thousand rows cost as much as the arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcop.families.base import Family
from jaxcop.families.rotation import Rotated, rotate
from jaxcop.fitting.cells import Intervals
from jaxcop.fitting.tabulation.layout import ABOVE, BELOW, cuts_of, unit_of_odds
from jaxcop.numerics.types import Floats
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray
from jaxcop.runtime.blocks import block_size
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.kernels import Kernel, kernel

# A call has room for this many blocks of rows, and visits those that are in use.
_BLOCKS = 32
# The rows in a block. A power of two would map its arrays to the same cache lines.
_BLOCK_ROWS = 264


class CopulaLike(Protocol):
    """What is needed of a copula. Candidates are not made into a `Copula`, whose checks take time."""

    @property
    def definition(self) -> Family: ...

    @property
    def rotation(self) -> int: ...

    @property
    def params(self) -> FloatArray: ...


class Direction(NamedTuple):
    """An edge's copula as the law of one variable, the target, given the other."""

    copula: CopulaLike
    swapped: bool  # whether the target is the copula's V


class ByPart(NamedTuple):
    """A number for the target's lying below its place, within it, and above it."""

    below: Float[np.ndarray, "*directions rows"]
    within: Float[np.ndarray, "*directions rows"]
    above: Float[np.ndarray, "*directions rows"]


def log_densities(directions: Sequence[Direction], target: Intervals, given: Intervals) -> Floats:
    """(directions, rows), where both variables are points."""
    return _evaluate(_log_density, directions, target.middle_odds, given.middle_odds)[:, 0]


def log_shares(directions: Sequence[Direction], target: Intervals, given: Intervals) -> ByPart:
    """The log probabilities given points. That within a point means nothing."""
    cut_odds, part = cuts_of(target)
    found = _evaluate(_log_parts, directions, *cut_odds.T, given.middle_odds)
    below, between, above = found.swapaxes(0, 1)
    within = np.where(part == BELOW, below, np.where(part == ABOVE, above, between))
    return ByPart(below, within, above)


def masses(directions: Sequence[Direction], target: Intervals, given: Intervals) -> ByPart:
    """The joint probabilities with the other variable's interval, as differences of the CDF."""
    # An array of corners ends in (ends of the target, ends of the other, rows).
    u, u_odds = (np.broadcast_to(x[:, None], (2, *x.shape)) for x in _ends(target))
    v, v_odds = (np.broadcast_to(x[None], u.shape) for x in _ends(given))
    inside = _inner_ends(target)[:, None] & _inner_ends(given)[None]
    # On an edge of the square every copula is u v. A point needs only one of its ends.
    corners = np.tile((u * v).ravel(), (len(directions), 1))
    is_point = target.width == 0
    inside[1] &= ~is_point
    if inside.any():
        found = _evaluate(_cdf, directions, u_odds[inside], v_odds[inside])
        corners[:, np.flatnonzero(inside)] = found[:, 0]
    lower, upper = np.diff(corners.reshape(-1, *u.shape), axis=2)[:, :, 0].swapaxes(0, 1)
    upper = np.where(is_point, lower, upper)
    return ByPart(lower, upper - lower, given.width - upper)


def _ends(places: Intervals) -> tuple[Floats, Floats]:
    """The lower and the upper end of each place, and their odds: each (2, rows)."""
    upper = np.where(places.above == 0, 1, places.below + places.width)
    return np.stack([places.below, upper]), places.end_odds.T


def _inner_ends(places: Intervals) -> np.ndarray:
    return np.stack([places.below > 0, places.above > 0])


class _Request(NamedTuple):
    """What a kernel takes, in few arrays, since each adds to the cost of a call."""

    params: Array
    orders: Array  # the rotation, whether the variables are swapped, and the number of rows
    odds: Float[Array, "blocks arguments rows"]

    def map(self, family: Family, function: Callable[[Rotated, Unit], Array], fields: int) -> Array:
        """Apply `function` to the copula and the points of each block: (fields, all rows)."""
        rotation, swapped, count = self.orders
        blocks, _, width = self.odds.shape

        def visit(block: Array, results: Array) -> Array:
            copula = rotate(family, tuple(self.params), rotation).swapped(swapped > 0)
            points = unit_of_odds(lax.dynamic_index_in_dim(self.odds, block, keepdims=False))
            found = function(copula, points).reshape(fields, width)
            return lax.dynamic_update_slice_in_dim(results, found, block * width, axis=1)

        empty = jnp.zeros((fields, blocks * width))
        return lax.fori_loop(jnp.int32(0), -(-count // width), visit, empty)


def _evaluate(
    function: Kernel[Array], directions: Sequence[Direction], *odds: Floats
) -> Float[np.ndarray, "directions fields rows"]:
    rows = np.stack(odds)
    count = rows.shape[1]
    room = block_size(_BLOCKS * _BLOCK_ROWS, count)

    def send(part: Floats) -> list[Array]:
        used = part.shape[1]
        filled = np.ones((len(part), room))
        filled[:, :used] = part
        blocks = np.ascontiguousarray(filled.reshape(len(part), _BLOCKS, -1).swapaxes(0, 1))
        results = []
        for copula, swapped in directions:
            orders = np.array([copula.rotation, swapped, used], np.int32)
            results.append(
                function(copula.definition, _Request._make([copula.params, orders, blocks]))
            )
        return results

    starts = range(0, count, room)
    found = fetch([send(rows[:, start : start + room]) for start in starts])
    parts = [
        np.stack([result[:, : count - start] for result in results])
        for start, results in zip(starts, found, strict=True)
    ]
    return np.concatenate(parts, axis=-1)


def _at(points: Unit, index: int | slice) -> Unit:
    return Unit(*(field[index] for field in points))


@kernel(static=1, fuse=True)
def _log_parts(family: Family, request: _Request) -> Array:
    """The arguments are two cuts, and then v."""

    def parts(copula: Rotated, points: Unit) -> Array:
        return jnp.stack(copula.log_parts(_at(points, slice(2)), _at(points, 2)))

    return request.map(family, parts, fields=3)


@kernel(static=1, fuse=True)
def _log_density(family: Family, request: _Request) -> Array:
    return request.map(family, lambda copula, x: copula.logpdf(_at(x, 0), _at(x, 1)), fields=1)


@kernel(static=1, fuse=True)
def _cdf(family: Family, request: _Request) -> Array:
    return request.map(family, lambda copula, x: copula.cdf(_at(x, 0), _at(x, 1)), fields=1)
