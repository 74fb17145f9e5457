"""Weighted nodes that stand for the laws of a flat batch of models, as rows stand for a sample's.

Every array has the axes (models, *nodes, the levels of each ordinal predictor, the response), with a
length of 1 where it does not vary. A sum over the axes that two variables lack leaves their own table.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcop.copulas.place import Place, categories_of
from jaxcop.numerics.types import Floats

# A node with less weight is dropped.
_NEGLIGIBLE = 1e-13
# The continuous predictors that have an axis of nodes each. One varies along its own and those before
# it, so the first edges of a vine in that order have small tables. Others share one axis.
Nesting: TypeAlias = tuple[int, ...]


class PredictorNodes(NamedTuple):
    """The nodes of the predictors alone."""

    values: Sequence[np.ndarray]
    places: Sequence[Place]
    weight: Floats
    scrambles: int  # as in a Cubature
    correlation: Floats | None = None  # if their copula is Gaussian
    # For each start of the nesting, the place of its last predictor in the law given the others.
    nested: Mapping[Nesting, Place] = {}


class Population(NamedTuple):
    """The nodes of the predictors and the response. A model that is not finite has NaN for a weight."""

    predictors: PredictorNodes
    response: Place
    weight: Floats
    information: Floats  # log p(y | x) - log p(y)

    @property
    def places(self) -> list[Place]:
        """The response is the last variable."""
        return [*self.predictors.places, self.response]


def totals(terms: Floats, *, keep: Sequence[int] = ()) -> Floats:
    """The sum for each model, and along the axes to `keep`. No axis is lost."""
    return terms.sum(axis=tuple(set(range(1, terms.ndim)) - set(keep)), keepdims=True)


def normalised(weight: Floats) -> Floats:
    kept = np.where(weight < _NEGLIGIBLE, 0, weight)
    return kept / totals(kept)


def with_ordinal_response(predictors: PredictorNodes, log_conditional: Floats) -> Population:
    """The response's shares are those of the nodes."""
    weight = normalised(predictors.weight * np.exp(log_conditional))
    shares = np.maximum(totals(weight, keep=[weight.ndim - 1]), _NEGLIGIBLE**2)
    return Population(predictors, categories_of(shares), weight, log_conditional - np.log(shares))
