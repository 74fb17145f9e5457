"""The joint law of a vine's variables, and how much of it is in closed form when some are missing.

A missing variable is *hidden* if its law, given the values of its row, has no closed form.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxcop.copulas.place import Place
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.pairs.margin import Margin
from jaxcop.vines.edges import LEAST_SHARE, EdgeCopula, edge_terms, is_independence, is_known
from jaxcop.vines.recursion import Conditionals
from jaxcop.vines.structure import Edge, Link, Variables

# The bytes that the places of one chunk of rows may take in all the trees.
_CHUNK_BYTES = 100e6
# A chunk is a multiple of the cells that one call of a kernel takes, or a fraction of them.
LARGEST_CHUNK = 33_792
_CHUNK_ROWS = [LARGEST_CHUNK >> halvings for halvings in range(6)]


class Plan(NamedTuple):
    """How to fill the gaps of a row."""

    hidden: Variables
    links: list[Link]  # of the other missing variables, which can then be drawn in this order


@dataclass(frozen=True)
class JointLaw:
    """Call its methods in float64."""

    margins: Sequence[Margin]
    copulas: Mapping[Edge, EdgeCopula]
    order: Sequence[int]  # that of `linking_order`

    @cached_property
    def support(self) -> dict[Edge, Variables]:
        """For each edge that is not independent, tree by tree, the variables on which its term depends."""
        edges = {edge.variables: edge for edge in self.copulas}

        @cache
        def of_place(variable: int, given: Variables) -> Variables:
            if not given:
                return frozenset([variable])
            edge = edges[given | {variable}]
            if is_independence(self.copulas[edge]):
                return of_place(variable, edge.given)
            return of_edge(edge)

        def of_edge(edge: Edge) -> Variables:
            return of_place(edge.first, edge.given) | of_place(edge.second, edge.given)

        dependent = [edge for edge, own in self.copulas.items() if not is_independence(own)]
        return {edge: of_edge(edge) for edge in sorted(dependent, key=lambda own: len(own.given))}

    @cached_property
    def chunk_rows(self) -> int:
        """How many rows to carry through the trees at a time."""
        # Each edge makes two places of three floats.
        most = _CHUNK_BYTES / (48 * (len(self.support) + len(self.margins)))
        return next((rows for rows in _CHUNK_ROWS if rows <= most), _CHUNK_ROWS[-1])

    def places(self, values: Floats) -> list[Place]:
        """Those of `values`, (variables, rows), in the margins. They are NaN at a gap."""
        return [margin.place(own) for margin, own in zip(self.margins, values, strict=True)]

    def conditionals(self, places: Sequence[Place], floor: float = LEAST_SHARE) -> Conditionals:
        return Conditionals(dict(enumerate(places)), self.copulas, floor)

    def holds(self, edge: Edge, known: Bool[np.ndarray, "variables rows"]) -> Flags:
        """Whether each row has the variables that the edge needs."""
        return np.logical_and.reduce(known[sorted(self.support[edge])])

    def log_density(self, conditionals: Conditionals) -> Floats:
        """Relative to independence. It is that of the variables that a row has, if none is hidden."""
        known = self.known_in(conditionals)
        total = np.zeros(known.shape[1])
        for edge in self.support:
            if (held := self.holds(edge, known)).any():
                total += np.where(held, edge_terms(self.copulas[edge], conditionals.rows(edge)), 0)
        return total

    def known_in(self, conditionals: Conditionals) -> Bool[np.ndarray, "variables rows"]:
        variables = range(len(self.margins))
        return np.array([is_known(conditionals.places(i, frozenset())) for i in variables])

    def plans(self, missing: Bool[np.ndarray, "variables rows"]) -> tuple[list[Plan], Integers]:
        """The plan of each pattern of gaps, and the number of each row's pattern."""
        packed = np.ascontiguousarray(np.packbits(missing, axis=0).T)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        if (missing == missing[:, :1]).all():
            keys = keys[:1]
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        plans = [self._plan(missing[:, row]) for row in first]
        return plans, np.broadcast_to(pattern, missing.shape[1:])

    def _plan(self, missing: Flags) -> Plan:
        """Take the vine apart from its end, for as long as a missing variable can be integrated out.

        One can if the terms that depend on it are its conditional density, whose integral is 1.
        """
        left = [variable for variable in reversed(self.order) if missing[variable]]
        removed: set[Edge] = set()
        links = []

        def link_of(variable: int) -> Link:
            return Link(variable, [own for own in self._resting_on[variable] if own not in removed])

        while link := next(filter(_is_conditional_law, map(link_of, left)), None):
            links.append(link)
            left.remove(link.variable)
            removed.update(link.edges)
        return Plan(frozenset(left), links[::-1])

    @cached_property
    def _resting_on(self) -> list[list[Edge]]:
        """For each variable, the edges whose terms depend on it."""
        edges: list[list[Edge]] = [[] for _ in self.margins]
        for edge, variables in self.support.items():
            for variable in variables:
                edges[variable].append(edge)
        return edges


def _is_conditional_law(link: Link) -> bool:
    """Whether the variable is an end of each edge, and each edge is given the partners of those before."""
    variable, edges = link
    return all(variable in (edge.first, edge.second) for edge in edges) and all(
        lower.variables - {variable} <= upper.given for lower, upper in pairwise(edges)
    )
