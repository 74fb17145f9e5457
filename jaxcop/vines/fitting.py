"""Fit a vine tree by tree: on maximum spanning trees, or around the predictors of a response."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxcop.copulas.place import Place, middle_of
from jaxcop.copulas.scores import scores_at
from jaxcop.engine import Accuracy
from jaxcop.numerics.types import Floats
from jaxcop.runtime.progress import Progress, tally, untold
from jaxcop.vines.allowance import Allowance
from jaxcop.vines.edges import FEWEST_ROWS, is_known
from jaxcop.vines.growth import Growth
from jaxcop.vines.predictors import Goal, Regression, regression_of
from jaxcop.vines.rules import INDEPENDENT, EdgeFit, Rules, penalty_of
from jaxcop.vines.sample import Sample
from jaxcop.vines.selection import fit_edges
from jaxcop.vines.structure import Edge, definite, trees_of

# The correlations only choose the trees, so they may be off by a twentieth of their standard error.
_FOR_TREES = Accuracy(step=1e-3)
# The rows of all the edges of a vine that is fitted in haste.
_FEW_ROWS = 30_000
# The number of trees, the criterion that decides it, or None for all.
Truncation: TypeAlias = int | Literal["aic", "bic"] | None


class Fitted(NamedTuple):
    """The edges of a vine and, if it has a response, how they predict it."""

    fits: dict[Edge, EdgeFit]  # tree by tree
    counts: dict[Edge, int]  # the rows of each edge
    regression: Regression | None


def is_short(sample: Sample, goal: Goal | None, rules: Rules) -> bool:
    """Whether a vine of these variables would spend far longer in the compiler than in its kernels."""
    costly = any(choice.family.costly for choice in rules.choices)
    # The search for predictors goes over the edges again.
    edges = math.comb(len(sample.places), 2) * (1 if goal is None else 2)
    return not costly and edges * len(sample.worth) <= _FEW_ROWS


def most_trees(count: int, truncation: Truncation) -> int:
    return min(truncation, count - 1) if isinstance(truncation, int) else count - 1


def fit_trees(
    sample: Sample, goal: Goal | None, rules: Rules, truncation: Truncation, progress: Progress
) -> Fitted:
    """Call it in float64."""
    count = len(sample.places)
    depth = most_trees(count, truncation)
    growth = Growth(sample)
    with tally(progress, sum(range(count - depth, count)), "edges") as done:

        def reached(trees: int) -> None:
            done.raise_to(sum(range(count - trees, count)))

        regression = None
        trees = _spanning_trees(growth)
        if goal is not None:
            regression = regression_of(sample, goal, rules, reached)
            trees = _stars(growth, goal.response, regression.order)
        fewest = max(len(regression.order), 1) if regression else 1

        for number, tree in enumerate(itertools.islice(trees, depth), start=1):
            settled = {} if regression is None else {tree[0]: INDEPENDENT} | regression.fits
            found = _fit_tree(growth, tree, settled, rules)
            reached(number)
            if isinstance(truncation, str) and number > fewest:
                penalty = penalty_of(truncation, sample.worth.sum())
                if not _pays(found.values(), penalty):
                    break
            growth.add(found)
    return Fitted(growth.fits, growth.counts, regression)


def allowance_of(fitted: Fitted, goal: Goal, sample: Sample, has_levels: bool) -> Allowance:
    n = float(sample.worth.sum())
    if has_levels:
        return Allowance.for_levels(n)
    per_row = _parameters_per_row(fitted, sample, goal.response)
    chosen = len(fitted.regression.order) if fitted.regression and goal.order is None else 0
    return Allowance.for_values(n, per_row, math.comb(len(sample.places) - 1, chosen))


def imputation_widening(fitted: Fitted, sample: Sample) -> float:
    """That of a response whose edges have as many parameters as those of the average variable."""
    each = [_parameters_per_row(fitted, sample, variable) for variable in range(len(sample.places))]
    return Allowance.for_values(float(sample.worth.sum()), float(np.mean(each)), 1).widening


def _parameters_per_row(fitted: Fitted, sample: Sample, variable: int) -> float:
    """Those of the edges that have the variable as an end, each over its own rows."""
    worth = sample.worth.sum() / sample.repeats.sum()
    own = [edge for edge in fitted.fits if variable in (edge.first, edge.second)]
    return sum(fitted.fits[edge].edf / (worth * max(fitted.counts[edge], 1)) for edge in own)


def _fit_tree(
    growth: Growth, tree: Sequence[Edge], settled: Mapping[Edge, EdgeFit], rules: Rules
) -> dict[Edge, EdgeFit]:
    """Fit those of its edges that are not `settled`."""
    both = zip(tree, growth.samples(tree), strict=True)
    samples = {edge: sample for edge, sample in both if edge not in settled}
    found = dict(zip(samples, fit_edges(list(samples.values()), rules), strict=True))
    return {edge: found[edge] if edge in found else settled[edge] for edge in tree}


def _pays(tree: Collection[EdgeFit], penalty: float) -> bool:
    """Whether a tree lowers the criterion, if even an independent edge is charged for a parameter.

    Without that charge, one edge that chance has made look dependent would keep the whole tree.
    """
    parameters = sum(max(fit.edf, 1) for fit in tree)
    return 2 * sum(fit.loglik for fit in tree) > penalty * parameters


def _spanning_trees(growth: Growth) -> Iterator[list[Edge]]:
    for tree in trees_of(latent_correlations(growth.sample)):
        yield [growth.edge(*edge) for edge in tree]


def _stars(growth: Growth, response: int, predictors: Sequence[int]) -> Iterator[list[Edge]]:
    """The trees of a canonical vine, each with the response's edge first.

    After the predictors, each root is the column that is most correlated with those that are left.
    """
    left = [i for i in range(len(growth.sample.places)) if i != response]
    given: frozenset[int] = frozenset()
    while left:
        if len(given) < len(predictors):
            root = predictors[len(given)]
        else:
            places = [growth.conditionals.places(other, given) for other in left]
            squares = score_correlations(places, growth.sample.worth) ** 2
            root = left[squares.sum(axis=0).round(9).argmax()]
        left.remove(root)
        yield [growth.edge(root, other, given) for other in (response, *left)]
        given |= {root}


def score_correlations(places: Sequence[Place], weight: Floats) -> Floats:
    """Those of the normal scores, each in the rows that have both. Where a pair has too few, it is 0."""
    scores = np.array([scores_at(middle_of(own)) for own in places])
    known = np.array(list(map(is_known, places)))
    scores[~known] = 0
    held = known * weight
    total = np.maximum(held @ known.T, np.finfo(float).tiny)
    means = scores @ held.T / total
    variances = scores**2 @ held.T / total - means**2
    covariances = scores * weight @ scores.T / total - means * means.T
    varying = (variances > 1e-9) & (variances.T > 1e-9)
    found = covariances / np.sqrt(np.where(varying, variances * variances.T, np.inf))
    np.fill_diagonal(found, 1)
    return found


def latent_correlations(sample: Sample) -> Floats:
    """As in `correlations`, on the margins of the columns. A pair that cannot be an edge gets 0."""
    found = sample.coded.estimates(untold(), _FOR_TREES)
    usable = (found.n >= FEWEST_ROWS) | np.eye(len(found.n), dtype=bool)
    return definite(np.nan_to_num(found.rho) * usable)
