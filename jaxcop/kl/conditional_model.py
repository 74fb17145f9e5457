"""A model that is given by the law of Y and any P(X | y)."""

from __future__ import annotations

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.laws.base import Law
from jaxcop.laws.batch import batch_shape_of, broadcast
from jaxcop.laws.formula import Formula, Function
from jaxcop.laws.model import LEAST_LOG_CONDITIONAL, Model, Nodes, category_at, nodes_on_margin
from jaxcop.laws.rules import REACH, BaseRule
from jaxcop.laws.survey import find_kinks
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import (
    FloatArray,
    as_floats,
    describe,
    is_traced,
    outside_any_trace,
    require,
)
from jaxcop.runtime.devices import x64
from jaxcop.runtime.kernels import traceable

_MOST_BREAKS = 7


class ConditionalModel(Model):
    """The model in which Y has a given law, and P(X = i | Y = y) is any function that you write.

    Args:
        margin: The law of Y, such as `Normal()`.
        log_proba: `log_proba(y, **parameters)`, for one number y, in jax.numpy. It returns the log
            probability of each category. A term that all of them share may be left out. It may
            have up to seven kinks or jumps, which are found.
        **parameters: Numbers. They broadcast with `margin` to make a batch, and can be differentiated.

    Examples:
        >>> import jax.numpy as jnp
        >>> def multinomial(y, b):
        ...     return jnp.array([0, b * y, 2 * b * y - 1])
        >>> models = jc.ConditionalModel(jc.Normal(), multinomial, b=[0.5, 1.0])
        >>> models.predict_proba(1.0).round(3)
        array([[0.274, 0.452, 0.274],
               [0.155, 0.422, 0.422]])
    """

    margin: Law
    parameters: dict[str, FloatArray]
    # The standardised y at which it is not smooth. They only place nodes, and need no derivatives.
    _breaks: tuple[FloatArray, ...]
    _log_proba: Formula = eqx.field(static=True)

    def __init__(self, margin: Law, log_proba: Function, **parameters: Numbers) -> None:
        if not isinstance(margin, Law):
            raise ValueError(f"margin must be a law such as Normal(), not {margin!r}")
        arrays = {name: as_floats(name, value) for name, value in parameters.items()}
        for name, array in arrays.items():
            require(name, array, np.isfinite, "be finite")
        shapes = {name: array.shape for name, array in arrays.items()}
        shape = batch_shape_of({"margin": margin.shape} | shapes)
        self.margin = broadcast(margin, shape)
        self.parameters = broadcast(arrays, shape)
        self._log_proba = Formula(log_proba, ("log_proba", "y"), arrays, axes=1)
        self._log_proba.require_constants()
        if self.categories < 2:
            raise ValueError(f"{self._log_proba} must give two or more categories")
        self._breaks = ()
        if is_traced(self):
            breaks, _ = _find_breaks(jax.lax.stop_gradient(self.flattened()))
            self._breaks = tuple(own.reshape(shape) for own in breaks.T)
        elif math.prod(shape):
            outside_any_trace(self._examine)

    def _examine(self) -> None:
        with x64(), lenient():
            self._refuse_probabilities()
            breaks, count = jax.device_get(_find_breaks(self.flattened()))
        if count.max() > _MOST_BREAKS:
            raise ValueError(f"{self._log_proba} has more than {_MOST_BREAKS} kinks or jumps")
        self._breaks = tuple(own.reshape(self.batch_shape) for own in breaks.T[: count.max()])

    def _refuse_probabilities(self) -> None:
        """They would pass for logs that lack a shared term."""
        first = self.flattened()[:1]
        y = first.margin.unstandardised(jnp.array([-0.61, 0.37]))
        found = np.asarray(self._log_proba(y, params=first.parameters))
        if found.min() >= 0 and np.allclose(found.sum(axis=-1), 1, atol=1e-5):
            raise ValueError(f"{self._log_proba} gives probabilities; return their logs")

    def __repr__(self) -> str:
        return describe(self, margin=self.margin, log_proba=self._log_proba.name, **self.parameters)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.margin.loc.shape

    @property
    def categories(self) -> int:
        return self._log_proba.shape[0]

    def is_valid(self) -> Array:
        valid = self.margin.is_valid()
        for value in self.parameters.values():
            valid &= jnp.isfinite(value)
        return valid

    def log_conditional(self, y: Array) -> Float[Array, "categories points"]:
        logs = jax.nn.log_softmax(self._log_proba(y, params=self.parameters).T, axis=0)
        return jnp.where(logs < LEAST_LOG_CONDITIONAL, LEAST_LOG_CONDITIONAL, logs)

    def nodes(self, rule: str, base: BaseRule, source: Array) -> Nodes:
        margin = self.margin
        return nodes_on_margin(
            margin,
            rule,
            base,
            lambda z: self.log_conditional(margin.unstandardised(z)),
            self._breaks,
        )

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Draw Y by `second`, and choose the category by `first`."""
        y = self.margin.unstandardised(self.margin.standard_quantile(second))
        return category_at(first, self.log_conditional(y)), y


@traceable()
def _find_breaks(
    models: ConditionalModel,
) -> tuple[Float[Array, "models breaks"], Int[Array, " models"]]:
    """The real ones come first, and are counted. The others lie beyond the reach of any rule."""

    def of_one(model: ConditionalModel) -> tuple[Array, Array]:
        def z_at(score: Array) -> Array:
            return model.margin.standard_quantile(Unit.from_score(score))

        def mixed(score: Array) -> Array:
            """Unequal factors keep the breaks of two categories from cancelling."""
            logs = model.log_conditional(model.margin.unstandardised(z_at(score)))
            factors = np.sqrt(np.arange(1, model.categories + 1)).astype(logs.dtype)
            return jnp.exp(-(score**2) / 2) * (factors @ jnp.exp(logs))

        reach = jnp.asarray(REACH, model.margin.loc.dtype)
        scores, real = find_kinks(mixed, -reach, reach, _MOST_BREAKS + 1)
        return z_at(jnp.sort(jnp.where(real, scores, REACH + 0.1))), real.sum()

    return jax.lax.map(of_one, models)
