"""The rows of an edge: what its copula makes of them, and their places in the next tree."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, log_size, logs_of
from jaxcop.numerics.types import Flags, Floats
from jaxcop.runtime.devices import widened
from jaxcop.vines.spline.basis import Side
from jaxcop.vines.spline.copula import EdgeSpline

# The places of U and of V in each row.
EdgeRows: TypeAlias = tuple[Place, Place]

EdgeCopula: TypeAlias = Copula | EdgeSpline

# No share is taken as less than this, which keeps it within the range of every family.
LEAST_SHARE = 1e-280
FEWEST_ROWS = 10


class EdgeSample(NamedTuple):
    """The rows in which both variables of an edge have a place."""

    rows: EdgeRows
    weight: Floats  # each row counts as so many
    sides: tuple[Side, Side]  # of the spline that it may have

    @property
    def has_nominal(self) -> bool:
        return any(side.nominal for side in self.sides)

    @property
    def has_rectangles(self) -> bool:
        u, v = self.rows
        return not (u.is_point | v.is_point).all()

    @property
    def can_be_fitted(self) -> bool:
        """Whether it has enough rows, and both its variables vary in them."""
        return bool(self.weight.sum() >= FEWEST_ROWS) and all(
            any((log != log[0]).any() for log in logs_of(own)) for own in self.rows
        )

    def loglik(self, copula: EdgeCopula) -> float:
        """Relative to independence."""
        return float(self.weight @ edge_terms(copula, self.rows))


def is_known(place: Place) -> Flags:
    """False in the rows that have a gap."""
    return ~np.isnan(place.log_width)


def are_known(rows: EdgeRows) -> Flags:
    u, v = rows
    return is_known(u) & is_known(v)


def is_independence(copula: EdgeCopula) -> bool:
    return isinstance(copula, Copula) and not copula.params.size


class Direction(NamedTuple):
    """An edge's copula as the law of one variable, the target, given the other."""

    copula: EdgeCopula
    transposed: bool  # whether the target is the copula's V

    def condition(self, target: Place, given: Place, floor: float = LEAST_SHARE) -> Place:
        """`Copula.condition`, with no share under `floor` unless it is 0."""
        if is_independence(self.copula):
            return target
        found = self.copula.condition(target, given, transposed=self.transposed)
        least = np.log(floor)
        return jax.tree.map(
            lambda own: np.where((own < least) & (own > -np.inf), least, own), found
        )


def edge_terms(copula: EdgeCopula, rows: EdgeRows) -> Floats:
    """What each row adds to the edge's log-likelihood, relative to independence."""
    u, v = rows
    if is_independence(copula):
        return np.zeros(np.broadcast_shapes(u.shape, v.shape))
    return copula.log_prob(u, v) - log_size(u)


def cells_of(edges: Sequence[EdgeSample]) -> Cells:
    """Their log-likelihoods are relative to independence."""
    weight = np.concatenate([edge.weight for edge in edges])
    return Cells.of_places([edge.rows for edge in edges], weight)._replace(ordinal_x=False)


def widest_first(variables: Sequence[Place]) -> list[int]:
    """Their numbers: the ordinal ones, then those with ties that are intervals, then the others."""

    def narrowness(number: int) -> tuple[bool, bool]:
        place = variables[number]
        return bool(place.is_point.any()), not (place.width > 0).any()

    return sorted(range(len(variables)), key=narrowness)


def batches_of(edges: Iterable[EdgeSample], most_rows: int, most_edges: int) -> list[list[int]]:
    """The positions of the edges with rectangles, and then of the others, in batches.

    U is the wider variable of each. Cells of one kind are the quickest to fit together.
    """
    shapes = [(edge.rows[1].is_point.all(), len(edge.weight)) for edge in edges]
    batches: list[list[int]] = []
    for only_points in (False, True):
        alike = [i for i, (points, _) in enumerate(shapes) if points == only_points]
        if alike:
            rows = max(shapes[i][1] for i in alike)
            size = int(np.clip(widened(most_rows) // rows, 1, widened(most_edges)))
            batches += [alike[start : start + size] for start in range(0, len(alike), size)]
    return batches
