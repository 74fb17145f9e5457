"""Fit a vine tree by tree, on the trees that its latent correlations choose."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import Literal, TypeAlias

import numpy as np

from jaxcop.copulas.place import Place, middle_of
from jaxcop.copulas.scores import scores_at
from jaxcop.engine import FEW_PROBLEMS
from jaxcop.numerics.types import Floats
from jaxcop.pairs.correlations import gaussian_correlations
from jaxcop.runtime.progress import Progress, tally
from jaxcop.runtime.threads import map_chunks
from jaxcop.vines.edges import batches_of, cells_of, widest_first
from jaxcop.vines.recursion import Conditionals
from jaxcop.vines.selection import EdgeFit, Rules, fit_edges
from jaxcop.vines.structure import Edge, definite, trees_of

# The rows of all the pairs in a chunk.
_MOST_ROWS = 200_000
# The rows of all the edges of a vine that is fitted in haste.
_FEW_ROWS = 30_000
# The number of trees, the criterion that decides it, or None for all.
Truncation: TypeAlias = int | Literal["aic", "bic"] | None


def is_short(places: Sequence[Place], rules: Rules) -> bool:
    """Whether a vine of these variables would spend far longer in the compiler than in its kernels."""
    costly = any(choice.family.costly for choice in rules.choices)
    return not costly and math.comb(len(places), 2) * places[0].shape[0] <= _FEW_ROWS


def latent_correlations(places: Sequence[Place]) -> Floats:
    """As in `screen`: the Gaussian copula's, or that of the normal scores if both variables are points."""
    matrix = np.array(np.corrcoef([scores_at(middle_of(own)) for own in places]))

    ends = [
        (i, j)
        for i, j in itertools.combinations(widest_first(places), 2)
        if not places[i].is_point.all()
    ]
    pairs = [(places[i], places[j]) for i, j in ends]

    def gaussian_fits(batch: list[int]) -> Floats:
        return gaussian_correlations(cells_of([pairs[number] for number in batch]))

    batches = batches_of(pairs, _MOST_ROWS, FEW_PROBLEMS)
    for batch, found in zip(batches, map_chunks(gaussian_fits, batches), strict=True):
        first, second = np.array(ends)[batch].T
        matrix[first, second] = matrix[second, first] = found
    return definite(matrix)


def penalty_of(criterion: str, n: int) -> float:
    """What "aic" or "bic" charges for a parameter."""
    return 2.0 if criterion == "aic" else math.log(n)


def fit_trees(
    places: Sequence[Place],
    correlations: Floats,
    response: int | None,
    rules: Rules,
    truncation: Truncation,
    progress: Progress,
) -> dict[Edge, EdgeFit]:
    """The fit of each edge, tree by tree. Call it in float64."""
    count = len(places)
    depth = min(truncation, count - 1) if isinstance(truncation, int) else count - 1
    conditionals = Conditionals(dict(enumerate(places)), {})
    order = widest_first(places)

    def oriented(edge: Edge) -> Edge:
        """As in the fit of a pair, an ordinal variable comes first. That also spares `fit_edges` a kind of cell."""
        first, second = sorted((edge.first, edge.second), key=order.index)
        return Edge(first, second, edge.given)

    trees: list[dict[Edge, EdgeFit]] = []
    gains = []
    with tally(progress, sum(range(count - depth, count)), "edges") as done:
        for edges in itertools.islice(trees_of(correlations, response), depth):
            tree = list(map(oriented, edges))
            found = dict(zip(tree, fit_edges(conditionals.move_up_to(tree), rules), strict=True))
            conditionals.add_copulas({edge: fit.copula for edge, fit in found.items()})
            trees.append(found)
            done.add(len(tree))
            if isinstance(truncation, str):
                gains.append(_gain(found.values(), penalty_of(truncation, places[0].shape[0])))
                # A response may meet a strong predictor only after some idle trees, so it gets them all.
                if response is None and gains[-1] <= 0:
                    break
    if gains:
        del trees[np.cumsum(gains).argmax() + 1 :]
    return {edge: fit for tree in trees for edge, fit in tree.items()}


def _gain(tree: Collection[EdgeFit], penalty: float) -> float:
    """How far a tree lowers the criterion, if even an independent edge is charged for a parameter.

    Without that charge, one edge that chance has made look dependent would keep the whole tree.
    """
    parameters = sum(max(fit.params.size, 1) for fit in tree)
    return 2 * sum(fit.loglik for fit in tree) - penalty * parameters
