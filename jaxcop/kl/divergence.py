"""The KL divergence from a model to a copula, and its minimum over some families, as JAX functions."""

import math
import operator
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import Choice, Families, parse_families
from jaxcop.engine import MinimumKL, traced_divergence, traced_minimum
from jaxcop.kl.cells import ModelCells
from jaxcop.laws.batch import batch_shape_of, broadcast
from jaxcop.laws.model import Model, PairModel
from jaxcop.laws.rules import MOST_NODES, check_rule
from jaxcop.pairs.diagnostics.conditional import AnyCopula
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.runtime.arrays import array_module, call_in_precision, is_traced, nan_unless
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


def _of_any_kind(rule: str, nodes: int, model: PairModel, copula: AnyCopula) -> Array:
    """By `log_prob`, for a table or for a copula that is of no family."""
    if not copula.batch_shape:
        models = model.flattened()

        def one(own: PairModel) -> Array:
            kl = ModelCells.of(own, rule, nodes).divergence(copula)
            return nan_unless(own.is_valid(), kl) if is_traced(own) else kl

        if is_traced((model, copula)):
            return jax.lax.map(one, models).reshape(model.batch_shape)
        return np.reshape([one(models[i]) for i in range(*models.batch_shape)], model.batch_shape)  # type: ignore[return-value]
    if not isinstance(copula, Copula | SplineCopula):
        raise ValueError("give an EmpiricalBeta of one data set, not a batch")
    shape = batch_shape_of({"the model": model.batch_shape, "the copula": copula.batch_shape})
    models = broadcast(model, shape, len(model.batch_shape))
    copulas = broadcast(copula, shape, len(copula.batch_shape))
    found = [
        _of_any_kind(rule, nodes, *jax.tree.map(operator.itemgetter(index), (models, copulas)))
        for index in np.ndindex(shape)
    ]
    return array_module(found).stack(found).reshape(shape)


def kl_divergence(
    model: PairModel, copula: AnyCopula, *, rule: str = "sinh", nodes: int | None = None
) -> Array:
    """Compute the KL divergence from a model to a given copula, joined to the model's own margins.

    It can be differentiated in the model and in the copula.

    Args:
        model: A model, or a batch of them.
        copula: A copula of any kind, or a batch of them.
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
    if not isinstance(model, PairModel) or not isinstance(copula, AnyCopula):
        raise ValueError("kl_divergence takes a model of two variables, then a copula")
    check_rule(rule)

    def at(nodes: int) -> Array:
        require_count("nodes", nodes, 2)
        if not (isinstance(model, Model) and isinstance(copula, Copula)):
            return call_in_precision(lambda pair: _of_any_kind(rule, nodes, *pair), (model, copula))
        return call_in_precision(
            lambda pair: _divergence(copula.definition, rule, nodes, *pair, copula.rotation),
            (model, copula.params),
        )

    value = at(TRACED_NODES if nodes is None else nodes)
    if nodes is not None or model.y_levels or is_traced(value):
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


@traceable(static=3)
def batch_minimum(
    choices: tuple[Choice, ...], nodes: int, with_params: bool, model: Model
) -> MinimumKL:
    """Without `with_params` the minimiser has no derivative, which is quicker to compile."""
    models = model.flattened()
    least = traced_minimum(models, choices, nodes, with_params)
    valid = models.is_valid()
    found = least._replace(
        kl=nan_unless(valid, least.kl),
        params=nan_unless(valid[:, None], least.params),
        kl_error=nan_unless(valid, least.kl_error),
        converged=valid & least.converged,
    )
    return jax.tree.map(lambda field: field.reshape(model.batch_shape + field.shape[1:]), found)


def minimum_kl(model: Model, families: Families, *, nodes: int = TRACED_NODES) -> MinimumKL:
    """Find the least KL divergence over some families, as a function that JAX can transform.

    Use it under jit, vmap and grad; otherwise `project` is quicker, and refines its quadrature. Trace it under
    `jax.enable_x64` for full accuracy.

    Args:
        model: A model, or a batch of them.
        families: As in `project`, which has the same starts and rivals.
        nodes: The fixed number of quadrature nodes. Raise it where `kl_error` is large.

    Returns:
        The minimum and where it lies. `kl` and `params` have first and second derivatives in the
        model. A parameter on a bound stays there.

    Examples:
        >>> import jax
        >>> def least(loc):
        ...     return jc.minimum_kl(jc.Mixture([0.4, 0.6], jc.Normal(loc)), "gaussian").kl
        >>> with jax.enable_x64(True):
        ...     print(np.round(jax.grad(least)(np.array([0.0, 1.5])), 4))
        [-0.0022  0.0022]
    """
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be one of two variables with a continuous Y, such as a Mixture, not {model!r}"
        )
    require_count("nodes", nodes, 2)
    return call_in_precision(
        partial(batch_minimum, tuple(parse_families(families)), nodes, True), model
    )
