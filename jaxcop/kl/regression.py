"""Ordinal probit and logit regression."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.kl.model import Model, Nodes, broadcast
from jaxcop.kl.rules import standard_nodes
from jaxcop.laws.base import Law
from jaxcop.numerics import normal
from jaxcop.numerics.logspace import at_least, softplus
from jaxcop.numerics.unit import Unit, log_mass
from jaxcop.runtime.arrays import as_floats, require

_LOG_LINKS: dict[str, Any] = {"probit": normal.log_cdf, "logit": lambda t: -softplus(-t)}


class OrdinalRegression(Model):
    """Y follows `margin`, and P(X <= i | y) = F(slope y + intercepts[..., i]) for the link F."""

    margin: Law
    slope: Any
    intercepts: Any
    link: str = eqx.field(static=True)

    def __init__(self, margin: Law, slope: Any, intercepts: Any, link: str = "probit") -> None:
        if not isinstance(margin, Law):
            raise ValueError(f"margin must be a law such as Normal(), not {margin!r}")
        if link not in _LOG_LINKS:
            raise ValueError(f"link must be 'probit' or 'logit', not {link!r}")
        slope, intercepts = as_floats("slope", slope), as_floats("intercepts", intercepts)
        intercepts = intercepts if intercepts.ndim else intercepts[None]
        if not intercepts.shape[-1]:
            raise ValueError("intercepts must have at least one entry")
        require("slope", slope, np.isfinite, "be finite")
        require("intercepts", intercepts, np.isfinite, "be finite", 1)
        require("intercepts", intercepts, lambda b: np.diff(b) > 0, "increase strictly", 1)
        try:
            shape = np.broadcast_shapes(margin.shape, slope.shape, intercepts.shape[:-1])
        except ValueError:
            shapes = (
                f"margin {margin.shape}, slope {slope.shape}, intercepts {intercepts.shape[:-1]}"
            )
            raise ValueError(f"the batch shapes of {shapes} do not match") from None
        self.margin, self.slope = broadcast((margin, slope), shape)
        self.intercepts, self.link = broadcast(intercepts, (*shape, intercepts.shape[-1])), link

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.slope.shape

    @property
    def categories(self) -> int:
        return self.intercepts.shape[-1] + 1

    def _thresholds(self, z: Array) -> Array:
        centred = self.intercepts + self.slope * self.margin.loc
        return centred[:, None] + self.slope * self.margin.scale * z

    def nodes(self, rule: str, x: Array, w: Array) -> Nodes:
        z, weight = standard_nodes(self.margin, rule, x, w)
        t, count = self._thresholds(z), len(self.intercepts)
        category = np.arange(count + 1)
        log_conditional = log_mass(
            lambda t, _: _LOG_LINKS[self.link](t),
            t[np.maximum(category - 1, 0)],
            t[np.minimum(category, count - 1)],
            jnp.asarray(category == 0)[:, None],
            jnp.asarray(category == count)[:, None],
        )
        log_conditional = at_least(log_conditional, -600.0)
        v = Unit.from_logs(*self.margin.standard_log_tails(z))
        v = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, log_conditional.shape), v)
        return Nodes(v, weight * jnp.exp(log_conditional), log_conditional)

    def draw(self, first: Unit, second: Unit) -> tuple[Array, Array]:
        z = self.margin.standard_quantile(second)
        noise = first.score if self.link == "probit" else first.log - first.log1m
        return jnp.sum(noise > self._thresholds(z), axis=0), self.margin.loc + self.margin.scale * z
