"""Fit a vine tree by tree."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

from jaxcop.fitting.cells import Intervals
from jaxcop.runtime.progress import Progress, tally
from jaxcop.vines.candidates import Rules
from jaxcop.vines.correlations import latent_correlations
from jaxcop.vines.places import widest_first
from jaxcop.vines.recursion import Conditionals
from jaxcop.vines.selection import EdgeFit, fit_edges
from jaxcop.vines.structure import Edge, trees_of

# The number of trees, the criterion that decides it, or None for all.
Truncation: TypeAlias = int | Literal["aic", "bic"] | None


def penalty_of(criterion: str, n: int) -> float:
    """What "aic" or "bic" charges for a parameter."""
    return 2.0 if criterion == "aic" else math.log(n)


def fit_trees(
    places: Sequence[Intervals],
    response: int | None,
    rules: Rules,
    truncation: Truncation,
    progress: Progress,
) -> dict[Edge, EdgeFit]:
    """The fit of each edge, tree by tree. Call it in float64."""
    count = len(places)
    depth = min(truncation, count - 1) if isinstance(truncation, int) else count - 1
    conditionals = Conditionals(dict(enumerate(places)), {})
    fits: dict[Edge, EdgeFit] = {}
    correlations = latent_correlations(places)
    order = widest_first(places)

    def oriented(edge: Edge) -> Edge:
        """As in the fit of a pair, an ordinal variable comes first."""
        first, second = sorted((edge.first, edge.second), key=order.index)
        return Edge(first, second, edge.given)

    with tally(progress, sum(range(count - depth, count)), "edges") as done:
        for edges in itertools.islice(trees_of(correlations, response), depth):
            tree = list(map(oriented, edges))
            found = dict(zip(tree, fit_edges(conditionals.next_pairs(tree), rules), strict=True))
            done.add(len(tree))
            if fits and isinstance(truncation, str):
                penalty = penalty_of(truncation, len(places[0].width))
                if not _pays(list(found.values()), penalty):
                    break
            fits |= found
            conditionals.add_copulas({edge: fit.copula for edge, fit in found.items()})
    return fits


def _pays(tree: list[EdgeFit], penalty: float) -> bool:
    """Whether a tree lowers the criterion, if even an independent edge is charged for a parameter.

    Without that charge, one edge that chance has made look dependent would keep the whole tree.
    """
    parameters = sum(max(fit.copula.params.size, 1) for fit in tree)
    return 2 * sum(fit.loglik for fit in tree) > penalty * parameters
