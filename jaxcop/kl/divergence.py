"""KL divergence as a JAX function of a model and a copula."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.families.base import Family
from jaxcop.families.copula import Copula
from jaxcop.families.rotation import rotate
from jaxcop.kl.model import Model
from jaxcop.kl.rules import MOST_NODES, base_rule
from jaxcop.numerics.logspace import log1p
from jaxcop.numerics.unit import Interval, Unit
from jaxcop.runtime.arrays import call_in_precision, is_traced, require_count

TRACED_NODES = 256


def dense_table(model: Model, rule: str, nodes: int) -> tuple[Interval, Unit, Array, Array]:
    """One model's intervals (k, 1), v and weights (k, nodes), and E log P(X | Y)."""
    dtype = jax.tree.leaves(model)[0].dtype
    v, weight, log_conditional = model.nodes(
        rule, *(jnp.asarray(part, dtype) for part in base_rule(rule, nodes))
    )
    weight = weight / weight.sum()
    mass = weight.sum(1, keepdims=True)
    below, above = jnp.cumsum(mass, 0)[:-1], jnp.cumsum(mass[::-1], 0)[::-1][1:]
    cuts = Unit.from_logs(-log1p(above / below), -log1p(below / above))
    category, last = np.arange(len(mass)), len(mass) - 1
    lower, upper = (
        Unit(*(field[i] for field in cuts))
        for i in (np.maximum(category - 1, 0), np.minimum(category, last - 1))
    )
    interval = Interval(
        lower, upper, jnp.asarray(category == 0)[:, None], jnp.asarray(category == last)[:, None]
    )
    return interval, v, weight, jnp.sum(weight * log_conditional)


def table_divergence(family: Family, rotation: Any, params: Array, table: Any) -> Array:
    interval, v, weight, constant = table
    return constant - jnp.sum(
        weight * rotate(family, tuple(params), rotation).log_cell(interval, v)
    )


@jax.jit(static_argnums=(0, 1, 2))
def _divergence(
    family: Family, rule: str, nodes: int, model: Model, params: Array, rotation: Any
) -> Array:
    shape = np.broadcast_shapes(model.batch_shape, params.shape[:-1])
    flat, count = model.flattened(), int(np.prod(shape))
    index = np.broadcast_to(np.arange(*flat.batch_shape).reshape(model.batch_shape), shape).ravel()
    params = jnp.broadcast_to(params, (*shape, params.shape[-1])).reshape(count, params.shape[-1])

    def one(pair: Any) -> Array:
        return table_divergence(family, rotation, pair[1], dense_table(pair[0], rule, nodes))

    return jax.lax.map(one, (flat[index], params), batch_size=min(count, 256)).reshape(shape)


def kl_divergence(
    model: Model, copula: Copula, *, rule: str = "sinh", nodes: int | None = None
) -> Array:
    """KL from `model` to `copula` joined to the model's own margins. Their batches broadcast.

    By default the nodes grow until two rules agree to 1e-8. Under jit, vmap or grad their
    number must be fixed, and is 256 unless `nodes` says otherwise.
    """
    if not isinstance(model, Model) or not isinstance(copula, Copula):
        raise ValueError("kl_divergence takes a model, then a Copula")

    def at(nodes: int) -> Array:
        require_count("nodes", nodes, 2)
        return call_in_precision(
            lambda pair: _divergence(copula.definition, rule, nodes, *pair, copula.rotation),
            (model, copula.params),
        )

    value = at(TRACED_NODES if nodes is None else nodes)
    if nodes is not None or is_traced(value):
        return value
    for finer in (1024, MOST_NODES[rule] // 2, MOST_NODES[rule]):
        if finer > (nodes or 0):
            nodes, coarse, value = finer, value, at(finer)
            if (error := np.max(np.abs(np.asarray(value) - np.asarray(coarse)))) < 1e-8:
                return value
    if not error < 1e-7:
        warnings.warn(f"the KL divergence is only accurate to about {error:.0e}", stacklevel=2)
    return value
