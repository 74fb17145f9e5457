"""Student's t law."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxcop.laws.base import Law
from jaxcop.numerics import student
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray


class StudentT(Law):
    """The law of loc + scale Z, where Z follows Student's t.

    Args:
        df: The degrees of freedom, any positive number. All three parameters broadcast.
        loc: The location.
        scale: The scale.

    Examples:
        >>> jc.StudentT(df=[1, 3]).cdf(1.0).round(4)
        array([0.75  , 0.8045])
    """

    df: FloatArray

    def __init__(self, df: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(df=df, loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return student.log_pdf(z, jnp.asarray(self.df))

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        df = jnp.asarray(self.df)
        return student.log_cdf(z, df), student.log_cdf(-z, df)

    def standard_quantile(self, u: Unit) -> Array:
        return u.symmetric_quantile(lambda log_p: student.lower_quantile(log_p, self.df))

    def standard_core(self) -> float:
        return 2.0
