"""Regressions on several predictors, with an ordinal or a continuous response."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.kl.links import LINKS, Link, are_thresholds, checked_thresholds
from jaxcop.kl.multivariate.model import ResponseModel
from jaxcop.kl.multivariate.noise import noise_rule, with_continuous_response
from jaxcop.kl.multivariate.population import Nesting, Population, with_ordinal_response
from jaxcop.kl.multivariate.predictors import (
    Dimensions,
    Predictors,
    continuous_values,
    predictor_nodes,
)
from jaxcop.kl.multivariate.roughness import is_rough
from jaxcop.laws.base import Law
from jaxcop.laws.batch import batch_shape_of, broadcast
from jaxcop.laws.formula import Formula, Function
from jaxcop.numerics.cubature import normal_rule
from jaxcop.numerics.types import Flags, Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray, as_floats, describe, nan_unless
from jaxcop.runtime.blocks import at_own_points

# A node of the population costs about as much as this many of the ordinal predictors' latent rule.
_LATENT_NODES_A_NODE = 32
_SCANNED_AT_ONCE = 96


class Regression(ResponseModel):
    """The model in which P(Y <= i | x) = F(cutpoints[i] - eta(x)), or else Y = eta(x) + noise.

    Args:
        predictors: Their joint law.
        eta: `eta(x, **parameters)`, for one row, in jax.numpy. `x` is a dict with a number for each
            predictor, and an ordinal arrives as an integer from 0.
        link: F, for an ordinal response: "probit", which is the default, "logit", "cloglog",
            "loglog", or any law.
        cutpoints: For an ordinal response, one fewer than it has categories, increasing along the
            last axis.
        noise: For a continuous response, a law such as `Normal()`.
        **parameters: Numbers. They broadcast with the batches of the other arguments to make a batch
            of models, and can be differentiated.

    Examples:
        >>> predictors = jc.Predictors({"a": jc.Normal(), "g": [0.3, 0.4, 0.3]}, correlation=0.4)
        >>> def eta(x, b):
        ...     return b * x["a"] + x["g"]
        >>> models = jc.Regression(predictors, eta, link="logit", cutpoints=[-1, 1], b=[0, 1])
        >>> models.predict_proba({"a": 1.0, "g": 0}).round(3)
        array([[0.269, 0.462, 0.269],
               [0.119, 0.381, 0.5  ]])
    """

    predictors: Predictors
    parameters: dict[str, FloatArray]
    cutpoints: Float[FloatArray, "*batch cutpoints"] | None
    # For an ordinal response it is the link's law: the response is eta + noise, cut at the cutpoints.
    noise: Law
    link: str | None = eqx.field(static=True)  # if it has a name
    _eta: Formula = eqx.field(static=True)
    # Whether eta has been found to have a jump, a kink or a narrow peak, which a tensor rule can miss.
    _rough: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        predictors: Predictors,
        eta: Function,
        link: str | Law | None = None,
        cutpoints: Numbers | None = None,
        noise: Law | None = None,
        **parameters: Numbers,
    ) -> None:
        if not isinstance(predictors, Predictors):
            raise ValueError(f"predictors must be a Predictors, not {predictors!r}")
        if (cutpoints is None) == (noise is None) or not (noise is None or link is None):
            raise ValueError(
                "give cutpoints and a link for an ordinal response, or only noise for a continuous one"
            )
        given = noise if cutpoints is None else "probit" if link is None else link
        self.link = given if isinstance(given, str) and cutpoints is not None else None
        law = LINKS[self.link].law if self.link in LINKS else given
        if not isinstance(law, Law):
            expected = (
                "noise must be" if cutpoints is None else f"link must be {', '.join(LINKS)} or"
            )
            raise ValueError(f"{expected} a law such as Normal(), not {given!r}")

        arrays = {name: as_floats(name, value) for name, value in parameters.items()}
        shapes = {"predictors": predictors.batch_shape, "noise": law.shape}
        shapes |= {name: array.shape for name, array in arrays.items()}
        if cutpoints is not None:
            cutpoints = checked_thresholds("cutpoints", cutpoints)
            shapes["cutpoints"] = cutpoints.shape[:-1]
        shape = batch_shape_of(shapes)
        self.predictors = broadcast(predictors, shape, len(predictors.batch_shape))
        self.parameters = broadcast(arrays, shape)
        self.cutpoints = broadcast(cutpoints, shape, len(shapes.get("cutpoints", ())))
        self.noise = broadcast(law, shape)
        variables = tuple(zip(predictors.names, predictors.levels, strict=True))
        self._eta = Formula(eta, ("eta", "x"), arrays, variables)
        self._eta.require_constants()

    def __repr__(self) -> str:
        response: dict[str, object] = {"noise": self.noise}
        if self.categories:
            response = {"link": self.link or self.noise, "cutpoints": self.cutpoints}
        return describe(
            self, predictors=self.predictors, eta=self._eta.name, **response, **self.parameters
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.predictors.batch_shape

    @property
    def names(self) -> tuple[str, ...]:
        return self.predictors.names

    @property
    def levels(self) -> tuple[int, ...]:
        return self.predictors.levels

    @property
    def categories(self) -> int:
        return 0 if self.cutpoints is None else self.cutpoints.shape[-1] + 1

    def is_valid(self) -> Array:
        valid = self.predictors.is_valid() & self.noise.is_valid()
        return valid if self.cutpoints is None else valid & are_thresholds(self.cutpoints)

    @property
    def _link(self) -> Link:
        return Link(self.noise, self.link is not None and LINKS[self.link].mirrored)

    def _finite_eta(self, *x: Array) -> Array:
        """NaN stands for an infinite one too."""
        dtype = self.noise.loc.dtype
        eta = self._eta(*(own.astype(dtype) for own in x), params=self.parameters)
        return nan_unless(jnp.isfinite(eta), eta)

    def _standardised(self, y: FloatArray, eta: Array) -> Array:
        return (y - eta - self.noise.loc) / self.noise.scale

    def log_conditional(self, *x: Array) -> Float[Array, "points categories"]:
        assert self.cutpoints is not None
        eta = self._finite_eta(*x)
        logs = self._link.log_levels(self._standardised(self.cutpoints[:, None], eta))
        return nan_unless(~jnp.isnan(eta), logs).T

    def log_density_and_cdf(self, y: Array, *x: Array) -> tuple[Array, Array]:
        if self.categories:
            return super().log_density_and_cdf(y, *x)
        z = self._standardised(y, self._finite_eta(*x))
        log_density = self.noise.standard_logpdf(z) - jnp.log(self.noise.scale)
        cdf, _ = self.noise.standard_tails(z)
        return nan_unless(~jnp.isnan(z), log_density), nan_unless(~jnp.isnan(z), cdf)

    def draw(self, scores: Float[Array, "variables n"]) -> tuple[list[Array], Array]:
        x = self.predictors.draw(scores[:-1])
        noise = self._link.quantile(Unit.from_score(scores[-1]))
        y = self._finite_eta(*x) + self.noise.unstandardised(noise)
        if self.cutpoints is None:
            return x, y
        return x, jnp.where(jnp.isnan(y), -1, jnp.sum(y > self.cutpoints[:, None], axis=0))

    @property
    def is_scattered(self) -> bool:
        return self._rough or super().is_scattered

    def by_rule(self) -> list[tuple[Flags, Self]]:
        if self.is_scattered or 0 not in self.levels:
            return super().by_rule()
        starts = range(0, self.batch_shape[0], _SCANNED_AT_ONCE)
        groups = (self[start : start + _SCANNED_AT_ONCE] for start in starts)
        rough = np.concatenate(
            [is_rough(partial(at_own_points, _scaled_eta, own), self.levels) for own in groups]
        )
        marked = copy.copy(self[rough])
        object.__setattr__(marked, "_rough", True)
        return [
            (own, models) for own, models in [(~rough, self[~rough]), (rough, marked)] if own.any()
        ]

    def nesting(self, order: Sequence[int]) -> Nesting:
        return () if self.is_scattered else tuple(i for i in order if not self.levels[i])

    def population(self, level: int, nesting: Nesting) -> Population:
        nodes = predictor_nodes(self.predictors, level, nesting)
        shape = nodes.weight.shape
        x = [np.broadcast_to(own, shape).reshape(len(nodes.weight), -1) for own in nodes.values]
        if self.categories:
            logs = at_own_points(Regression.log_conditional, self, *x)
            return with_ordinal_response(nodes, np.reshape(logs, (*shape[:-1], -1)))
        eta = at_own_points(Regression._finite_eta, self, *x)
        return with_continuous_response(nodes, np.reshape(eta, shape), self.noise, level)

    def population_size(self, level: int) -> int:
        dimensions = Dimensions.of(self.predictors)
        rules = (
            normal_rule(dimensions.continuous, level, self.is_scattered),
            normal_rule(dimensions.latent, level),
        )
        nodes, latent = (int(np.count_nonzero(own.weight)) for own in rules)
        responses = self.categories or len(noise_rule(self.noise, level)[0])
        per_node = max(responses, math.ceil(latent / _LATENT_NODES_A_NODE))
        return nodes * self.predictors.combinations * per_node


def _scaled_eta(model: Regression, *points: Array) -> Array:
    """In units of the noise. A point is a level of an ordinal, or an independent normal score."""
    both = list(zip(points, model.levels, strict=True))
    values = iter(continuous_values(model.predictors, [own for own, levels in both if not levels]))
    x = [own if levels else next(values) for own, levels in both]
    return model._finite_eta(*x) / model.noise.scale
