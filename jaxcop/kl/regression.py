"""Ordinal regression, with a probit, logit, cloglog or loglog link."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.kl.links import LINKS, are_thresholds, checked_thresholds
from jaxcop.laws.base import Law
from jaxcop.laws.batch import batch_shape_of, broadcast
from jaxcop.laws.model import Model, Nodes, nodes_on_margin
from jaxcop.laws.rules import BaseRule
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray, as_floats, describe, require


class OrdinalRegression(Model):
    """The model in which P(X <= i | Y = y) = F(slope y + intercepts[..., i]).

    A positive slope makes large values of Y go with low categories.

    There is one predictor. A list of slopes makes a batch, with a model for each slope, and not one
    model with several predictors. For that, see `Regression`.

    Args:
        margin: The law of Y, such as `Normal()`.
        slope: The coefficient of y.
        intercepts: One fewer than there are categories, increasing along the last axis. The axes
            before it broadcast with `margin` and `slope` to make a batch of models.
        link: "probit" for a standard normal F, "logit" for a logistic one, "cloglog" for
            F(t) = 1 - exp(-exp(t)), or "loglog" for F(t) = exp(-exp(-t)).

    Examples:
        A probit model with a normal margin has the Gaussian copula.

        >>> model = jc.OrdinalRegression(jc.Normal(), slope=-1, intercepts=[-1, 1])
        >>> jc.project(model, "gaussian").copula().params.round(4)
        array([0.7071])
    """

    margin: Law
    slope: Float[FloatArray, "*batch"]
    intercepts: Float[FloatArray, "*batch cutpoints"]
    link: str = eqx.field(static=True)

    def __init__(
        self, margin: Law, slope: Numbers, intercepts: Numbers, link: str = "probit"
    ) -> None:
        if not isinstance(margin, Law):
            raise ValueError(f"margin must be a law such as Normal(), not {margin!r}")
        if link not in LINKS:
            raise ValueError(f"link must be one of {', '.join(map(repr, LINKS))}, not {link!r}")
        slope = as_floats("slope", slope)
        require("slope", slope, np.isfinite, "be finite")
        intercepts = checked_thresholds("intercepts", intercepts)
        shape = batch_shape_of(
            {"margin": margin.shape, "slope": slope.shape, "intercepts": intercepts.shape[:-1]}
        )
        self.margin = broadcast(margin, shape)
        self.slope = broadcast(slope, shape)
        self.intercepts = broadcast(intercepts, shape, intercepts.ndim - 1)
        self.link = link

    def __repr__(self) -> str:
        return describe(
            self, margin=self.margin, slope=self.slope, intercepts=self.intercepts, link=self.link
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.slope.shape

    @property
    def categories(self) -> int:
        return self.intercepts.shape[-1] + 1

    def is_valid(self) -> Array:
        return self.margin.is_valid() & are_thresholds(self.intercepts) & jnp.isfinite(self.slope)

    def _thresholds(self, z: Float[Array, "points"]) -> Float[Array, "cutpoints points"]:
        """Return the arguments of the link at y = margin.loc + margin.scale z."""
        at_loc = self.intercepts + self.slope * self.margin.loc
        return z * (self.slope * self.margin.scale) + at_loc[:, None]

    def log_conditional(self, y: Array) -> Float[Array, "categories points"]:
        return LINKS[self.link].log_levels(self.slope * y + self.intercepts[:, None])

    def nodes(self, rule: str, base: BaseRule, source: Array) -> Nodes:
        link = LINKS[self.link]
        return nodes_on_margin(
            self.margin, rule, base, lambda z: link.log_levels(self._thresholds(z))
        )

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Draw Y by `second`. X counts the thresholds below the link's quantile at `first`."""
        z = self.margin.standard_quantile(second)
        noise = LINKS[self.link].quantile(first)
        x = jnp.sum(noise > self._thresholds(z), axis=0)
        return x, self.margin.unstandardised(z)
