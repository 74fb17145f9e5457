"""What every location-scale law gives."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import (
    FloatArray,
    Pytree,
    as_floats,
    call_in_precision,
    describe,
    nan_unless,
    require,
)
from jaxcop.runtime.blocks import at_points

_POSITIVE_PARAMETERS = ("scale", "df", "alpha")


class Law(Pytree):
    """The law of Y = loc + scale Z, for a standard variable Z that a subclass describes.

    The parameters broadcast with each other, so one object can be a batch of laws. They are the
    leaves of the pytree. The methods whose names begin with `standard_` are those of Z. They take
    JAX arrays, and do not check them.
    """

    loc: FloatArray
    scale: FloatArray

    def _set_parameters(self, **parameters: Numbers) -> None:
        """Check the arguments of a subclass's constructor, and store each as an array."""
        arrays = {name: as_floats(name, value) for name, value in parameters.items()}
        self._check_shapes(**arrays)
        for name, array in arrays.items():
            # A single axis may number components or models: only the owner of the law knows.
            own_axes = 1 if array.ndim > 1 else 0
            where = "in model" if array.ndim > 1 else "at index"
            require(name, array, np.isfinite, "be finite", own_axes, where)
            if name in _POSITIVE_PARAMETERS:
                require(name, array, lambda x: x > 0, "be positive", own_axes, where)
            setattr(self, name, array)

    @staticmethod
    def _check_shapes(**arrays: FloatArray) -> None:
        try:
            np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(f"the shapes of {shapes} do not match") from None

    @property
    def arguments(self) -> dict[str, object]:
        """Those of the constructor, in its order: any shape parameters, then loc and scale."""
        loc, scale, *shapes = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in (*shapes, loc, scale)}

    def __repr__(self) -> str:
        return describe(self, **self.arguments)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch, to which all the parameters broadcast."""
        return np.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(self)))

    def is_valid(self) -> Array:
        """Return whether the constructor would take each law's parameters, had they not been traced."""
        valid = jnp.array(True)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, FloatArray):
                valid &= jnp.isfinite(value)
            if field.name in _POSITIVE_PARAMETERS:
                valid &= value > 0
        return valid

    def logpdf(self, y: Numbers) -> Array:
        """Return the log density of Y at y."""
        return call_in_precision(partial(_at, _logpdf), self, y)

    def cdf(self, y: Numbers) -> Array:
        """Return P(Y <= y). An infinite y is allowed."""
        return call_in_precision(partial(_at, _cdf), self, y)

    def unstandardised(self, z: Array) -> Array:
        """Return the Y at which Z is z."""
        return z * self.scale + self.loc

    def standard_logpdf(self, z: Array) -> Array:
        """Return the log density of Z at z."""
        raise NotImplementedError

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        """Return log P(Z <= z) and log P(Z > z), each accurate far into its own tail."""
        raise NotImplementedError

    def standard_tails(self, z: Array) -> tuple[Array, Array]:
        """Return P(Z <= z) and P(Z > z)."""
        log_below, log_above = self.standard_log_tails(z)
        return jnp.exp(log_below), jnp.exp(log_above)

    def standard_quantile(self, u: Unit) -> Array:
        """Return the z with P(Z <= z) = u."""
        raise NotImplementedError

    def standard_core(self) -> FloatArray | float:
        """Return the width of the region around z = 0 where quadrature nodes should be densest."""
        return 1.0

    def standard_kinks(self) -> tuple[FloatArray | float, ...]:
        """Return the z at which the density is not smooth. Quadrature nodes crowd around them."""
        return ()


def _at(formula: Callable[[Law, Array], Array], law: Law, y: Array) -> Array:
    """The parameters that are arrays go with the points. What the others decide is computed once."""
    arrays, numbers = eqx.partition(law, np.ndim)
    return at_points(_of_parts, (formula,), numbers, y, *jax.tree.leaves(arrays))


def _of_parts(
    formula: Callable[[Law, Array], Array], numbers: Law, y: Array, *arrays: Array
) -> Array:
    rest = iter(arrays)
    law = jax.tree.map(
        lambda own: next(rest) if own is None else own, numbers, is_leaf=lambda own: own is None
    )
    return formula(law, y)


def _logpdf(law: Law, y: Array) -> Array:
    log_density = law.standard_logpdf((y - law.loc) / law.scale) - jnp.log(law.scale)
    return nan_unless(law.is_valid(), log_density)


def _cdf(law: Law, y: Array) -> Array:
    infinite = jnp.isinf(y)
    z = (jnp.where(infinite, 0, y) - law.loc) / law.scale
    log_below, _ = law.standard_log_tails(z)
    return nan_unless(law.is_valid(), jnp.where(infinite, y > 0, jnp.exp(log_below)))
