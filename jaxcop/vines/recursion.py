"""Carry rows up through the trees of a vine."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcop.families.copula import Copula
from jaxcop.families.place import (
    Place,
    logs_of,
)
from jaxcop.numerics.types import Integers
from jaxcop.runtime.threads import parallel_map
from jaxcop.vines.edges import (
    LEAST_SHARE,
    Direction,
    Rows,
)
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
        copulas: Mapping[Edge, Copula],
        floor: float = LEAST_SHARE,
    ) -> None:
        self.floor = floor
        self._extreme: set[int] = set()
        self._known: dict[tuple[int, Variables], Place] = {}
        self._edges: dict[Variables, Edge] = {}
        self._copulas: dict[Edge, Copula] = {}
        for variable, own in places.items():
            self.add_variable(variable, own)
        self.add_copulas(copulas)

    def add_variable(self, variable: int, places: Place) -> None:
        self._known[variable, frozenset()] = places

    def add_copulas(self, copulas: Mapping[Edge, Copula]) -> None:
        self._copulas.update(copulas)
        self._edges.update({edge.variables: edge for edge in copulas})

    def places(self, variable: int, given: Variables) -> Place:
        if (variable, given) not in self._known:
            edge = self._edges[given | {variable}]
            found = self.direction(edge, variable).condition(
                self.places(variable, edge.given),
                self.places(edge.partner(variable), edge.given),
                self.floor,
            )
            for log in logs_of(found):
                self._extreme.update(
                    np.flatnonzero((log > -np.inf) & (log < _EXTREME_LOG)).tolist()
                )
            self._known[variable, given] = found
        return self._known[variable, given]

    def extreme_rows(self) -> Integers:
        """The rows in which a place computed so far lies all but out of a float's range."""
        return np.array(sorted(self._extreme), int)

    def direction(self, edge: Edge, target: int) -> Direction:
        return Direction(self._copulas[edge], transposed=target == edge.second)

    def move_up_to(self, tree: Sequence[Edge]) -> list[Rows]:
        """The rows of a tree's edges. Call it for one tree after another: it forgets those below."""
        wanted = {(end, edge.given) for edge in tree for end in (edge.first, edge.second)}
        self._known = dict(
            zip(wanted, parallel_map(lambda key: self.places(*key), wanted), strict=True)
        )
        return [
            (self.places(edge.first, edge.given), self.places(edge.second, edge.given))
            for edge in tree
        ]
