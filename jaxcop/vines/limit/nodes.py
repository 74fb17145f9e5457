"""From the nodes of a population to the cells of its edges."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import Place, joined, log_size, with_neighbours
from jaxcop.kl.cells import ROWS
from jaxcop.kl.multivariate.population import totals
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.types import Flags, Floats, Integers


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return *[slice(None)] * axis, part


def inner_levels(place: Place, axis: int | None) -> Place:
    """The levels that tell all the others: those between the first and the last, or the first of two.

    A copula gives the probabilities on both sides of an interval along with its own.
    """
    if axis is None:
        return place
    return place[_along(axis, slice(1, -1) if place.shape[axis] > 2 else slice(1))]


def all_levels(inner: Place, axis: int | None, count: int) -> Place:
    """Undo `inner_levels`, for an ordinal with this many levels."""
    if axis is None:
        return inner
    below, _, above = with_neighbours(inner)
    parts = [below[_along(axis, slice(1))], inner, above[_along(axis, slice(-1, None))]]
    if count == 2:
        del parts[0]
    return jax.tree.map(lambda *own: np.concatenate(own, axis), *parts)


class EdgeNodes(NamedTuple):
    """The table of one edge in some models. The arrays have the axes of a Population."""

    u: Place
    v: Place
    weight: Floats
    level_axis: int | None  # that of U, if it is ordinal and its levels share a point of V

    def of_models(self, models: Integers) -> "EdgeNodes":
        return self._replace(u=self.u[models], v=self.v[models], weight=self.weight[models])

    @property
    def is_finite(self) -> Flags:
        lost = np.isnan(self.u.log_width) | np.isnan(self.v.log_width)
        return totals(np.where(lost & (self.weight > 0), np.nan, self.weight)).ravel() > 0

    @property
    def form(self) -> tuple[bool, ...]:
        """Only edges of one form are fitted together."""
        return self.level_axis is None, *(bool(own.is_point.any()) for own in (self.u, self.v))

    def cells(self) -> Cells:
        u, weights = self.u, self.weight[None]
        if self.level_axis is not None:
            u, weights = inner_levels(u, self.level_axis), _in_threes(self.weight, self.level_axis)
        x, y = (np.arange(math.prod(own.shape)).reshape(own.shape) for own in (u, self.v))
        # The cells run by model, and then by x.
        axes = [0, *sorted(range(1, x.ndim), key=lambda axis: x.shape[axis] == 1)]
        x, y, *parts = (own.transpose(axes) for own in np.broadcast_arrays(x, y, *weights))
        kept = np.sum(parts, axis=0) > 0
        weight, *beside = (ROWS * own[kept] for own in parts)
        u, v = jax.tree.map(np.ravel, (u, self.v))
        sizes = kept.reshape(len(kept), -1).sum(axis=1)
        cells = Cells(u, v, x[kept], y[kept], weight, sizes, supplied=True)
        return cells._replace(beside=np.array(beside) if beside else None)


def _in_threes(weight: Floats, axis: int) -> Floats:
    """The weights of the `inner_levels`, and of what lies below and above them, along a new first axis."""
    levels = np.moveaxis(weight, axis, 0)
    if len(levels) == 2:
        threes = np.stack([levels[:1], 0 * levels[:1], levels[1:]])
    else:
        threes = np.zeros((3, *levels[1:-1].shape))
        threes[0], threes[1, 0], threes[2, -1] = levels[1:-1], levels[0], levels[-1]
    return np.moveaxis(threes, 1, axis + 1)


class EdgeCells(NamedTuple):
    """Problems for `solve`, each an edge of a model."""

    cells: Cells
    independence: Floats  # the mean of `log_prob` under it

    @staticmethod
    def of(edges: Sequence[EdgeNodes]) -> "EdgeCells":
        """Those of edges that have one form."""
        parts = [edge.cells() for edge in edges]
        u, v, x, y, weight, sizes, *_ = zip(*parts, strict=True)

        def renumbered(positions: Sequence[Integers], places: Sequence[Place]) -> Integers:
            firsts = offsets(np.array([own.shape[0] for own in places]))
            return np.concatenate(list(map(np.add, positions, firsts)))

        beside = [own.beside for own in parts if own.beside is not None]
        cells = parts[0]._replace(
            x_places=joined(u),
            y_places=joined(v),
            x=renumbered(x, u),
            y=renumbered(y, v),
            weight=np.concatenate(weight),
            sizes=np.concatenate(sizes),
            beside=np.hstack(beside) if beside else None,
        )
        logs = [totals(own.weight * np.nan_to_num(log_size(own.u))).ravel() for own in edges]
        return EdgeCells(cells, np.concatenate(logs))

    def of_problems(self, chosen: Flags) -> "EdgeCells":
        if chosen.all():
            return self
        cells = self.cells.take(np.flatnonzero(np.repeat(chosen, self.cells.sizes)))
        cells = cells._replace(sizes=cells.sizes[chosen])
        return self._replace(cells=cells, independence=self.independence[chosen])
