"""The `SplineCopula` class."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.cases import Rows, by_cases
from jaxcop.copulas.interface import BaseCopula
from jaxcop.copulas.place import Place
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.data.columns.values import Column
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.pairs.pair import Reading, Ties
from jaxcop.pairs.pairing import ManyColumns
from jaxcop.pairs.spline import formulas
from jaxcop.pairs.spline.basis import KNOTS, padded_levels
from jaxcop.pairs.spline.curves import Curves
from jaxcop.runtime.arrays import FloatArray, array_module, call_in_precision, check_probabilities
from jaxcop.runtime.blocks import at_points
from jaxcop.runtime.draws import Seed, as_key, uniforms
from jaxcop.runtime.kernels import traceable
from jaxcop.runtime.limits import require_draws

SPLINE = "spline"


class SplineCopula(BaseCopula):
    """A smooth copula for an ordinal X and a continuous Y, for when no family fits.

    P(X = j | V = v) is a softmax of splines in the normal score of v. Given its level, U is uniform
    between that level's cutpoints. Make one with `from_mixed`, or by fitting the family "spline".

    The points of a method broadcast against each other. In a batch, the data sets come first in
    every result, and one that could not be fitted gives NaN.

    Attributes:
        curves: The shares of the levels, and their logits at the knots.
        edf: The effective number of parameters, not counting the shares.
        loglik: The log-likelihood of x given y, on the scale of `fit`.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> spline = jc.SplineCopula.from_mixed(x, y)
        >>> print(f"{spline.edf:.1f} parameters, loglik {spline.loglik:.1f}")
        3.6 parameters, loglik -608.6
    """

    family: ClassVar[str] = SPLINE
    rotation: ClassVar[int] = 0

    curves: Curves
    edf: Floats
    loglik: Floats
    _statuses: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def from_mixed(
        x: Column | ManyColumns,
        y: Column | ManyColumns,
        weights: Column | ManyColumns | None = None,
        *,
        ties: Ties = "auto",
        sampling_weights: Column | ManyColumns | None = None,
        levels: Levels = None,
        merge: Merge = None,
    ) -> SplineCopula:
        """Fit an ordinal `x` and a continuous `y`. The smoothness is chosen from the data.

        The arguments are those of `fit`. For a batch, give the columns as to `fit_many`.
        """
        from jaxcop.pairs.spline.estimation import fit_columns

        reading = Reading(ties=ties, levels=levels, merge=merge)
        return fit_columns(x, y, weights, sampling_weights, reading)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """() for a single copula, or else the number of data sets."""
        return np.shape(self.edf)

    @property
    def status(self) -> str | list[str]:
        """ "converged", or why not, as in `fit_many`. A batch has a list."""
        return list(self._statuses) if self.batch_shape else self._statuses[0]

    @property
    def cutpoints(self) -> Float[np.ndarray, "*batch cuts"]:
        """0, the cumulative shares of the levels, and 1. In a batch, a short list ends in more ones."""
        shares = np.asarray(self.curves.shares)
        used = np.count_nonzero(shares, axis=-1).max()
        up_to = np.cumsum(shares[..., :used], axis=-1)
        return np.concatenate([0 * up_to[..., :1], up_to / up_to[..., -1:]], axis=-1)

    def __getitem__(self, index: int) -> SplineCopula:
        """Return the copula of one data set of a batch."""
        if not self.batch_shape:
            raise IndexError("this copula is not a batch")
        status = self._statuses[index]
        curves = Curves(*(part[index] for part in self.curves))
        return SplineCopula(curves, self.edf[index], self.loglik[index], (status,))

    def __repr__(self) -> str:
        if not isinstance(self.edf, np.ndarray | np.floating) or self.batch_shape:
            return f"SplineCopula(batch_shape={self.batch_shape})"
        levels = len(self.cutpoints) - 1
        return f"SplineCopula(levels={levels}, edf={self.edf:.2f}, loglik={self.loglik:.2f})"

    def _call(self, formula: Callable[..., Array], **points: Numbers) -> Array:
        check_probabilities(**points)
        return call_in_precision(
            partial(at_points, _evaluate, (formula,)), self.curves, *points.values()
        )

    def cdf(self, u: Numbers, v: Numbers) -> Array:
        """Return C(u, v) = P(U <= u, V <= v)."""
        return self._call(formulas.cdf, u=u, v=v)

    def logpdf(self, u: Numbers, v: Numbers) -> Array:
        """Return the log density at (u, v). It is constant in u within a level."""
        return self._call(formulas.logpdf, u=u, v=v)

    def pdf(self, u: Numbers, v: Numbers) -> Array:
        """Return the density at (u, v)."""
        return self._call(formulas.pdf, u=u, v=v)

    def hfunc1(self, u: Numbers, v: Numbers) -> Array:
        """Return dC/du = P(V <= v | U = u)."""
        return self._call(formulas.hfunc1, u=u, v=v)

    def hfunc2(self, u: Numbers, v: Numbers) -> Array:
        """Return dC/dv = P(U <= u | V = v)."""
        return self._call(formulas.hfunc2, u=u, v=v)

    def hinv2(self, p: Numbers, v: Numbers) -> Array:
        """Return the u with hfunc2(u, v) = p."""
        return self._call(formulas.hinv2, p=p, v=v)

    def _log_parts(
        self, u: Place, v: Place, tails: bool, transposed: bool = False
    ) -> Float[FloatArray, "3 *cells"]:
        cases = formulas.TRANSPOSED_CASES if transposed else formulas.CASES
        return by_cases(cases, tails, self.curves, Rows((), u, v), len(self.batch_shape))

    def sample(self, key: Seed, n: int) -> Float[Array, "*batch n 2"]:
        """Draw n pairs (u, v), with an integer seed or a JAX random key."""
        require_draws(n, self.batch_shape)
        # The key travels with the curves, so that a traced key is seen to be traced.
        return call_in_precision(partial(_sample, n), (self.curves, as_key(key)))

    def to_json(self) -> str:
        """Return JSON that `from_json` reads."""
        from jaxcop.pairs.spline.stored import StoredSpline

        return StoredSpline.of(self).text()

    @staticmethod
    def from_json(text: str) -> SplineCopula:
        """Read the output of `to_json`."""
        from jaxcop.pairs.spline.stored import StoredSpline

        return StoredSpline.read(text, "a spline copula").load()


def _evaluate(formula: Callable[..., Array], curves: Curves, *points: Array) -> Array:
    # The points get one number of axes, but are not broadcast: see "XLA on a CPU" in docs/architecture.md.
    axes = max(point.ndim for point in points)
    alike = [jax.lax.broadcast_to_rank(point, axes) for point in points]

    def of_one(own: Curves) -> Array:
        return _if_fitted(own, formula(own, *alike))

    return jax.vmap(of_one)(curves) if curves.shares.ndim > 1 else of_one(curves)


def _sample(n: int, curves_and_key: tuple[Curves, Array]) -> Array:
    curves, key = curves_and_key
    dtype = curves.shares.dtype
    p, v = uniforms(key, (2, *curves.shares.shape[:-1], n), dtype, float(np.finfo(dtype).epsneg))
    draw = _batch_draws if curves.shares.ndim > 1 else partial(at_points, _draws, ())
    found = draw(curves, p, v)
    return array_module(found).stack(found, axis=-1)


def _draws(curves: Curves, p: Array, v: Array) -> tuple[Array, Array]:
    return _if_fitted(curves, formulas.hinv2(curves, p, v)), _if_fitted(curves, v)


@traceable()
def _batch_draws(curves: Curves, p: Array, v: Array) -> tuple[Array, Array]:
    return jax.vmap(_draws)(curves, p, v)


def _if_fitted(curves: Curves, values: Array) -> Array:
    """A data set that could not be fitted has NaN logits, and must give NaN everywhere."""
    return jnp.where(jnp.isnan(curves.logits[0, 0]), jnp.nan, values)


def unfitted(status: str) -> SplineCopula:
    curves = Curves(np.array([1.0]), np.full((1, len(KNOTS)), np.nan))
    return SplineCopula(curves, np.array(np.nan), np.array(np.nan), (status,))


def spline_batch(fits: Sequence[SplineCopula]) -> SplineCopula:
    """Join single copulas, padded to one number of levels."""
    levels = padded_levels(max(len(fit.curves.shares) for fit in fits))
    shares = np.zeros((len(fits), levels))
    logits = np.zeros((len(fits), levels, len(KNOTS)))
    for i, fit in enumerate(fits):
        own = len(fit.curves.shares)
        shares[i, :own], logits[i, :own] = fit.curves
    return SplineCopula(
        Curves(shares, logits),
        np.array([fit.edf for fit in fits]),
        np.array([fit.loglik for fit in fits]),
        tuple(str(fit.status) for fit in fits),
    )
