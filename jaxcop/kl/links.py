"""The links of ordinal regressions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.laws.base import Law
from jaxcop.laws.built_in import ExtremeValue, Logistic, Normal
from jaxcop.laws.model import conditional_of_parts
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit, log_parts_of_tails
from jaxcop.runtime.arrays import FloatArray, as_floats, require


class Link(NamedTuple):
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

    def log_levels(
        self, thresholds: Float[Array, "cutpoints points"]
    ) -> Float[Array, "categories points"]:
        """The log probability that F gives to each stretch between some increasing thresholds."""
        # Each threshold is paired with the next, and the last with itself.
        pairs = jnp.stack([thresholds, jnp.concatenate([thresholds[1:], thresholds[-1:]])])
        log_below, log_above = self.log_tails(pairs)
        is_left = log_below < log_above
        parts = log_parts_of_tails(jnp.where(is_left, log_below, log_above), is_left)
        return conditional_of_parts(parts)


LINKS = {
    "probit": Link(Normal()),
    "logit": Link(Logistic()),
    "cloglog": Link(ExtremeValue(), mirrored=True),
    "loglog": Link(ExtremeValue()),
}


def checked_thresholds(name: str, given: Numbers) -> Float[FloatArray, "*batch cutpoints"]:
    """Return them with a last axis, along which they increase, or raise a ValueError."""
    thresholds = as_floats(name, given)
    if not thresholds.ndim:
        thresholds = thresholds[None]
    if not thresholds.shape[-1]:
        raise ValueError(f"{name} must have at least one entry")
    require(name, thresholds, np.isfinite, "be finite", own_axes=1)
    require(name, thresholds, lambda b: np.diff(b) > 0, "increase strictly", own_axes=1)
    return thresholds


def are_thresholds(thresholds: Float[FloatArray, "*batch cutpoints"]) -> Array:
    # Two that increase may be equal once they are rounded to float32.
    increasing = jnp.all(jnp.diff(thresholds) >= 0, axis=-1)
    return increasing & jnp.all(jnp.isfinite(thresholds), axis=-1)
