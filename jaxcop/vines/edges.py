"""The rows of an edge: what its copula makes of them, and their places in the next tree."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, log_size
from jaxcop.numerics.types import Floats
from jaxcop.runtime.devices import widened

# The places of U and of V in each row.
EdgeRows: TypeAlias = tuple[Place, Place]

# No share is taken as less than this, which keeps it within the range of every family.
LEAST_SHARE = 1e-280


class Direction(NamedTuple):
    """An edge's copula as the law of one variable, the target, given the other."""

    copula: Copula
    transposed: bool  # whether the target is the copula's V

    def condition(self, target: Place, given: Place, floor: float = LEAST_SHARE) -> Place:
        """`Copula.condition`, with no share under `floor` unless it is 0."""
        if not self.copula.params.size:
            return target
        found = self.copula.condition(target, given, transposed=self.transposed)
        least = np.log(floor)
        return jax.tree.map(
            lambda own: np.where((own < least) & (own > -np.inf), least, own), found
        )


def edge_terms(copula: Copula, rows: EdgeRows) -> Floats:
    """What each row adds to the edge's log-likelihood, relative to independence."""
    u, v = rows
    if not copula.params.size:
        return np.zeros(np.broadcast_shapes(u.shape, v.shape))
    return copula.log_prob(u, v) - log_size(u)


def cells_of(edges: Sequence[EdgeRows], counts: Floats | None = None) -> Cells:
    """Their log-likelihoods are relative to independence. `counts` repeats the rows of all edges in turn."""
    return Cells.of_places(edges, counts)._replace(ordinal_x=False)


def widest_first(variables: Sequence[Place]) -> list[int]:
    """Their numbers: the ordinal ones, then those with ties that are intervals, then the others."""

    def narrowness(number: int) -> tuple[bool, bool]:
        is_point = variables[number].is_point
        return bool(is_point.any()), bool(is_point.all())

    return sorted(range(len(variables)), key=narrowness)


def batches_of(edges: Sequence[EdgeRows], most_rows: int, most_edges: int) -> list[list[int]]:
    """The positions of the edges with rectangles, and then of the others, in batches.

    U is the wider variable of each. Cells of one kind are the quickest to fit together.
    """
    batches: list[list[int]] = []
    for only_points in (False, True):
        alike = [i for i, (_, v) in enumerate(edges) if v.is_point.all() == only_points]
        if alike:
            size = int(np.clip(widened(most_rows) // edges[0][0].shape[0], 1, widened(most_edges)))
            batches += [alike[start : start + size] for start in range(0, len(alike), size)]
    return batches
