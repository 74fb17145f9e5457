"""`project_vine` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcop.copulas.registry import Families
from jaxcop.kl.multivariate.model import NOT_FINITE, ResponseModel
from jaxcop.laws.batch import Numbered, model_at, numbered
from jaxcop.reporting.loss_plot import draw_losses
from jaxcop.reporting.style import AxesLike
from jaxcop.results import Tabular
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.progress import Progress
from jaxcop.vines.limit.misfit import vine_misfit
from jaxcop.vines.limit.tables import EDGE_COLUMNS, project_vines

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class VineProjection(Tabular):
    """The result of `project_vine`: a row for each model.

    `to_frame()` has the columns `model`, `order`, `kl`, `kl_error`, `verdict` and `status`. The verdict
    is "good" under 0.003, "poor" over 0.01, and "borderline" between.

    Examples:
        >>> predictors = jc.Predictors({"a": jc.Normal(), "b": jc.Normal()}, correlation=0.4)
        >>> model = jc.Regression(predictors, lambda x: x["a"] + x["b"] / 2, "logit", [0.3])
        >>> edges = jc.project_vine(model, "gaussian", order=["a", "b"]).edges(0)
        >>> edges[["tree", "first", "second", "given", "gain"]].round(4)
           tree     first second given    gain
        0     1  response      a    []  0.1144
        1     1         a      b    []  0.0872
        2     2  response      b   [a]  0.0192
    """

    _edges: pd.DataFrame
    _models: Sequence[Numbered[ResponseModel]]

    def edges(self, model: int | None = 0) -> pd.DataFrame:
        """Return the edges of the vine of the model at this position, by tree.

        The columns are `tree`, `first`, `second`, `given`, `family`, `rotation`, `params` and `gain`,
        which is the edge's expected log-likelihood over independence. `first` is the copula's U. With
        None, the table has the edges of all the models, and the column `model` before those.
        """
        if model is None:
            return self._edges.copy()
        row = self._row(model)
        if not row["order"]:
            raise ValueError(f"model {row['model']} has no vine: its status is {row['status']}")
        own = self._edges[self._edges["model"] == row["model"]]
        return own[EDGE_COLUMNS].reset_index(drop=True)

    @in_float64
    def misfit(self, model: int = 0) -> pd.DataFrame:
        """Tabulate where over the predictors one model's divergence arises.

        The index holds some thousands of values of the predictors, and `weight` is the probability
        that each stands for. `divergence` is that of the response's law there. `kl` is their product,
        and sums to the model's `kl`, but for the errors of the two rules.
        """
        row = self._row(model)
        return vine_misfit(model_at(self._models, row["model"]), row["order"], self.edges(model))

    def plot_misfit(self, model: int = 0, *, axes: AxesLike | None = None) -> list[Axes]:
        """Draw `misfit`: a panel for each predictor and, if there are several, a map over two."""
        row = self._row(model)
        return draw_losses(self.misfit(model), row["kl"], row["kl_error"], axes)

    def _row(self, model: int) -> pd.Series:
        if not -len(self._frame) <= model < len(self._frame):
            raise IndexError(
                f"there is no model {model}: they are numbered 0 to {len(self._frame) - 1}"
            )
        return self._frame.iloc[model]

    def _heading(self) -> str:
        count = len(self._frame)
        return f"KL projection of {count:,} model{'s' * (count != 1)} onto vines"


@in_float64
def project_vine(
    models: ResponseModel | Sequence[ResponseModel],
    families: Families = "simple",
    order: Sequence[str] | None = None,
    *,
    progress: Progress = False,
) -> VineProjection:
    """Find how far, in KL divergence, each regression model is from the vine that would be fitted to it.

    The vine is the limit of a fit as the rows grow. It has the true margins, and its edges are fitted
    tree by tree. The response joins `order[0]` in the first tree, then `order[1]` given it, and so on.
    `kl` is the mean, over the predictors, of the divergence from the response's true law to the vine's.

    Args:
        models: A `Regression` or a `Discriminant`, a batch of them, or a list of either. They are
            numbered from 0, a batch in C order.
        families: The candidates for each edge, as in `project`. Independence is always one.
        order: The names of all the predictors. By default each model gets its best order.
        progress: True for a bar, or a function that is called with the number of models done.

    Returns:
        A row for each model. One whose eta is not finite has the status "not_finite". If that is so of
        them all, it is an error.

    Examples:
        >>> predictors = jc.Predictors({"a": jc.Normal(), "b": jc.Normal()}, correlation=0.4)
        >>> def eta(x, c):
        ...     return x["a"] + x["b"] / 2 + c * x["a"] * x["b"]
        >>> models = jc.Regression(predictors, eta, link="logit", cutpoints=[-1, 1], c=[0, 0.7])
        >>> table = jc.project_vine(models, "gaussian", order=["a", "b"]).to_frame()
        >>> table[["kl", "verdict"]].round(4)
               kl verdict
        0  0.0007    good
        1  0.0475    poor
    """
    expected = "a Regression or a Discriminant (a model of two variables goes to project)"
    batches = numbered(models, ResponseModel, expected)
    tables = project_vines(batches, families, order, progress)
    if np.isnan(tables.models["kl"]).all():
        raise ValueError(NOT_FINITE)
    return VineProjection(tables.models, tables.edges, batches)
