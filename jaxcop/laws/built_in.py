"""The laws that come with the package."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammainc, gammaincc, gammaln

from jaxcop.laws.base import Law
from jaxcop.numerics import normal, skew_normal, student
from jaxcop.numerics.logspace import (
    LOG_2,
    at_least,
    at_most,
    both_log_tails,
    log,
    log1mexp,
    softplus,
)
from jaxcop.numerics.roots import find_root
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import FloatArray

# Beyond this, log P(Z > z) is -z to rounding, and exp(-z) would later underflow.
_EXTREME_FAR_RIGHT = 40.0
# Below this there is no mass to speak of, and exp(-z) would soon overflow in float32.
_EXTREME_FAR_LEFT = -60.0
# Below this, P(Z <= z) is the first term of its series in exp(z), to rounding.
_GAMMA_FAR_LEFT = -40.0
# Beyond this there is no mass to speak of, and exp(z) would soon overflow in float32.
_GAMMA_FAR_RIGHT = 60.0


class Normal(Law):
    """The normal law with mean `loc` and standard deviation `scale`.

    The parameters of a law broadcast with each other, and with the points of its methods.

    Args:
        loc: The mean.
        scale: The standard deviation.

    Examples:
        >>> jc.Normal(loc=[0, 1], scale=2).cdf(1.0).round(4)
        array([0.6915, 0.5   ])
    """

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return normal.log_pdf(z)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return normal.log_cdf(z), normal.log_cdf(-z)

    def standard_tails(self, z: Array) -> tuple[Array, Array]:
        # Computing the smaller tail directly saves two logs and two exponentials.
        left = z < 0
        size = jnp.where(left, -z, z)
        tail = 0.5 * normal.erfcx(size * math.sqrt(0.5)) * jnp.exp(-0.5 * z * z)
        return jnp.where(left, tail, 1 - tail), jnp.where(left, 1 - tail, tail)

    def standard_quantile(self, u: Unit) -> Array:
        return u.score

    def standard_core(self) -> float:
        return 2.0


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


class SkewNormal(Law):
    """The law of loc + scale Z, where Z has the density 2 phi(z) Phi(skew z).

    Here phi and Phi are the standard normal density and CDF.

    Args:
        skew: The shape, where 0 gives the normal law. All three parameters broadcast.
        loc: The location.
        scale: The scale.

    Examples:
        >>> jc.SkewNormal(skew=[0, 1]).cdf(0.0).round(4)
        array([0.5 , 0.25])
    """

    skew: FloatArray

    def __init__(self, skew: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(skew=skew, loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return skew_normal.log_pdf(z, jnp.asarray(self.skew))

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        # The tail that leads away from the mean is computed, and the other is its complement.
        mean = math.sqrt(2 / math.pi) * self.skew / jnp.sqrt(1 + self.skew**2)
        left = z < mean
        sign = jnp.where(left, 1, -1)
        log_tail = skew_normal.log_cdf(sign * z, sign * self.skew)
        return both_log_tails(log_tail, left)

    def standard_quantile(self, u: Unit) -> Array:
        return skew_normal.quantile(u, jnp.asarray(self.skew))

    def standard_core(self) -> Array:
        # The short side of the density falls over a distance of about 1 / skew.
        return 2 / jnp.sqrt(1 + self.skew**2)


class Logistic(Law):
    """The law of loc + scale Z, where P(Z <= z) = 1 / (1 + exp(-z)).

    Args:
        loc: The location, a number or an array.
        scale: The scale, which broadcasts with `loc`.

    Examples:
        >>> jc.Logistic(loc=[0, 1]).cdf(1.0).round(4)
        array([0.7311, 0.5   ])
    """

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return -softplus(-z) - softplus(z)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        return -softplus(-z), -softplus(z)

    def standard_quantile(self, u: Unit) -> Array:
        return u.log - u.log1m

    def standard_core(self) -> float:
        return 2.5


class Laplace(Law):
    """The law of loc + scale Z, where Z has the density exp(-|z|) / 2.

    Args:
        loc: The location, a number or an array.
        scale: The scale, which broadcasts with `loc`.

    Examples:
        >>> jc.Laplace(loc=[0, 1]).cdf(1.0).round(4)
        array([0.8161, 0.5   ])
    """

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return -jnp.abs(z) - LOG_2

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        left = z < 0
        log_tail = jnp.where(left, z, -z) - LOG_2
        return both_log_tails(log_tail, left)

    def standard_quantile(self, u: Unit) -> Array:
        return u.symmetric_quantile(lambda log_p: log_p + LOG_2)

    def standard_core(self) -> float:
        return 2.0

    def standard_kinks(self) -> tuple[float]:
        return (0.0,)


def _extreme_log_cdf(z: Array) -> Array:
    return -jnp.exp(-at_least(z, _EXTREME_FAR_LEFT))


class ExtremeValue(Law):
    """The law of loc + scale Z, where P(Z <= z) = exp(-exp(-z)). Its long tail is on the right.

    Args:
        loc: The location, a number or an array.
        scale: The scale, which broadcasts with `loc`.

    Examples:
        >>> jc.ExtremeValue(loc=[0, 1]).cdf(1.0).round(4)
        array([0.6922, 0.3679])
    """

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        return -z + _extreme_log_cdf(z)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        capped = at_most(z, _EXTREME_FAR_RIGHT)
        log_above = log1mexp(_extreme_log_cdf(capped)) - (z - capped)
        return _extreme_log_cdf(z), log_above

    def standard_quantile(self, u: Unit) -> Array:
        return -log(-u.log)


class LogGamma(Law):
    """The law of loc + scale Z, where exp(Z) is gamma with the shape `alpha`.

    It is skewed to the left: strongly for a small alpha, and ever less as alpha grows.

    Args:
        alpha: The shape, which is positive. All three parameters broadcast.
        loc: The location.
        scale: The scale.

    Examples:
        >>> jc.LogGamma(alpha=[1, 2]).cdf(0.0).round(4)
        array([0.6321, 0.2642])
    """

    alpha: FloatArray

    def __init__(self, alpha: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set_parameters(alpha=alpha, loc=loc, scale=scale)

    def standard_logpdf(self, z: Array) -> Array:
        z = at_most(z, _GAMMA_FAR_RIGHT)
        return z * self.alpha - jnp.exp(z) - gammaln(self.alpha)

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        alpha, z = jnp.broadcast_arrays(self.alpha, at_most(z, _GAMMA_FAR_RIGHT))
        x = jnp.exp(at_least(z, _GAMMA_FAR_LEFT))
        left = x < alpha
        # The tail away from the mean is computed. Where that underflows, its leading term stands in.
        tail = jnp.where(left, gammainc(alpha, x), gammaincc(alpha, x))
        leading = self.standard_logpdf(z) - jnp.where(left, jnp.log(alpha), z)
        usable = (tail > float(jnp.finfo(z.dtype).tiny) ** 0.8) & (z > _GAMMA_FAR_LEFT)
        log_tail = jnp.where(usable, jnp.log(jnp.where(usable, tail, 0.5)), leading)
        return both_log_tails(log_tail, left)

    def standard_quantile(self, u: Unit) -> Array:
        def excess(z: Array) -> Array:
            log_below, log_above = self.standard_log_tails(z)
            return jnp.where(u.log < u.log1m, log_below - u.log, u.log1m - log_above)

        # The first term of the series overstates the lower tail, and Chernoff's bound the upper.
        least = (u.log + gammaln(self.alpha + 1)) / self.alpha
        most = jnp.log(2 * (self.alpha - u.log1m))
        start = jnp.clip(jnp.log(self.alpha) + u.score / jnp.sqrt(self.alpha), least, most)
        return find_root(excess, start, least, most)


LAWS: dict[str, type[Law]] = {
    "normal": Normal,
    "student": StudentT,
    "skew_normal": SkewNormal,
    "extreme_value": ExtremeValue,
    "logistic": Logistic,
    "laplace": Laplace,
    "log_gamma": LogGamma,
}
# Those that can be fitted as a margin. The errors of the fit need a smooth likelihood.
FITTED_LAWS = {
    name: LAWS[name] for name in ("normal", "student", "skew_normal", "extreme_value", "logistic")
}
