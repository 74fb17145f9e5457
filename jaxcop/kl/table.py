"""A model of two ordinal variables."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxcop.laws.model import PairModel, are_shares, category_at
from jaxcop.numerics.logspace import at_least, log, tiny
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray, as_floats, describe, require


class TableModel(PairModel):
    """The model in which P(X = i, Y = j) = probabilities[..., i, j].

    For a count, give a column to each value, and the rest of the tail to the last.

    Args:
        probabilities: A table that sums to 1, with the levels of X down and those of Y across, lowest
            first. Any axes before the last two make a batch of models.

    Examples:
        >>> model = jc.TableModel([[0.3, 0.15, 0.05], [0.05, 0.15, 0.3]])
        >>> model.predict_proba(0).round(3)
        array([0.857, 0.143])
        >>> jc.project(model, "gaussian").copula().params.round(2)
        array([0.76])
    """

    probabilities: Float[FloatArray, "*batch categories columns"]

    def __init__(self, probabilities: Numbers) -> None:
        table = as_floats("probabilities", probabilities)
        if table.ndim < 2 or min(table.shape[-2:]) < 2:
            raise ValueError(
                f"probabilities must have two or more rows and columns, but has shape {table.shape}"
            )
        require("probabilities", table, lambda p: p >= 0, "not be negative or NaN", own_axes=2)
        total = table.sum(axis=(-2, -1))
        require("the sum of probabilities", total, lambda p: abs(p - 1) < 1e-6, "be 1")
        for name, axis in {"rows": -1, "columns": -2}.items():
            used = (table.sum(axis=axis) > 0).sum(axis=-1)
            require(f"the number of {name} with some mass", used, lambda n: n > 1, "be 2 or more")
        self.probabilities = table

    def __repr__(self) -> str:
        return describe(self, probabilities=self.probabilities)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.probabilities.shape[:-2]

    @property
    def categories(self) -> int:
        return self.probabilities.shape[-2]

    @property
    def y_levels(self) -> int:
        return self.probabilities.shape[-1]

    @property
    def shares(self) -> Float[Array, "*batch categories"]:
        return jnp.sum(self.probabilities, axis=-1)

    def is_valid(self) -> Array:
        table = jnp.asarray(self.probabilities)
        margins = are_shares(table.sum(axis=-1)) & are_shares(table.sum(axis=-2))
        return margins & jnp.all(table >= 0, axis=(-2, -1))

    def log_conditional(self, y: Array) -> Float[Array, "categories points"]:
        columns = jnp.asarray(self.probabilities)[:, y.astype(int)]
        return log(at_least(columns, tiny(columns))) - jnp.log(columns.sum(axis=0))

    def draw(self, first: Unit, second: Unit) -> tuple[Int[Array, "n"], Int[Array, "n"]]:
        """Choose Y by `second`, and then X by `first`."""
        y = jnp.searchsorted(jnp.cumsum(jnp.sum(self.probabilities, axis=0))[:-1], second.p)
        return category_at(first, self.log_conditional(y)), y
