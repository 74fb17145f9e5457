"""A model of two variables as weighted cells, on which any kind of copula can be judged."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.cells import Cells
from jaxcop.copulas.interface import BaseCopula
from jaxcop.copulas.place import Place, categories_of, point_at
from jaxcop.kl.table import TableModel
from jaxcop.laws.model import LEAST_LOG_CONDITIONAL, SHARED, Model, Nodes, PairModel
from jaxcop.laws.rules import BaseRule, base_rule
from jaxcop.runtime.arrays import FloatArray, array_module, is_traced
from jaxcop.runtime.kernels import traceable

# A model is fitted as a sample of this many rows, in which no row is worth a search of its own.
ROWS = 1e6
_NEGLIGIBLE = 1e-18
# A category that has no mass still gets an interval.
_LEAST_SHARE = 1e-30


@traceable(static=2)
def nodes_of(rule: str, count: int, model: Model) -> Nodes:
    """A rule for the joint law of a single model, with `count` nodes for each category that needs its own."""
    dtype = jax.tree.leaves(model)[0].dtype
    base = BaseRule(*(jnp.asarray(own, dtype) for own in base_rule(rule, count)))
    sources = jnp.arange(model.categories) if model.has_own_nodes else jnp.array([SHARED])
    by_source = jax.vmap(lambda source: model.nodes(rule, base, source), out_axes=-2)(sources)
    return jax.tree.map(lambda field: field.reshape(*field.shape[:-2], -1), by_source)


class ModelCells(NamedTuple):
    """Each category of a single model, by each node or level of its Y."""

    u: Place
    v: Place
    weight: Float[FloatArray, "categories nodes"]  # they sum to 1
    log_conditional: Float[FloatArray, "categories nodes"]

    @staticmethod
    def of(model: PairModel, rule: str = "sinh", count: int = 1024) -> "ModelCells":
        """A table needs no rule. Unless the model is traced, the arrays are NumPy's."""
        if isinstance(model, Model):
            nodes = nodes_of(rule, count, model)
            return ModelCells.on(nodes if is_traced(nodes) else jax.device_get(nodes))
        assert isinstance(model, TableModel)
        weight = model.probabilities / model.probabilities.sum()
        xp = array_module(weight)
        rows, columns = (xp.maximum(weight.sum(axis=axis), _LEAST_SHARE) for axis in (1, 0))
        log_conditional = xp.log(xp.maximum(weight / columns, _LEAST_SHARE))
        return ModelCells(categories_of(rows), categories_of(columns), weight, log_conditional)

    @staticmethod
    def on(nodes: Nodes) -> "ModelCells":
        weight = nodes.weight / nodes.weight.sum()
        u = categories_of(array_module(weight).maximum(weight.sum(axis=1), _LEAST_SHARE))
        return ModelCells(u, point_at(nodes.v), weight, nodes.log_conditional)

    @property
    def entropy(self) -> FloatArray:
        """The mean of log P(X | Y)."""
        return (self.weight * self.log_conditional).sum()

    def log_fitted(self, copula: BaseCopula) -> FloatArray:
        """log P(X | Y) under a single copula."""
        logs = copula.log_prob(self.u[:, None], self.v[None])
        return array_module(logs).where(logs < LEAST_LOG_CONDITIONAL, LEAST_LOG_CONDITIONAL, logs)

    def divergence(self, copula: BaseCopula) -> Array:
        logs = self.log_fitted(copula)
        return self.entropy - array_module(logs).where(self.weight > 0, self.weight * logs, 0).sum()


def as_samples(models: Sequence[ModelCells]) -> Cells:
    """Each as a sample of ROWS rows."""
    kept = [np.nonzero(own.weight > _NEGLIGIBLE) for own in models]
    both = list(zip(models, kept, strict=True))
    weight = np.concatenate([own.weight[cell] for own, cell in both])
    return Cells.of_places([(own.u[x], own.v[y]) for own, (x, y) in both], ROWS * weight)
