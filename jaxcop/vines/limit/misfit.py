"""Where over the predictors a model's divergence from its vine arises."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcop.copulas.registry import get_family, parse_families
from jaxcop.engine import Candidates
from jaxcop.kl.multivariate.model import ResponseModel
from jaxcop.numerics.cubature import TOP_LEVEL
from jaxcop.vines.limit.contest import Contest
from jaxcop.vines.limit.trees import Structure, Trees

# The rule is the finest that has no more nodes than this.
_MOST_NODES = 150_000
_LAST_LEVEL = TOP_LEVEL - 2


def vine_misfit(model: ResponseModel, order: Sequence[str], edges: pd.DataFrame) -> pd.DataFrame:
    """`edges` are the rows of a single model's vine. Call it in float64."""
    numbers = tuple(map(model.names.index, order))
    structure = Structure((*model.levels, model.categories))
    contest = Contest.of(parse_families(list(edges["family"])))
    fits = {}
    for edge, (_, row) in zip(structure.edges(numbers), edges.iterrows(), strict=True):
        fits[edge] = own = contest.unfitted(1)
        winner = Candidates(np.zeros(1, int), np.array([row["rotation"]]))
        slots = contest.slots(get_family(row["family"]), winner)
        own.gain[:, 0], own.gain[slots[:2]], own.params[slots] = 0, row["gain"], row["params"]

    ((_, model),) = model.flattened().by_rule()
    level = 0
    while level < _LAST_LEVEL and model.population_size(level + 1) <= _MOST_NODES:
        level += 1
    population = model.population(level, model.nesting(numbers))
    losses = Trees(population, structure, contest, fits).losses(numbers)
    weight = population.weight.sum(axis=-1, keepdims=True)
    kept = weight > 0
    values = [np.broadcast_to(own, kept.shape)[kept] for own in population.predictors.values]
    # The quadrature of a continuous response can leave a loss just below 0.
    kl = np.maximum(losses[kept], 0)
    columns = {"weight": weight[kept], "divergence": kl / weight[kept], "kl": kl}
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays(values, names=model.names))
