"""KL divergence as a JAX function of a model and a copula."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.engine import traced_divergence
from jaxcop.families.base import Family
from jaxcop.families.copula import Copula
from jaxcop.laws.model import Model
from jaxcop.laws.rules import MOST_NODES
from jaxcop.runtime.arrays import call_in_precision, is_traced, nan_unless
from jaxcop.runtime.kernels import traceable
from jaxcop.runtime.limits import require_count

TRACED_NODES = 256
# The models of a batch that are evaluated at once, which bounds the memory.
_MODELS_AT_ONCE = 256


@traceable(static=3)
def _divergence(
    family: Family, rule: str, nodes: int, model: Model, params: Array, rotation: ArrayLike
) -> Array:
    shape = np.broadcast_shapes(model.batch_shape, params.shape[:-1])
    count = math.prod(shape)
    position = np.arange(math.prod(model.batch_shape)).reshape(model.batch_shape)
    models = model.flattened()[np.broadcast_to(position, shape).ravel()]
    size = params.shape[-1]
    params = jnp.broadcast_to(params, (*shape, size)).reshape(count, size)

    def one(pair: tuple[Model, Array]) -> Array:
        model, params = pair
        kl = traced_divergence(model, family, tuple(params), rotation, rule, nodes)
        return nan_unless(model.is_valid() & family.admits(tuple(params)), kl)

    return jax.lax.map(one, (models, params), batch_size=min(count, _MODELS_AT_ONCE)).reshape(shape)


def kl_divergence(
    model: Model, copula: Copula, *, rule: str = "sinh", nodes: int | None = None
) -> Array:
    """Compute the KL divergence from a model to a given copula, joined to the model's own margins.

    It can be differentiated in the model and in the copula.

    Args:
        model: A model, or a batch of them.
        copula: A `Copula`, or a batch of them.
        rule: The quadrature rule, as in `project`.
        nodes: The number of nodes. By default it grows until two rules agree to 1e-8. Under jit,
            vmap or grad it must be fixed, and the default is 256.

    Returns:
        An array of the shape to which the two batches broadcast.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> print(f"{jc.kl_divergence(model, jc.Copula('gaussian', 0.8)):.4f}")
        0.0188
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
    for finer in sorted({1024, MOST_NODES[rule] // 2, MOST_NODES[rule]}):
        coarse = value
        value = at(finer)
        error = np.max(np.abs(np.asarray(value) - np.asarray(coarse)))
        if error < 1e-8:
            return value
    if not error < 1e-7:
        warnings.warn(f"the KL divergence is only accurate to about {error:.0e}", stacklevel=2)
    return value
