"""The trees of a regular vine: which pairs they join, and given what."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcop.numerics.types import Floats
from jaxcop.pairs.matrices import strongest_tree

# Correlations that were estimated pair by pair may need their eigenvalues raised to this.
_LEAST_EIGENVALUE = 1e-4

Variables: TypeAlias = frozenset[int]


class Edge(NamedTuple):
    """Two variables, whose dependence given some others has a copula. `first` is its U."""

    first: int
    second: int
    given: Variables

    @property
    def variables(self) -> Variables:
        return self.given | {self.first, self.second}

    def partner(self, variable: int) -> int:
        return self.second if variable == self.first else self.first


def trees_of(correlations: Floats) -> Iterator[list[Edge]]:
    """Yield each maximum spanning tree on the absolute partial correlations, as it is asked for."""
    # A node of a tree is an edge of the tree before, and is known by its variables.
    nodes = [frozenset([i]) for i in range(len(correlations))]
    allowed = list(itertools.combinations(range(len(nodes)), 2))
    while len(nodes) > 1:
        edges = {(i, j): _joining(nodes[i], nodes[j]) for i, j in allowed}
        strengths = {
            ends: abs(float(partial_correlation(correlations, edge)))
            for ends, edge in edges.items()
        }
        chosen = strongest_tree(len(nodes), strengths)
        yield [edges[ends] for ends in chosen]
        nodes = [nodes[i] | nodes[j] for i, j in chosen]
        allowed = _sharing_a_node(chosen)


def _joining(node: Variables, other: Variables) -> Edge:
    first, second = sorted(node ^ other)
    return Edge(first, second, node & other)


def _sharing_a_node(edges: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The pairs of edges that the next tree may join."""
    meeting = defaultdict(list)
    for number, ends in enumerate(edges):
        for node in ends:
            meeting[node].append(number)
    return [pair for own in meeting.values() for pair in itertools.combinations(own, 2)]


def definite(correlations: Floats) -> Floats:
    """The matrix itself if it is positive definite, or else one near it that is."""
    values, vectors = np.linalg.eigh(correlations)
    if values[0] >= _LEAST_EIGENVALUE:
        return correlations
    covariance = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    scale = np.sqrt(np.diag(covariance))
    return covariance / np.outer(scale, scale)


def partial_correlation(correlations: Floats, edge: Edge) -> Floats:
    """Of one matrix, or of each of several."""
    order = [edge.first, edge.second, *edge.given]
    precision = np.linalg.inv(correlations[..., order, :][..., order])
    return -precision[..., 0, 1] / np.sqrt(precision[..., 0, 0] * precision[..., 1, 1])


class Link(NamedTuple):
    """A variable, and its edges to the variables before it in `linking_order`, by tree."""

    variable: int
    edges: list[Edge]


def linking_order(edges: Sequence[Edge], count: int, last: int | None = None) -> list[Link]:
    """Order the variables so that the law of each, given those before it, follows from its own edges.

    The edges may be those of the first few trees. They are taken apart from the end: a variable
    that is never given, and has one edge in each tree, can be removed to leave a smaller vine.
    """
    left = sorted(edges, key=lambda edge: len(edge.given))
    variables = sorted(range(count), key=lambda variable: variable != last)
    links = []
    while variables:
        given = frozenset[int]().union(*(edge.given for edge in left))
        degrees = Counter(end for edge in left for end in (edge.first, edge.second))
        depth = len({len(edge.given) for edge in left})
        removable = [i for i in variables if i not in given and degrees[i] == depth]
        if not removable:
            raise ValueError("the edges do not form a regular vine")
        variable = removable[0]
        links.append(Link(variable, [edge for edge in left if variable in edge.variables]))
        left = [edge for edge in left if variable not in edge.variables]
        variables.remove(variable)
    return links[::-1]


def require_regular(edges: Sequence[Edge], count: int, response: int | None) -> None:
    """Refuse edges that are not the first trees of a regular vine, in order, with `response` a leaf."""
    order = linking_order(edges, count, response)
    depths = [len(edge.given) for edge in edges]
    regular = depths == sorted(depths) and sum(len(link.edges) for link in order) == len(edges)
    # Each end of an edge needs its law given the others, which an edge of the tree before supplies.
    ends = [(end, edge) for edge in edges for end in (edge.first, edge.second)]
    supplied = {(end, edge.variables - {end}) for end, edge in ends}
    regular &= all((end, edge.given) in supplied for end, edge in ends if edge.given)
    for position, link in enumerate(order):
        partners = [edge.partner(link.variable) for edge in link.edges]
        regular &= len(partners) == min(position, depths[-1] + 1)
        regular &= all(edge.given == set(partners[:i]) for i, edge in enumerate(link.edges))
    if not regular:
        raise ValueError("the edges do not form a regular vine")
    if response not in (None, order[-1].variable):
        raise ValueError("the response is not a leaf of every tree")
