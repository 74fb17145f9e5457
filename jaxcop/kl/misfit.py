"""Where a copula misfits a model: in which category, and where in y."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import categories_of, from_logs
from jaxcop.laws.model import LEAST_LOG_CONDITIONAL, SHARED, Model, Nodes
from jaxcop.laws.rules import BaseRule, base_rule
from jaxcop.numerics.types import Floats
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.kernels import traceable

_NODES = 1024


@traceable(static=1)
def nodes_of(count: int, model: Model) -> Nodes:
    """A rule for the joint law of a single model, with `count` nodes for each category that needs its own."""
    base = BaseRule(*map(jnp.asarray, base_rule("sinh", count)))
    sources = jnp.arange(model.categories) if model.has_own_nodes else jnp.array([SHARED])
    by_source = jax.vmap(lambda source: model.nodes("sinh", base, source), out_axes=-2)(sources)
    return jax.tree.map(lambda field: field.reshape(*field.shape[:-2], -1), by_source)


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
    nodes = jax.device_get(nodes_of(_NODES, model))
    shares = np.asarray(nodes.weight.sum(axis=1) if model.shares is None else model.shares)
    u = categories_of(shares / shares.sum())
    v = from_logs(nodes.v.log, np.full_like(nodes.y, -np.inf), nodes.v.log1m, only_points=True)
    log_fitted = np.maximum(copula.log_prob(u[:, None], v), LEAST_LOG_CONDITIONAL)
    y, kept = np.unique(nodes.y, return_index=True)
    density = np.exp(nodes.log_density[kept])
    log_p, log_q = nodes.log_conditional[:, kept], log_fitted[:, kept]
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
