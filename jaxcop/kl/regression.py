"""Ordinal probit and logit regression."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.kl.model import Model, Nodes, broadcast
from jaxcop.kl.rules import BaseRule, standard_nodes
from jaxcop.laws.base import Law
from jaxcop.numerics import normal
from jaxcop.numerics.logspace import at_least, softplus
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit, log_parts_of_tails
from jaxcop.runtime.arrays import FloatArray, as_floats, require

# The log CDF of each link. Both laws are symmetric about 0.
_LOG_LINKS: dict[str, Callable[[Array], Array]] = {
    "probit": normal.log_cdf,
    "logit": lambda t: -softplus(-t),
}
# A floor on log P(X = i | y), so that its exponential does not underflow in float64.
_LEAST_LOG_CONDITIONAL = -600.0


class OrdinalRegression(Model):
    """The model in which P(X <= i | Y = y) = F(slope y + intercepts[..., i]).

    A positive slope makes large values of Y go with low categories.

    Args:
        margin: The law of Y, such as `Normal()`.
        slope: The coefficient of y.
        intercepts: One fewer than there are categories, increasing along the last axis. The axes
            before it broadcast with `margin` and `slope` to make a batch of models.
        link: "probit" for a standard normal F, or "logit" for a logistic one.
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
        if link not in _LOG_LINKS:
            raise ValueError(f"link must be 'probit' or 'logit', not {link!r}")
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

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.slope.shape

    @property
    def categories(self) -> int:
        return self.intercepts.shape[-1] + 1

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
        log_tail = _LOG_LINKS[self.link](jnp.where(pairs < 0, pairs, -pairs))
        parts = log_parts_of_tails(log_tail, pairs < 0)
        log_conditional = jnp.concatenate([parts.below[:1], parts.between[:-1], parts.above[-1:]])
        log_conditional = at_least(log_conditional, _LEAST_LOG_CONDITIONAL)
        return Nodes(
            v=Unit.from_logs(*self.margin.standard_log_tails(z)),
            weight=weight[None] * jnp.exp(log_conditional),
            log_conditional=log_conditional,
        )

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Draw Y by `second`. X counts the thresholds below the link's quantile at `first`."""
        z = self.margin.standard_quantile(second)
        noise = first.score if self.link == "probit" else first.log - first.log1m
        x = jnp.sum(noise > self._thresholds(z), axis=0)
        y = z * self.margin.scale + self.margin.loc
        return x, y
