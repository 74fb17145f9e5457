"""Fit the vines of some models on finer and finer rules, until the best order's divergence settles."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcop.kl.multivariate.model import ResponseModel
from jaxcop.kl.multivariate.population import Nesting
from jaxcop.numerics.cubature import MOST_TENSOR_DIMENSIONS, TOP_LEVEL
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.runtime.devices import settings, widened
from jaxcop.vines.limit.contest import Contest, EdgeFits, rows_of
from jaxcop.vines.limit.edges import fit_edges
from jaxcop.vines.limit.trees import Order, OrderedEdge, Structure, Trees

# Two rules agree if their divergences are this close: with one continuous variable, and with more.
_CLOSE_ON_A_LINE = 1e-7
CLOSE = 1e-5
# With over three, or on Sobol points, they also agree within this share of the divergence.
CLOSE_SHARE = 0.01
# An agreement may be chance, unless the change before it was under this many times the tolerance.
_LARGEST_FALL = 300
# Nor is the error taken as less than this share of the change in the mutual information.
_INFORMATION_SHARE = 0.2
# The error of an estimate from Sobol points is at least this many of its standard errors.
_STANDARD_ERRORS = 3
# An order goes on while it is behind by less than some times its error and the leader's. Only so many do.
_SAFE_ERRORS = 5
_MOST_ORDERS = 6
# The error of a first rule's divergence is taken to be a fixed one, and this share of the divergence.
_FIRST_ERROR = 4e-3
_FIRST_SHARE = 0.03
# The search needs this many nodes for each category, or it fits the nodes and not the model.
_FEWEST_NODES = 30
# A model gets no rule of more nodes than this, once it has had two.
_MOST_NODES = 400_000
# The nodes of all the edges and models that a thread holds at a time.
NODES_AT_ONCE = 4_000_000


class Vines(NamedTuple):
    """The vines of some models on the last rule that each has had."""

    fits: dict[Nesting, dict[OrderedEdge, EdgeFits]]
    kl: Float[np.ndarray, "models orders"]  # inf for an order that has been left behind
    error: Float[np.ndarray, "models orders"]
    information: Float[np.ndarray, "models orders"]  # the mutual information, on each one's rule

    @property
    def best(self) -> Integers:
        """Of orders that tie but for rounding, the first."""
        return np.argmax(self.kl <= self.kl.min(axis=1, keepdims=True) + 1e-9, axis=1)

    @property
    def leaders(self) -> Flags:
        """The orders that may be the best on a finer rule."""
        doubt = np.where(np.isfinite(self.kl), _SAFE_ERRORS * self.error, 0)
        reach = self.kl - doubt
        limit = (self.kl + doubt).min(axis=1, keepdims=True)
        rank = np.argsort(np.argsort(self.kl, axis=1, kind="stable"), axis=1)
        return np.isfinite(self.kl) & (reach <= limit) & (rank < _MOST_ORDERS)


class Refinement:
    """How models of the same form as `models` are projected."""

    def __init__(self, models: ResponseModel, orders: Sequence[Order], contest: Contest) -> None:
        self.structure = Structure((*models.levels, models.categories))
        self.orders = orders
        self._scattered = models.is_scattered
        self.contest = contest
        self.nestings = list(map(models.nesting, orders))
        self._edges: dict[Nesting, set[OrderedEdge]] = defaultdict(set)
        for nesting, order in zip(self.nestings, orders, strict=True):
            self._edges[nesting].update(self.structure.edges(order))
        fewest = _FEWEST_NODES * (models.categories or 4)
        enough = (level for level in range(TOP_LEVEL) if models.population_size(level) >= fewest)
        # Ordinals alone may have few nodes at every level.
        self._first_level = next(enough) if 0 in self.structure.levels else 0
        # Those of one model in all its edges, on the rule of the search.
        self.nodes = models.population_size(self._first_level) * sum(map(len, self._edges.values()))

    def settled(self, models: ResponseModel) -> Vines:
        """The vines of a flat batch. Call it in float64."""
        (count,) = models.batch_shape
        fits = {
            nesting: {edge: self.contest.unfitted(count) for edge in edges}
            for nesting, edges in self._edges.items()
        }
        vines = Vines(fits, *np.full((3, count, len(self.orders)), np.inf))
        wanted = np.ones(vines.kl.shape, bool)
        for stage in itertools.count():
            size = models.population_size(self._first_level + stage)
            unsettled = np.flatnonzero(wanted.any(axis=1))
            edges = len(self.structure.edges(self.orders[0])) * wanted.sum()
            parts = min(-(-size * edges // widened(NODES_AT_ONCE)), len(unsettled))
            for part in np.array_split(unsettled, parts if stage else 1):
                before = rows_of(vines, part)
                after = self._advanced(models[part], stage, before, wanted[part])
                wanted[part] = after.leaders & ~self._is_settled(before, after)[:, None]
                for field, new in zip(*map(jax.tree.leaves, (vines, after)), strict=True):
                    field[part] = new
            if not wanted.any() or self._is_last(models, stage):
                break
        return vines

    def _is_last(self, models: ResponseModel, stage: int) -> bool:
        level = self._first_level + stage
        return level == TOP_LEVEL or (stage > 0 and models.population_size(level + 1) > _MOST_NODES)

    def _advanced(self, models: ResponseModel, stage: int, before: Vines, wanted: Flags) -> Vines:
        """The wanted orders on the rule of a stage. The first, which has the search, is stage 0."""
        trees = self._fitted(models, stage, before, wanted)
        kl, information, spread = np.zeros((3, *wanted.shape))
        for number in np.flatnonzero(wanted.any(axis=0)).tolist():
            own, order = trees[self.nestings[number]], self.orders[number]
            kl[:, number], information[:, number] = own.divergence(order), own.information
            if stage and own.population.predictors.scrambles > 1:
                spread[:, number] = _standard_error(own, order)
        kl[~wanted] = np.inf
        fits = before.fits | {nesting: own.fits for nesting, own in trees.items()}
        if not stage:
            return Vines(fits, kl, _FIRST_ERROR + _FIRST_SHARE * np.abs(kl), information)

        least = _INFORMATION_SHARE * np.abs(information - before.information)
        if stage > 1 and self._is_last(models, stage):
            # What has come this far converges slowly, and one change alone may be small by chance.
            least = np.maximum(least, before.error / 2)
        least = np.where(spread > 0, _STANDARD_ERRORS * spread, least)
        change = np.abs(kl - np.where(wanted, before.kl, 0))
        return Vines(fits, kl, np.fmax(change, least), information)

    def _fitted(
        self, models: ResponseModel, stage: int, before: Vines, wanted: Flags
    ) -> dict[Nesting, Trees]:
        """A tree of all the orders is fitted in one go, since a call of `solve` has a cost of its own."""
        orders: dict[Nesting, dict[Order, Flags]] = defaultdict(dict)
        for nesting, order, chosen in zip(self.nestings, self.orders, wanted.T, strict=True):
            if chosen.any():
                orders[nesting][order] = chosen
        trees = {}
        for nesting in orders:
            population = models.population(self._first_level + stage, nesting)
            trees[nesting] = Trees(population, self.structure, self.contest, before.fits[nesting])
        for depth in range(self.structure.response):
            tables = {
                (own, edge): table
                for nesting, own in trees.items()
                for edge, table in own.tables(orders[nesting], depth).items()
            }
            known = [own.fits[edge] for own, edge in tables]
            found = fit_edges(list(tables.values()), known, self.contest, stage)
            for (own, edge), fits in zip(tables, found, strict=True):
                own.fits[edge] = fits
        return trees

    def _is_settled(self, before: Vines, after: Vines) -> Flags:
        dimensions = self.structure.levels.count(0)
        on_a_line = dimensions <= 1 and settings().precision == "float64"
        tolerance = np.full(after.kl.shape, _CLOSE_ON_A_LINE if on_a_line else CLOSE)
        if dimensions > MOST_TENSOR_DIMENSIONS or (self._scattered and not on_a_line):
            tolerance = np.maximum(tolerance, CLOSE_SHARE * after.kl)
        agreed = (after.error <= tolerance) & (before.error <= _LARGEST_FALL * tolerance)
        return (agreed | ~after.leaders).all(axis=1)


def _standard_error(trees: Trees, order: Order) -> Floats:
    """That of the divergence, from its spread over the scrambles."""
    predictors = trees.population.predictors
    loss, weight = (
        own.reshape(len(own), predictors.scrambles, -1).sum(axis=2)
        for own in (trees.losses(order), predictors.weight)
    )
    return np.std(loss / weight, axis=1, ddof=1) / np.sqrt(predictors.scrambles)
