"""Carry rows up through the trees of a vine."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcop.copulas.place import Place, logs_of
from jaxcop.numerics.types import Integers
from jaxcop.runtime.threads import parallel_map
from jaxcop.vines.edges import LEAST_SHARE, Direction, EdgeCopula, EdgeRows, is_independence
from jaxcop.vines.structure import Edge, Variables

# Only in a row with a probability this small can the floor of the probabilities bear on a result.
_EXTREME_LOG = np.log(1e-100)


class Conditionals:
    """The places of some rows in the law of one variable given others, each computed once.

    A variable's place given a set follows from the edge that joins it to that set, and from the
    places of the edge's two variables, one tree lower. No probability is taken as less than `floor`.
    """

    def __init__(
        self,
        places: Mapping[int, Place],
        copulas: Mapping[Edge, EdgeCopula],
        floor: float = LEAST_SHARE,
    ) -> None:
        self.floor = floor
        self._extreme: set[int] = set()
        self._known: dict[tuple[int, Variables], Place] = {}
        self._with_gaps: set[tuple[int, Variables]] = set()
        self._edges: dict[Variables, Edge] = {}
        self._copulas: dict[Edge, EdgeCopula] = {}
        for variable, own in places.items():
            self.add_variable(variable, own)
        self.add_copulas(copulas)

    def add_variable(self, variable: int, places: Place, given: Variables = frozenset()) -> None:
        self._known[variable, given] = places
        self._with_gaps.discard((variable, given))

    def forget_gaps(self) -> None:
        """Compute anew the places that were NaN in some rows, whose variables may since have been added."""
        for key in self._with_gaps:
            del self._known[key]
        self._with_gaps.clear()

    def add_copulas(self, copulas: Mapping[Edge, EdgeCopula]) -> None:
        self._copulas.update(copulas)
        self._edges.update({edge.variables: edge for edge in copulas})

    def places(self, variable: int, given: Variables) -> Place:
        if (variable, given) not in self._known:
            edge = self._edges[given | {variable}]
            own = self.places(variable, edge.given)
            if is_independence(self._copulas[edge]):
                return own
            other = self.places(edge.partner(variable), edge.given)
            found = self.direction(edge, variable).condition(own, other, self.floor)
            if np.isnan(found.log_width).any():
                self._with_gaps.add((variable, given))
            for log in logs_of(found):
                extreme = (log > -np.inf) & (log < _EXTREME_LOG)
                self._extreme.update(np.flatnonzero(extreme).tolist())
            self._known[variable, given] = found
        return self._known[variable, given]

    def rows(self, edge: Edge) -> EdgeRows:
        return self.places(edge.first, edge.given), self.places(edge.second, edge.given)

    def extreme_rows(self) -> Integers:
        """The rows in which a place computed so far lies all but out of a float's range."""
        return np.array(sorted(self._extreme), int)

    def direction(self, edge: Edge, target: int) -> Direction:
        return Direction(self._copulas[edge], transposed=target == edge.second)

    def move_up_to(self, tree: Sequence[Edge]) -> list[EdgeRows]:
        """The rows of a tree's edges. Call it for one tree after another: it forgets those below."""
        wanted = {(end, edge.given) for edge in tree for end in (edge.first, edge.second)}
        self._known = dict(
            zip(wanted, parallel_map(lambda key: self.places(*key), wanted), strict=True)
        )
        return list(map(self.rows, tree))
