"""Carry rows up through the trees of a vine."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.place import Place, logs_of
from jaxcop.data.columns.advice import warn
from jaxcop.numerics.types import Floats, Integers
from jaxcop.runtime.threads import parallel_map
from jaxcop.vines.edges import LEAST_SHARE, Direction, EdgeCopula, EdgeRows
from jaxcop.vines.structure import Edge, Variables

# Only in a row with a probability this small can the floor of the probabilities bear on a result.
_EXTREME_LOG = np.log(1e-100)
# A result that changes when the floor of the probabilities is raised to this rests on that floor.
_RAISED_FLOOR = 1e-200
_TOLERANCE = 1e-6
_MOST_ROWS_NAMED = 5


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
        self._edges: dict[Variables, Edge] = {}
        self._copulas: dict[Edge, EdgeCopula] = {}
        for variable, own in places.items():
            self.add_variable(variable, own)
        self.add_copulas(copulas)

    def add_variable(self, variable: int, places: Place) -> None:
        self._known[variable, frozenset()] = places

    def add_copulas(self, copulas: Mapping[Edge, EdgeCopula]) -> None:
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
                extreme = (log > -np.inf) & (log < _EXTREME_LOG)
                self._extreme.update(np.flatnonzero(extreme).tolist())
            self._known[variable, given] = found
        return self._known[variable, given]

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
        return [
            (self.places(edge.first, edge.given), self.places(edge.second, edge.given))
            for edge in tree
        ]


def by_row(
    values: Float[np.ndarray, "variables rows"],
    conditionals_of: Callable[[Floats, float], Conditionals],
    function: Callable[[Conditionals, Floats], Floats],
    shape: tuple[int, ...] = (),
    scale: float = 1.0,
) -> Float[np.ndarray, "rows *shape"]:
    """Apply `function` to the complete rows. The others get NaN.

    So, with a warning, does a row whose result depends on a probability that no float can hold.

    Args:
        values: The rows, with NaN where a value is missing.
        conditionals_of: Places some rows in the vine, with a floor on the probabilities.
        function: Takes the conditionals of some rows, and their values.
        shape: The shape of one row's result.
        scale: The size of a result, to which its accuracy is relative.
    """
    result = np.full((values.shape[1], *shape), np.nan)
    complete = np.flatnonzero(~np.isnan(values).any(axis=0))
    if not result[complete].size:
        return result
    conditionals = conditionals_of(values[:, complete], LEAST_SHARE)
    result[complete] = function(conditionals, values[:, complete])

    check = result.copy()
    extreme = complete[conditionals.extreme_rows()]
    if len(extreme):
        raised = conditionals_of(values[:, extreme], _RAISED_FLOOR)
        check[extreme] = function(raised, values[:, extreme])
    same = np.isclose(check, result, rtol=0, atol=_TOLERANCE * scale)
    lost = complete[~same[complete].reshape(len(complete), -1).all(axis=1)]
    if len(lost):
        result[lost] = np.nan
        warn(_loss(lost.tolist()))
    return result


def _loss(rows: list[int]) -> str:
    named = ", ".join(map(str, rows[:_MOST_ROWS_NAMED]))
    more = len(rows) - _MOST_ROWS_NAMED
    which = f"the row at position {named}" if len(rows) == 1 else f"the rows at positions {named}"
    return (
        f"the result is NaN for {which}{f' and {more:,} more' if more > 0 else ''}: under the vine, "
        "that combination of values is too unlikely to compute with. Check it for a mistake."
    )
