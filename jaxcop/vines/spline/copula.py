"""The `EdgeSpline` class."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcop.copulas.interface import BaseCopula
from jaxcop.copulas.place import Place, as_place, from_logs, log_size, logs_of
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.pairs.spline.copula import SPLINE
from jaxcop.runtime.arrays import FloatArray, array_module, precision_of
from jaxcop.runtime.draws import Seed, generator_of
from jaxcop.runtime.limits import require_draws
from jaxcop.vines.spline.basis import Basis

# The cells that are evaluated at a time, so that their arrays fit the cache.
_BLOCK = 1024
_HALVINGS = 53


class EdgeSpline(BaseCopula):
    """The spline copula of a vine's edge, as `Vine.copula` returns it.

    Its density is linear between 30 knots along each side, or constant within each level of a
    nominal column. It has the methods of `Copula` that need no parameters.

    Attributes:
        edf: The effective number of parameters.
    """

    family: ClassVar[str] = SPLINE
    rotation: ClassVar[int] = 0
    batch_shape: ClassVar[tuple[int, ...]] = ()

    u_basis: Basis
    v_basis: Basis
    density: Float[np.ndarray, "u v"]  # the coefficient of each product of two functions
    edf: float = eqx.field(static=True)

    @property
    def params(self) -> Floats:
        """Empty, as in the vine's table."""
        return np.zeros(0)

    def __repr__(self) -> str:
        return f"EdgeSpline(edf={self.edf:.2f})"

    def _log_parts(
        self, u: Place, v: Place, tails: bool, transposed: bool = False
    ) -> Float[FloatArray, "3 *cells"]:
        own = (
            EdgeSpline(self.v_basis, self.u_basis, self.density.T, self.edf) if transposed else self
        )
        if array_module((self, u, v)) is not np:
            return own._parts(u, v, tails)
        logs = np.array(np.broadcast_arrays(*logs_of(u), *logs_of(v)), float)
        flat = logs.reshape(6, -1)
        blocks = np.split(flat, range(_BLOCK, flat.shape[1], _BLOCK), axis=1)
        found = [
            own._parts(from_logs(*block[:3]), from_logs(*block[3:]), tails) for block in blocks
        ]
        return (
            np.hstack(found)
            .reshape(3, *logs.shape[1:])
            .astype(precision_of(*logs_of(u), *logs_of(v)))
        )

    def _parts(self, u: Place, v: Place, tails: bool) -> Float[FloatArray, "3 *cells"]:
        """Each part is its size times its mean density, so a far tail keeps its digits."""
        xp = array_module((self, u, v))
        given_v = self.v_basis.means(v.lower, v.upper) @ self.density.T

        def log_mean(lower: FloatArray, upper: FloatArray) -> FloatArray:
            return xp.log(xp.sum(self.u_basis.means(lower, upper) * given_v, axis=-1))

        lower, upper = u.lower, u.upper
        within = log_size(u) + log_mean(lower, upper)
        if not tails:
            return xp.stack([within] * 3)
        below = u.log_below + log_mean(0 * lower, lower)
        above = u.log_above + log_mean(upper, 1 + 0 * upper)
        return xp.stack([xp.minimum(below, 0), within, xp.minimum(above, 0)])

    def cdf(self, u: Numbers, v: Numbers) -> Floats:
        """Return C(u, v) = P(U <= u, V <= v)."""
        upper = as_place("v", v).lower
        return upper * self.condition(u, Place(0 * upper, upper)).lower

    def logpdf(self, u: Numbers, v: Numbers) -> Floats:
        """Return the log density at (u, v)."""
        return self.log_prob(u, v)

    def pdf(self, u: Numbers, v: Numbers) -> Floats:
        """Return the density at (u, v)."""
        logs = self.logpdf(u, v)
        return array_module(logs).exp(logs)

    def hfunc1(self, u: Numbers, v: Numbers) -> Floats:
        """Return dC/du = P(V <= v | U = u)."""
        return self.condition(as_place("v", v), as_place("u", u), transposed=True).lower

    def hfunc2(self, u: Numbers, v: Numbers) -> Floats:
        """Return dC/dv = P(U <= u | V = v)."""
        return self.condition(u, as_place("v", v)).lower

    def hinv1(self, u: Numbers, p: Numbers) -> Floats:
        """Return the v with hfunc1(u, v) = p."""
        return _inverse(lambda v: self.hfunc1(u, v), p)

    def hinv2(self, p: Numbers, v: Numbers) -> Floats:
        """Return the u with hfunc2(u, v) = p."""
        return _inverse(lambda u: self.hfunc2(u, v), p)

    def sample(self, key: Seed, n: int) -> Float[np.ndarray, "n 2"]:
        """Draw n pairs (u, v), with an integer seed or a JAX random key."""
        require_draws(n, ())
        p, v = generator_of(key).random((2, n))
        return np.column_stack([self.hinv2(p, v), v])

    def tau(self) -> float:
        """Return Kendall's tau."""
        weights = self._weights
        ahead = self.u_basis.precedence() @ weights @ self.v_basis.precedence().T
        return float(np.sum(weights * ahead))

    def spearman(self) -> float:
        """Return Spearman's rho."""
        # The mean of a function's variable is the chance that it exceeds a uniform one.
        u_signs, v_signs = (own.precedence() @ own.masses for own in (self.u_basis, self.v_basis))
        return float(3 * u_signs @ self._weights @ v_signs)

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and the upper coefficient, which are 0 since the density is bounded."""
        return 0.0, 0.0

    @property
    def _weights(self) -> Floats:
        return self.density * np.outer(self.u_basis.masses, self.v_basis.masses)


def _inverse(cdf: Callable[[Floats], Floats], p: Numbers) -> Floats:
    """By bisection."""
    wanted = as_place("p", p).lower
    xp = array_module(wanted)
    found = 0.5 + 0 * wanted
    for halving in range(2, _HALVINGS):
        found = found + xp.sign(wanted - cdf(found)) * 0.5**halving
    return xp.where((wanted == 0) | (wanted == 1), wanted, found)
