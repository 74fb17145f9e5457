"""Ordinal regression, with a probit, logit, cloglog or loglog link."""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.laws.base import Law
from jaxcop.laws.built_in import ExtremeValue, Logistic, Normal
from jaxcop.laws.model import Model, Nodes, broadcast, conditional_of_parts
from jaxcop.laws.rules import BaseRule, standard_nodes
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit, log_parts_of_tails
from jaxcop.runtime.arrays import FloatArray, as_floats, describe, require


class _Link(NamedTuple):
    """The CDF F of a link: that of a standard law or, if `mirrored`, of its negative."""

    law: Law
    mirrored: bool = False

    def log_tails(self, t: Array) -> tuple[Array, Array]:
        below, above = self.law.standard_log_tails(-t if self.mirrored else t)
        return (above, below) if self.mirrored else (below, above)

    def quantile(self, u: Unit) -> Array:
        return (
            -self.law.standard_quantile(u.reflected())
            if self.mirrored
            else self.law.standard_quantile(u)
        )


LINKS = {
    "probit": _Link(Normal()),
    "logit": _Link(Logistic()),
    "cloglog": _Link(ExtremeValue(), mirrored=True),
    "loglog": _Link(ExtremeValue()),
}


class OrdinalRegression(Model):
    """The model in which P(X <= i | Y = y) = F(slope y + intercepts[..., i]).

    A positive slope makes large values of Y go with low categories.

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
        intercepts = as_floats("intercepts", intercepts)
        if not intercepts.ndim:
            intercepts = intercepts[None]
        cutpoints = intercepts.shape[-1]
        if not cutpoints:
            raise ValueError("intercepts must have at least one entry")
        require("slope", slope, np.isfinite, "be finite")
        require("intercepts", intercepts, np.isfinite, "be finite", own_axes=1)
        require("intercepts", intercepts, lambda b: np.diff(b) > 0, "increase strictly", own_axes=1)
        try:
            shape = np.broadcast_shapes(margin.shape, slope.shape, intercepts.shape[:-1])
        except ValueError:
            raise ValueError(
                f"the batch shapes of margin {margin.shape}, slope {slope.shape}, "
                f"intercepts {intercepts.shape[:-1]} do not match"
            ) from None
        self.margin = broadcast(margin, shape)
        self.slope = broadcast(slope, shape)
        self.intercepts = broadcast(intercepts, (*shape, cutpoints))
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
        # Two intercepts that increase may be equal once they are rounded to float32.
        increasing = jnp.all(jnp.diff(self.intercepts) >= 0, axis=-1)
        finite = jnp.isfinite(self.slope) & jnp.all(jnp.isfinite(self.intercepts), axis=-1)
        return self.margin.is_valid() & increasing & finite

    def _thresholds(self, z: Float[Array, "points"]) -> Float[Array, "cutpoints points"]:
        """Return the arguments of the link at y = margin.loc + margin.scale z."""
        at_loc = self.intercepts + self.slope * self.margin.loc
        return z * (self.slope * self.margin.scale) + at_loc[:, None]

    def nodes(self, rule: str, base: BaseRule, source: Array) -> Nodes:
        """Give all categories the same nodes, on the margin, each weighted by P(X = i | y)."""
        z, weight = standard_nodes(self.margin, rule, base)
        thresholds = self._thresholds(z)
        # Each threshold is paired with the next, and the last with itself.
        pairs = jnp.stack([thresholds, jnp.concatenate([thresholds[1:], thresholds[-1:]])])
        log_below, log_above = LINKS[self.link].log_tails(pairs)
        is_left = log_below < log_above
        parts = log_parts_of_tails(jnp.where(is_left, log_below, log_above), is_left)
        log_conditional = conditional_of_parts(parts)
        return Nodes(
            y=z * self.margin.scale + self.margin.loc,
            log_density=self.margin.standard_logpdf(z) - jnp.log(self.margin.scale),
            v=Unit.from_logs(*self.margin.standard_log_tails(z)),
            weight=weight[None] * jnp.exp(log_conditional),
            log_conditional=log_conditional,
        )

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Draw Y by `second`. X counts the thresholds below the link's quantile at `first`."""
        z = self.margin.standard_quantile(second)
        noise = LINKS[self.link].quantile(first)
        x = jnp.sum(noise > self._thresholds(z), axis=0)
        y = z * self.margin.scale + self.margin.loc
        return x, y
