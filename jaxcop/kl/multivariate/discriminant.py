"""The model of discriminant analysis: a multivariate normal law in each class."""

from __future__ import annotations

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.place import Place, points_between
from jaxcop.kl.multivariate.model import ResponseModel, by_names, checked_names
from jaxcop.kl.multivariate.population import (
    Nesting,
    Population,
    PredictorNodes,
    with_ordinal_response,
)
from jaxcop.laws.batch import batch_shape_of, broadcast
from jaxcop.laws.built_in import Normal
from jaxcop.laws.model import LEAST_LOG_CONDITIONAL, are_shares, positive_shares
from jaxcop.numerics.cubature import normal_rule
from jaxcop.numerics.linear import cholesky
from jaxcop.numerics.logspace import at_least
from jaxcop.numerics.types import Numbers
from jaxcop.runtime.arrays import FloatArray, as_floats, describe, require, require_definite
from jaxcop.runtime.blocks import at_own_points


class Discriminant(ResponseModel):
    """The model in which the response is a class, and the predictors are multivariate normal in each.

    The classes are ordered as they are given. With one covariance for all, this is the model of linear
    discriminant analysis, and otherwise that of quadratic.

    Args:
        weights: The probability of each class, of shape (..., classes). They are positive and sum to 1.
        loc: The means, of shape (..., classes, predictors), for one to five predictors.
        covariance: One matrix for all classes, or one for each: (..., classes, predictors, predictors).
            The leading axes of the three broadcast to make a batch. For a batch with one matrix each,
            the axis of the classes has length 1.
        names: Those of the predictors. By default they are the columns of a data frame `loc`, or else
            "x0", "x1" and so on. A data frame of covariances is read by them.

    Examples:
        >>> model = jc.Discriminant([0.4, 0.6], [[0, 0], [1, 1]], [[1, 0.3], [0.3, 1]])
        >>> model.predict_proba({"x0": 0.5, "x1": 0.5}).round(3)
        array([0.4, 0.6])
    """

    weights: Float[FloatArray, "*batch classes"]
    loc: Float[FloatArray, "*batch classes predictors"]
    covariance: Float[FloatArray, "*batch classes predictors predictors"]
    _names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        weights: Numbers,
        loc: Numbers,
        covariance: Numbers,
        names: Sequence[str] | None = None,
    ) -> None:
        shares = positive_shares("weights", weights)
        classes = shares.shape[-1]
        means = as_floats("loc", loc)
        if means.ndim < 2 or means.shape[-2] != classes:
            raise ValueError(
                f"loc must have a row for each of the {classes} classes and a column for each "
                f"predictor, but has shape {means.shape}"
            )
        require("loc", means, np.isfinite, "be finite", own_axes=2)
        size = means.shape[-1]
        if isinstance(loc, pd.DataFrame) and all(isinstance(own, str) for own in loc.columns):
            if names is not None and list(names) != list(loc.columns):
                raise ValueError(
                    f"names are {list(names)}, but loc is labelled {list(loc.columns)}"
                )
            names = list(loc.columns)
        self._names = checked_names(
            [f"x{i}" for i in range(size)] if names is None else list(names)
        )
        if len(self._names) != size:
            raise ValueError(f"there are {len(self._names)} names, but loc has {size} columns")
        matrices = as_floats("covariance", by_names("covariance", covariance, self._names))
        if matrices.shape[-2:] != (size, size) or matrices.shape[-3:-2] not in [
            (),
            (1,),
            (classes,),
        ]:
            raise ValueError(
                f"covariance must end in the shape {size, size} or {classes, size, size}, "
                f"but has shape {matrices.shape}"
            )
        require_definite("covariance", matrices)
        shape = batch_shape_of(
            {
                "weights": shares.shape[:-1],
                "loc": means.shape[:-2],
                "covariance": matrices.shape[:-3],
            }
        )
        self.weights = broadcast(shares, (*shape, classes))
        self.loc = broadcast(means, (*shape, classes, size))
        self.covariance = broadcast(matrices, (*shape, classes, size, size))

    def __repr__(self) -> str:
        return describe(
            self, weights=self.weights, loc=self.loc, covariance=self.covariance, names=self.names
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def levels(self) -> tuple[int, ...]:
        return (0,) * len(self.names)

    @property
    def categories(self) -> int:
        return self.weights.shape[-1]

    def is_valid(self) -> Array:
        pivots = jnp.diagonal(cholesky(self.covariance), axis1=-2, axis2=-1)
        return are_shares(self.weights) & jnp.all(jnp.isfinite(self.loc) & (pivots > 0), (-2, -1))

    def log_conditional(self, *x: Array) -> Float[Array, "points classes"]:
        factor = cholesky(self.covariance)
        log_joint = jnp.log(self.weights)
        scores: list[Array] = []
        for i, value in enumerate(x):
            mean = self.loc[:, i] + sum(factor[:, i, k] * own for k, own in enumerate(scores))
            scores.append((value[:, None] - mean) / factor[:, i, i])
            log_joint = log_joint - scores[i] ** 2 / 2 - jnp.log(factor[:, i, i])
        return at_least(jax.nn.log_softmax(log_joint, axis=1), LEAST_LOG_CONDITIONAL)

    def _in_class(self, chosen: Array, scores: Array) -> Float[Array, "predictors n"]:
        factor = cholesky(self.covariance)[chosen]
        return (jnp.asarray(self.loc)[chosen] + jnp.sum(factor * scores.T[:, None], axis=2)).T

    def draw(self, scores: Float[Array, "variables n"]) -> tuple[list[Array], Array]:
        below, _ = Normal().standard_tails(scores[-1])
        y = jnp.searchsorted(jnp.cumsum(self.weights)[:-1], below)
        return list(self._in_class(y, scores[:-1])), y

    def population(self, level: int, nesting: Nesting) -> Population:
        """Each class has a rule of its own, and every node has all the classes as its responses."""
        rule = normal_rule(len(self.names), level).flattened()
        node, chosen = np.indices((len(rule.weight), self.categories)).reshape(2, 1, -1)
        values, places, logs = at_own_points(_nodes, self, 1.0 * chosen, *rule.scores[:, node])
        weight = rule.weight[node] * np.asarray(self.weights)[:, chosen[0]]
        values, places, weight = jax.tree.map(lambda own: own[..., None], (values, places, weight))
        return with_ordinal_response(
            PredictorNodes(values, places, weight, rule.scrambles), np.asarray(logs)
        )

    def population_size(self, level: int) -> int:
        return len(normal_rule(len(self.names), level).flattened().weight) * self.categories**2


def _nodes(
    model: Discriminant, chosen: Array, *scores: Array
) -> tuple[list[Array], list[Place], Array]:
    """The predictors' values and places, and the log probabilities of the classes there."""
    x = model._in_class(chosen.astype(int), jnp.stack(scores))
    scale = jnp.sqrt(jnp.diagonal(model.covariance, axis1=1, axis2=2))
    z = (x - model.loc[..., None]) / scale[..., None]
    shares = (model.weights / model.weights.sum())[:, None, None]
    below, above = (jnp.sum(shares * tail, axis=0) for tail in Normal().standard_tails(z))
    places = [points_between(*tails) for tails in zip(below, above, strict=True)]
    return list(x), places, model.log_conditional(*x)
