"""The tables of cells of a batch of models."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcop.models.base import Model
from jaxcop.models.rules import base_rule
from jaxcop.numerics.cells import Cells
from jaxcop.numerics.runtime import block_jit, blockwise

# A rule is fed to the kernel in pieces of this many nodes, so that all sizes share one shape.
PIECE = 64


@partial(block_jit, static_argnums=0)
def node_kernel(rule: str, models: Model, x: Any, w: Any) -> Any:
    v, weight, log_conditional = jax.vmap(lambda m, a, b: m.nodes(rule, a, b), -1)(models, x, w)
    return *v, weight, weight * log_conditional


def tabulate(models: Model, rule: str, nodes: int) -> tuple[Cells, np.ndarray]:
    """The cells of models with one batch axis, and E log P(X | Y) for each.

    KL is that constant less the weighted sum of log cells.
    """
    (count,), pieces = models.batch_shape, nodes // PIECE
    x, w = (np.tile(part.reshape(pieces, PIECE).T, count) for part in base_rule(rule, nodes))
    repeated = jax.tree.map(lambda leaf: np.repeat(leaf, pieces, axis=0).T, models)
    fields = blockwise(
        lambda *block: np.moveaxis(np.array(node_kernel(rule, *block)), 1, -1), 32, repeated, x, w
    )
    categories = fields.shape[1]
    fields = (
        fields.reshape(5, categories, PIECE, count, pieces)
        .transpose(0, 3, 1, 4, 2)
        .reshape(5, count, -1)
    )
    sizes = np.full(count * categories, nodes), np.full(count, categories)
    cells = Cells.from_categories(fields[:3].reshape(3, -1), fields[3].ravel(), *sizes)
    return cells, fields[4].sum(1) / fields[3].sum(1)
