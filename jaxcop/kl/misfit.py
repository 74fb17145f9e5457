"""Where a copula misfits a model: in which category, and where in y."""

import jax
import numpy as np
import pandas as pd

from jaxcop.kl.cells import ModelCells, nodes_of
from jaxcop.laws.model import Model, PairModel
from jaxcop.numerics.types import Floats
from jaxcop.pairs.diagnostics.conditional import AnyCopula
from jaxcop.runtime.devices import in_float64

_NODES = 1024


@in_float64
def model_misfit(model: PairModel, copula: AnyCopula) -> pd.DataFrame:
    """Tabulate where a copula, joined to a model's own margins, departs from that model.

    Args:
        model: A single model.
        copula: A single copula of any kind.

    Returns:
        A row for each `category` and each `y` of a fine grid. `density` is the joint one under the
        model. `model` and `copula` are P(category | y), and `model_cdf` and `copula_cdf` are
        P(Y <= y | category). `kl_density` is the divergence for each unit of y, and `kl` that which
        falls on the row; it is never negative, and sums to the KL divergence. For a `TableModel`,
        `y` runs over the columns, and the densities are probabilities.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> misfit = jc.model_misfit(model, jc.Copula("gaussian", 0.8))
        >>> misfit.groupby("category")["kl"].sum().round(4).tolist()
        [0.0028, 0.009, 0.0071]
    """
    if not isinstance(model, PairModel) or not isinstance(copula, AnyCopula):
        raise ValueError("give a model of two variables, then a copula")
    if model.batch_shape or copula.batch_shape:
        raise ValueError("give one model and one copula, not a batch: models[i] picks a model")
    if isinstance(model, Model):
        nodes = jax.device_get(nodes_of("sinh", _NODES, model))
        cells = ModelCells.on(nodes)
        y, kept = np.unique(nodes.y, return_index=True)
        density = np.exp(nodes.log_density[kept])
    else:
        cells = ModelCells.of(model)
        y = kept = np.arange(model.y_levels)
        density = cells.weight.sum(axis=0)
    if not np.isfinite(cells.entropy):
        raise ValueError("the model has no law of X at some values of y")
    log_p, log_q = cells.log_conditional[:, kept], cells.log_fitted(copula)[:, kept]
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
    """For each row: by the trapezoid rule, or a plain sum if y numbers levels."""
    steps = np.pad((densities[:, 1:] + densities[:, :-1]) * np.diff(y), [(0, 0), (1, 0)])
    up_to = np.cumsum(densities if y.dtype.kind == "i" else steps, axis=1)
    return up_to / up_to[:, -1:]
