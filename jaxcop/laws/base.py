"""Location-scale laws. Parameters broadcast, so one object is a batch of laws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.numerics import binormal, normal, student
from jaxcop.numerics.logspace import at_least, at_most, log, log1mexp
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import Pytree, as_floats, call_in_precision, require


class Law(Pytree):
    """The law of loc + scale Z. The methods named `standard_` are those of Z."""

    loc: Any
    scale: Any

    def _set(self, **parameters: Any) -> None:
        arrays = {name: as_floats(name, value) for name, value in parameters.items()}
        try:
            np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(f"the shapes of {shapes} do not match") from None
        for name, array in arrays.items():
            # A single axis may number components or models: only the owner of the law knows.
            place = (1, "in model") if array.ndim > 1 else (0, "at index")
            require(name, array, np.isfinite, "be finite", *place)
            if name in ("scale", "df"):
                require(name, array, lambda x: x > 0, "be positive", *place)
            setattr(self, name, array)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(self)))

    def logpdf(self, y: Any) -> Array:
        return call_in_precision(_logpdf, self, y)

    def cdf(self, y: Any) -> Array:
        return call_in_precision(_cdf, self, y)

    def standard_logpdf(self, z: Array) -> Array:
        raise NotImplementedError

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        """log P(Z <= z) and log P(Z > z)."""
        raise NotImplementedError

    def standard_tails(self, z: Array) -> tuple[Array, Array]:
        below, above = self.standard_log_tails(z)
        return jnp.exp(below), jnp.exp(above)

    def standard_quantile(self, u: Unit) -> Array:
        raise NotImplementedError

    def standard_core(self) -> Any:
        """The width of the region around 0 where quadrature nodes should be densest."""
        return 1.0


@jax.jit
def _logpdf(law: Law, y: Array) -> Array:
    return law.standard_logpdf((y - law.loc) / law.scale) - jnp.log(law.scale)


@jax.jit
def _cdf(law: Law, y: Array) -> Array:
    inner = jnp.exp(
        law.standard_log_tails((jnp.where(jnp.isinf(y), 0, y) - law.loc) / law.scale)[0]
    )
    return jnp.where(jnp.isinf(y), y > 0, inner)


class Normal(Law):
    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return normal.log_pdf(z)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return normal.log_cdf(z), normal.log_cdf(-z)

    def standard_tails(self, z: Array) -> tuple[Array, Array]:
        tail = 0.5 * normal.erfcx(jnp.where(z < 0, -z, z) * math.sqrt(0.5)) * jnp.exp(-0.5 * z * z)
        return jnp.where(z < 0, tail, 1 - tail), jnp.where(z < 0, 1 - tail, tail)

    def standard_quantile(self, u: Unit) -> Array:
        return u.score

    def standard_core(self) -> Any:
        return 2.0


class StudentT(Law):
    df: Any

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set(df=df, loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return student.log_pdf(z, self.df)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return student.log_cdf(z, self.df), student.log_cdf(-z, self.df)

    def standard_quantile(self, u: Unit) -> Array:
        return u.symmetric_quantile(lambda log_p: student.lower_quantile(log_p, self.df))

    def standard_core(self) -> Any:
        return 2.0


class SkewNormal(Law):
    """Z has the density 2 phi(z) Phi(skew z)."""

    skew: Any

    def __init__(self, skew: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set(skew=skew, loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return binormal.skew_log_pdf(z, self.skew)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        # The tail away from the mean is the smaller; the other is its complement.
        left = z < math.sqrt(2 / math.pi) * self.skew / jnp.sqrt(1 + self.skew**2)
        sign = jnp.where(left, 1, -1)
        tail = binormal.skew_log_cdf(sign * z, sign * self.skew)
        return jnp.where(left, tail, log1mexp(tail)), jnp.where(left, log1mexp(tail), tail)

    def standard_quantile(self, u: Unit) -> Array:
        return binormal.skew_quantile(u, self.skew)

    def standard_core(self) -> Any:
        return 2 / jnp.sqrt(1 + self.skew**2)


class ExtremeValue(Law):
    """P(Z <= z) = exp(-exp(-z))."""

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return -z - jnp.exp(-at_least(z, -60.0))

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        held = at_most(z, 40.0)
        return -jnp.exp(-at_least(z, -60.0)), log1mexp(-jnp.exp(-at_least(held, -60.0))) - (
            z - held
        )

    def standard_quantile(self, u: Unit) -> Array:
        return -log(-u.log)


LAWS: dict[str, type[Law]] = {
    "normal": Normal,
    "student": StudentT,
    "skew_normal": SkewNormal,
    "extreme_value": ExtremeValue,
}
