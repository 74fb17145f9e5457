"""Where a copula misfits a model: in which category, and where in y."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.kl.copula_model import log_conditional_of
from jaxcop.laws.model import SHARED, Model, Nodes
from jaxcop.laws.rules import BaseRule, base_rule
from jaxcop.numerics.types import Floats
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.kernels import traceable

_NODES = 1024


@partial(jax.jit, static_argnums=1)
def nodes_of(model: Model, count: int) -> Nodes:
    """A rule for the joint law of a single model, with `count` nodes for each category that needs its own."""
    base = BaseRule(*map(jnp.asarray, base_rule("sinh", count)))
    sources = jnp.arange(model.categories) if model.has_own_nodes else jnp.array([SHARED])
    by_source = jax.vmap(lambda source: model.nodes("sinh", base, source), out_axes=-2)(sources)
    return jax.tree.map(lambda field: field.reshape(*field.shape[:-2], -1), by_source)


@traceable(static=1)
def _fitted(family: Family, params: Array, rotation: int, shares: Array, nodes: Nodes) -> Array:
    return log_conditional_of(family, params, rotation, shares, nodes.v)


@in_float64
def model_misfit(model: Model, copula: Copula) -> pd.DataFrame:
    """Tabulate where a copula, joined to a model's own margins, departs from that model.

    Args:
        model: A single model.
        copula: A single copula.

    Returns:
        A row for each `category` and each `y` of a fine grid. `density` is the joint one under the
        model. `model` and `copula` are P(category | y), and `model_cdf` and `copula_cdf` are
        P(Y <= y | category). `kl_density` is the divergence for each unit of y, and `kl` that which
        falls on the row; it is never negative, and sums to the KL divergence.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> misfit = jc.model_misfit(model, jc.Copula("gaussian", 0.8))
        >>> misfit.groupby("category")["kl"].sum().round(4).tolist()
        [0.0028, 0.009, 0.0071]
    """
    if not isinstance(model, Model) or not isinstance(copula, Copula):
        raise ValueError("give a model, then a Copula")
    if model.batch_shape or copula.params.ndim > 1:
        raise ValueError("give one model and one copula, not a batch: models[i] picks a model")
    nodes = nodes_of(model, _NODES)
    shares = nodes.weight.sum(axis=1) if model.shares is None else model.shares
    log_fitted = _fitted(
        copula.definition, copula.params, copula.rotation, shares / shares.sum(), nodes
    )

    y, kept = np.unique(nodes.y, return_index=True)
    density = np.exp(np.asarray(nodes.log_density)[kept])
    log_p, log_q = (np.asarray(logs)[:, kept] for logs in (nodes.log_conditional, log_fitted))
    p, q = np.exp(log_p), np.exp(log_q)
    # The last two terms cancel over the categories, and over y. They make each row's share positive.
    kl_density = density * np.maximum(p * (log_p - log_q) - p + q, 0)
    columns = {
        "density": density * p,
        "model": p,
        "copula": q,
        "model_cdf": _cdfs(y, density * p),
        "copula_cdf": _cdfs(y, density * q),
        "kl_density": kl_density,
        "kl": kl_density * np.gradient(y),
    }
    places = {"category": np.repeat(np.arange(len(p)), len(y)), "y": np.tile(y, len(p))}
    return pd.DataFrame(places | {name: values.ravel() for name, values in columns.items()})


def _cdfs(y: Floats, densities: Floats) -> Floats:
    """By the trapezoid rule, for each row."""
    steps = (densities[:, 1:] + densities[:, :-1]) * np.diff(y)
    up_to = np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0)])
    return up_to / up_to[:, -1:]
