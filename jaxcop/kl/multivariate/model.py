"""What a model with several predictors must give."""

from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxcop.data.columns.advice import warn
from jaxcop.kl.multivariate.population import Nesting, Population
from jaxcop.laws.batch import Batch, at_shared_points, if_valid, normal_scores_of, sampled
from jaxcop.laws.model import require_values
from jaxcop.numerics.cubature import MOST_TENSOR_DIMENSIONS
from jaxcop.numerics.types import Flags, Numbers
from jaxcop.runtime.arrays import is_traced, nan_unless
from jaxcop.runtime.draws import Seed

MOST_PREDICTORS = 5
# What results call the variable that has no name.
RESPONSE = "response"
NOT_FINITE = "eta is not finite at some values of the predictors"

Given: TypeAlias = Mapping[str, Numbers] | pd.DataFrame


class ResponseModel(Batch):
    """The joint law of a response and its predictors, or a batch of such laws.

    The methods that take JAX arrays are written for a single model. They get the predictors in the
    order of `names`, with the levels of an ordinal numbered from 0.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the predictors."""
        raise NotImplementedError

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of levels of each predictor, or 0 if it is continuous."""
        raise NotImplementedError

    @property
    def categories(self) -> int:
        """The number of values that the response takes, or 0 if it is continuous."""
        raise NotImplementedError

    def log_conditional(self, *x: Array) -> Float[Array, "points categories"]:
        """Return log P(Y = i | x), for an ordinal response."""
        raise NotImplementedError

    def log_density_and_cdf(self, y: Array, *x: Array) -> tuple[Array, Array]:
        """Return the log probability or density of y given x, and P(Y <= y | x)."""
        logs = self.log_conditional(*x)
        level = jnp.arange(self.categories)
        own = jnp.sum(jnp.where(level == y[:, None], logs, 0), axis=1)
        return own, jnp.sum(jnp.where(level <= y[:, None], jnp.exp(logs), 0), axis=1)

    def draw(self, scores: Float[Array, "variables n"]) -> tuple[list[Array], Array]:
        """Turn independent normal scores into x and y. Where its law is not finite, y is NaN or -1."""
        raise NotImplementedError

    @property
    def is_scattered(self) -> bool:
        """Whether its continuous predictors get Sobol points."""
        return self.levels.count(0) > MOST_TENSOR_DIMENSIONS

    def by_rule(self) -> list[tuple[Flags, Self]]:
        """Sort a flat batch into those that one kind of rule suits. Call it in float64."""
        return [(np.ones(self.batch_shape, bool), self)]

    def nesting(self, order: Sequence[int]) -> Nesting:
        """Return the one that suits a vine whose predictors come in this order."""
        return ()

    def population(self, level: int, nesting: Nesting) -> Population:
        """Return the nodes of a flat batch, on the rule of a level. Call it in float64."""
        raise NotImplementedError

    def population_size(self, level: int) -> int:
        """Return about how many nodes one model has at a level."""
        raise NotImplementedError

    def sample(self, key: Seed, n: int) -> tuple[dict[str, Array], Array]:
        """Draw n rows from each model. `key` is an integer seed or a JAX random key.

        Returns:
            x, a dict of the predictors, and y. Each array has the shape (*batch, n), and levels are
            numbered from 0. Under a transformation, an invalid model gives -1 and NaN.
        """
        x, y = sampled(_draws, self, key, n, len(self.names) + 1)
        if not is_traced(y):
            self._flag(np.asarray(y) == -1 if self.categories else np.isnan(y))
        return dict(zip(self.names, x, strict=True)), y

    def predict_proba(self, x: Given) -> Float[Array, "*batch_and_points categories"]:
        """Return P(Y = i | x), in the shape (*batch, *points, categories).

        `x` is a dict or a data frame with the values of each predictor, which broadcast together.
        """
        if not self.categories:
            raise ValueError("the response is continuous; use cdf or log_prob")
        return self._checked(at_shared_points(_probabilities, self, *self._columns(x)))

    def log_prob(self, x: Given, y: Numbers) -> Array:
        """Return log P(Y = y | x), or a log density if Y is continuous, in the shape (*batch, *points)."""
        return self._at(x, y)[0]

    def cdf(self, x: Given, y: Numbers) -> Array:
        """Return P(Y <= y | x), in the shape (*batch, *points)."""
        return self._at(x, y)[1]

    def _at(self, x: Given, y: Numbers) -> tuple[Array, Array]:
        require_values("y", y, self.categories)
        log_density, cdf = at_shared_points(_log_density_and_cdf, self, y, *self._columns(x))
        return log_density, self._checked(cdf)

    def _columns(self, x: Given) -> list[Numbers]:
        missing = [name for name in self.names if not hasattr(x, "keys") or name not in x]
        if missing:
            raise ValueError(f"x must be a dict or a data frame, and lacks {', '.join(missing)}")
        columns: list[Numbers] = [x[name] for name in self.names]
        for name, levels, column in zip(self.names, self.levels, columns, strict=True):
            require_values(name, column, levels)
        return columns

    def _checked(self, values: Array) -> Array:
        if not is_traced(values):
            self._flag(np.isnan(values))
        return values

    def _flag(self, lost: np.ndarray) -> None:
        """One bad model of a batch spoils no other."""
        bad = lost.any(axis=tuple(range(len(self.batch_shape), lost.ndim)))
        if bad.size and bad.all():
            raise ValueError(NOT_FINITE)
        if bad.any():
            warn(f"{NOT_FINITE} in model {np.flatnonzero(bad)[0]}, which gives NaN or -1 there")


def _draws(model: ResponseModel, *uniforms: Array) -> tuple[list[Array], Array]:
    x, y = model.draw(normal_scores_of(uniforms))
    return [if_valid(model, own) for own in x], if_valid(model, y)


def _probabilities(model: ResponseModel, *x: Array) -> Array:
    return nan_unless(model.is_valid(), jnp.exp(model.log_conditional(*x)))


def _log_density_and_cdf(model: ResponseModel, y: Array, *x: Array) -> list[Array]:
    return [nan_unless(model.is_valid(), own) for own in model.log_density_and_cdf(y, *x)]


def checked_names(names: Sequence[object]) -> tuple[str, ...]:
    if not 1 <= len(names) <= MOST_PREDICTORS:
        raise ValueError(f"a model takes 1 to {MOST_PREDICTORS} predictors, not {len(names)}")
    texts = tuple(name for name in names if isinstance(name, str) and name != RESPONSE)
    if len(set(texts)) < len(names):
        raise ValueError(
            f"the predictors' names must be distinct texts other than {RESPONSE!r}, not {names}"
        )
    return texts


def by_names(argument: str, matrices: object, names: Sequence[str]) -> Numbers:
    """A matrix over the predictors, or a list of such. A data frame is read by its labels."""
    if isinstance(matrices, list | tuple):
        return [by_names(argument, own, names) for own in matrices]
    if not isinstance(matrices, pd.DataFrame) or isinstance(matrices.columns, pd.RangeIndex):
        return cast(Numbers, matrices)
    if not set(names) <= set(matrices.index) & set(matrices.columns):
        raise ValueError(
            f"{argument} is labelled {list(matrices.columns)}, but the predictors are {list(names)}"
        )
    return matrices.loc[list(names), list(names)].to_numpy()
