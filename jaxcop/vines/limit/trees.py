"""The canonical vines of a population, one for each order of its predictors.

In tree k every variable that is left, the response among them, joins the k-th predictor of the order,
given those before it. Orders that begin alike share their first trees.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, logs_of
from jaxcop.copulas.registry import GAUSSIAN
from jaxcop.kl.multivariate.population import Population, totals
from jaxcop.numerics.types import Flags, Floats
from jaxcop.vines.edges import Direction, edge_terms
from jaxcop.vines.limit.contest import Contest, EdgeFits, rows_of
from jaxcop.vines.limit.nodes import EdgeNodes, all_levels, inner_levels
from jaxcop.vines.structure import Edge, partial_correlation

# The numbers of some predictors. The response is numbered after the last.
Order: TypeAlias = tuple[int, ...]


class OrderedEdge(NamedTuple):
    """`first` is the copula's U. The law of each end depends on the order of the `given` ones too."""

    first: int
    second: int
    given: Order


class Structure(NamedTuple):
    """The edges that each order of a model's predictors has."""

    levels: Sequence[int]  # of each predictor and of the response; 0 if it is continuous

    @property
    def response(self) -> int:
        return len(self.levels) - 1

    def edge(self, variable: int, roots: Order) -> OrderedEdge:
        """That which joins a variable to the last of the `roots`. An ordinal comes first, or else the response."""

        def rank(own: int) -> tuple[bool, bool, int]:
            return not self.levels[own], own != self.response, own

        first, second = sorted((variable, roots[-1]), key=rank)
        return OrderedEdge(first, second, roots[:-1])

    def of_response(self, order: Order) -> list[OrderedEdge]:
        return [self.edge(self.response, order[:depth]) for depth in range(1, len(order) + 1)]

    def tree(self, order: Order, depth: int) -> list[OrderedEdge]:
        """The edges that have `depth` given variables. The response's is the first."""
        roots = order[: depth + 1]
        return [self.edge(variable, roots) for variable in (self.response, *order[depth + 1 :])]

    def edges(self, order: Order) -> list[OrderedEdge]:
        return [edge for depth in range(len(order)) for edge in self.tree(order, depth)]


class Trees:
    """A population in the trees of its vines, and the `fits` of their edges."""

    def __init__(
        self,
        population: Population,
        structure: Structure,
        contest: Contest,
        fits: Mapping[OrderedEdge, EdgeFits],
    ) -> None:
        self.population = population
        self.fits = dict(fits)
        self._structure = structure
        self._contest = contest
        self._places: dict[tuple[int, Order], Place] = {
            (variable, ()): place for variable, place in enumerate(population.places)
        }
        self._correlation = None
        # The edges of continuous predictors that have a Gaussian copula are known, and exact.
        if population.predictors.correlation is not None and GAUSSIAN in contest.families:
            self._correlation = population.predictors.correlation
            for (*given, variable), place in population.predictors.nested.items():
                self._places[variable, tuple(given)] = place

    def tables(self, wanted: Mapping[Order, Flags], depth: int) -> dict[OrderedEdge, EdgeNodes]:
        """Those of a tree of each order, in the models that want it. An edge that is known gets its fits."""
        in_use: dict[OrderedEdge, Flags] = {}
        for order, models in wanted.items():
            for edge in self._structure.tree(order, depth):
                in_use[edge] = in_use.get(edge, False) | models
        tables = {}
        for edge, models in in_use.items():
            if (rho := self._known_correlation(edge)) is not None:
                self.fits[edge] = self._contest.gaussians(rho)
                continue
            u, v = self._ends(edge)
            varying = np.flatnonzero(np.greater(np.broadcast_shapes(u.shape, v.shape), 1))
            weight = totals(self.population.weight, keep=varying.tolist())
            weight[~models] = np.nan
            axis = None if self._structure.levels[edge.second] else self._axis(edge.first, v)
            tables[edge] = EdgeNodes(u, v, weight, axis)
        return tables

    def _known_correlation(self, edge: OrderedEdge) -> Floats | None:
        plain = Edge(edge.first, edge.second, frozenset(edge.given))
        continuous = {i for i, levels in enumerate(self._structure.levels[:-1]) if not levels}
        if self._correlation is None or not plain.variables <= continuous:
            return None
        return partial_correlation(self._correlation, plain)

    def _axis(self, variable: int, other: Place) -> int | None:
        """That along which an ordinal takes its levels, unless the `other` place varies along it too."""
        axis = int(np.argmax(self._places[variable, ()].shape[1:])) + 1
        return axis if self._structure.levels[variable] and other.shape[axis] == 1 else None

    def _ends(self, edge: OrderedEdge) -> tuple[Place, Place]:
        return self._place(edge.first, edge.given), self._place(edge.second, edge.given)

    def _place(self, variable: int, given: Order) -> Place:
        """It is NaN in a model that has no fit of an edge on the way."""
        if (variable, given) not in self._places:
            edge = self._structure.edge(variable, given)
            target, root = self._place(variable, edge.given), self._place(given[-1], edge.given)
            axis = self._axis(variable, root)
            target = inner_levels(target, axis)
            shape = np.broadcast_shapes(target.shape, root.shape)
            place = jax.tree.map(lambda _: np.full(shape, np.nan), target)
            for models, copula in self._copulas(edge):
                direction = Direction(copula, transposed=variable == edge.second)
                found = direction.condition(target[models], root[models])
                for log, new in zip(logs_of(place), logs_of(found), strict=True):
                    log[models] = new
            self._places[variable, given] = all_levels(
                place, axis, self._structure.levels[variable]
            )
        return self._places[variable, given]

    def _copulas(self, edge: OrderedEdge) -> list[tuple[np.ndarray, Copula]]:
        """As from `Contest.copulas`, with batches that broadcast with the nodes."""
        spread = (slice(None), *[None] * (self.population.weight.ndim - 1))
        return [(models, own[spread]) for models, own in self._contest.copulas(self.fits[edge])]

    @cached_property
    def information(self) -> Floats:
        """The mutual information of the response and the predictors."""
        weight = self.population.weight
        return totals(np.where(weight > 0, weight * self.population.information, weight)).ravel()

    def divergence(self, order: Order) -> Floats:
        """That less the response's gains. It is inf where the order has no fit."""
        kl = self.information.copy()
        for edge in self._structure.of_response(order):
            fits = self.fits[edge]
            kl -= fits.gain[np.arange(len(kl)), self._contest.winners(fits)]
        return np.where(np.isnan(kl), np.inf, kl)

    def losses(self, order: Order) -> Floats:
        """The part of the divergence that falls on each node of the predictors."""
        log_ratio = self.population.information.copy()
        for edge in self._structure.of_response(order):
            for models, copula in self._copulas(edge):
                log_ratio[models] -= edge_terms(copula, rows_of(self._ends(edge), models))
        weight = self.population.weight
        return (weight * np.where(weight > 0, log_ratio, 0)).sum(axis=-1, keepdims=True)
