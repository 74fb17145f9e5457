"""The tables of cells of a batch of models."""

from typing import Any

import jax
import numpy as np

from jaxcop.engine.cells import Cells
from jaxcop.kl.model import Model
from jaxcop.kl.rules import base_rule
from jaxcop.runtime.cache import block_kernel
from jaxcop.runtime.devices import blockwise

# A rule is fed to the kernel in pieces of this many nodes, so that all sizes share one shape.
_PIECE = 32


def node_kernel(rule: str, structure: Any, leaves: list[Any], x: Any, w: Any) -> Any:
    models = structure.unflatten(leaves)
    v, weight, log_conditional = jax.vmap(lambda m, a, b: m.nodes(rule, a, b), -1)(models, x, w)
    return *v, weight, weight * log_conditional


def tabulate(
    models: Model, rule: str, nodes: int, between: bool = False
) -> tuple[Cells, np.ndarray]:
    """The cells of models with one batch axis, and E log P(X | Y) for each.

    KL is that constant less the weighted sum of log cells.
    """
    (count,), pieces = models.batch_shape, nodes // _PIECE
    x, w = (
        np.tile(part.reshape(pieces, _PIECE).T, count) for part in base_rule(rule, nodes, between)
    )
    leaves, structure = jax.tree.flatten(models)
    kernel, repeated = (
        block_kernel(node_kernel, rule, structure, fuse=True),
        [np.repeat(leaf, pieces, axis=0).T for leaf in leaves],
    )

    def block(*arrays: Any) -> np.ndarray:
        return np.moveaxis(np.array(kernel(*arrays)), 1, -1)

    fields = blockwise(block, 72, repeated, x, w, threads=True)
    categories = fields.shape[1]
    fields = (
        fields.reshape(5, categories, _PIECE, count, pieces)
        .transpose(0, 3, 1, 4, 2)
        .reshape(5, count, -1)
    )
    sizes = np.full(count * categories, nodes), np.full(count, categories)
    cells = Cells.from_categories(fields[:3].reshape(3, -1), fields[3].ravel(), *sizes)
    return cells, fields[4].sum(1) / fields[3].sum(1)
