"""The empirical beta copula of Segers, Sibuya and Tsukahara.

It smooths the ranks of a sample into a genuine copula, with no bandwidth to choose. With (r, s) the
ranks of a row, and F_r the CDF of Beta(r, n + 1 - r), C(u, v) is the mean of F_r(u) F_s(v) over the
n rows. A point costs O(sqrt n), not O(n): `ranks` says why, and `windows` how.
"""

from __future__ import annotations

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxcop.copulas.cases import Rows, by_cases
from jaxcop.copulas.interface import BaseCopula
from jaxcop.copulas.place import Place
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.data.columns.values import Column, index_caution
from jaxcop.numerics.types import Numbers
from jaxcop.pairs.beta import cells as beta_cells
from jaxcop.pairs.beta.ranks import RankTables, rank_tables
from jaxcop.pairs.beta.windows import Derivative, evaluate_in_blocks
from jaxcop.pairs.latent import scores_of
from jaxcop.pairs.pair import Pair, Reading, read_pair
from jaxcop.runtime.arrays import (
    FloatArray,
    as_floats,
    call_in_precision,
    check_probabilities,
    require,
)
from jaxcop.runtime.draws import Seed, as_key
from jaxcop.runtime.limits import require_draws


class EmpiricalBeta(BaseCopula):
    """The empirical beta copula, which smooths the ranks of a sample and assumes no family.

    It follows the sample closely, which suits a Q-Q plot. In every method u and v broadcast against
    each other, so `cdf(us[:, None], vs)` is a grid. In the far tails the values of `cdf`, `pdf` and
    the h-functions are accurate only absolutely. `log_prob` and `condition` are accurate there too, but
    take a pass over the sample for each cell.

    Args:
        a: The first variable, of shape (..., n). Leading axes are data sets, and come first in every
            result.
        b: The second variable, of the same shape.
        seed: The seed that breaks ties, so that the margins are exactly uniform.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> beta = jc.EmpiricalBeta.from_mixed(x, y)
        >>> print(f"{beta.cdf(0.5, 0.5):.2f}")
        0.41
    """

    n: int = eqx.field(static=True)
    batch_shape: tuple[int, ...] = eqx.field(static=True)
    _tables: RankTables

    def __init__(self, a: Numbers, b: Numbers, seed: int = 0) -> None:
        if caution := index_caution({"a": a, "b": b}):
            warn(caution)
        first = as_floats("a", a)
        second = as_floats("b", b)
        if first.shape != second.shape or first.ndim == 0 or first.size == 0:
            raise ValueError(
                f"a and b must be samples of the same shape, not {first.shape} and {second.shape}"
            )
        require("a", first, np.isfinite, "be finite", where="at index")
        require("b", second, np.isfinite, "be finite", where="at index")

        self.n = first.shape[-1]
        self.batch_shape = first.shape[:-1]
        self._tables = rank_tables(np.stack([first, second]).reshape(2, -1, self.n), seed)

    @staticmethod
    def from_mixed(
        x: Column, y: Column, seed: int = 0, *, levels: Levels = None, merge: Merge = None
    ) -> EmpiricalBeta:
        """Estimate the copula of an ordinal `x` and a continuous `y` from their latent scores.

        `seed` fixes the random part of `latent_scores`. `levels` lists the levels of `x`, lowest
        first, and `merge` maps a level to the neighbour that it should join.
        """
        reading = Reading(ties="midrank", levels=levels, merge=merge)
        return empirical_beta_of(read_pair(x, y, reading), seed)

    def __repr__(self) -> str:
        return f"EmpiricalBeta(n={self.n}, batch_shape={self.batch_shape})"

    def cdf(self, u: Numbers, v: Numbers) -> Array:
        """Return C(u, v) = P(U <= u, V <= v)."""
        return self._evaluate(Derivative(in_u=False, in_v=False), u, v)

    def pdf(self, u: Numbers, v: Numbers) -> Array:
        """Return the density of the copula at (u, v)."""
        return self._evaluate(Derivative(in_u=True, in_v=True), u, v)

    def hfunc1(self, u: Numbers, v: Numbers) -> Array:
        """Return dC/du, which is P(V <= v | U = u)."""
        return self._evaluate(Derivative(in_u=True, in_v=False), u, v)

    def hfunc2(self, u: Numbers, v: Numbers) -> Array:
        """Return dC/dv, which is P(U <= u | V = v)."""
        return self._evaluate(Derivative(in_u=False, in_v=True), u, v)

    def _evaluate(self, derivative: Derivative, u: Numbers, v: Numbers) -> Array:
        check_probabilities(u=u, v=v)

        def evaluate(tables: RankTables, u: Array, v: Array) -> Array:
            values = evaluate_in_blocks(self.n, derivative, tables, u, v)
            shape = self.batch_shape + np.broadcast_shapes(u.shape, v.shape)
            return cast(Array, values.reshape(shape))

        return call_in_precision(evaluate, self._tables, u, v)

    def _log_parts(
        self, u: Place, v: Place, tails: bool, transposed: bool = False
    ) -> Float[FloatArray, "3 *cells"]:
        tables = self._tables
        partner = tables.partner_of_second if transposed else tables.partner_of_first
        fields = tables.log_choose[:, : self.n + 1], partner[:, 1 : self.n + 1]
        ranks = beta_cells.Ranks._make(field.reshape(*self.batch_shape, -1) for field in fields)
        return by_cases(beta_cells.CASES, tails, ranks, Rows((), u, v), len(self.batch_shape))

    def sample(self, key: Seed, n: int) -> Float[Array, "*batch n 2"]:
        """Draw n points (u, v) from each data set's copula, with an integer seed or a JAX random key.

        A draw picks a row of the sample at random, and then u and v from its two beta laws.
        """
        require_draws(n, self.batch_shape)

        def draw(tables_and_key: tuple[RankTables, PRNGKeyArray]) -> Array:
            tables, key = tables_and_key
            row_key, beta_key = jax.random.split(key)
            set_count = len(tables.below)
            first_ranks = jax.random.randint(row_key, (set_count, n), 1, self.n + 1)
            second_ranks = jnp.take_along_axis(tables.partner_of_first, first_ranks, axis=1)
            ranks = jnp.stack([first_ranks, second_ranks], axis=-1)
            dtype = tables.log_choose.dtype
            draws = jax.random.beta(beta_key, ranks, self.n + 1 - ranks, dtype=dtype)
            return draws.reshape(*self.batch_shape, n, 2)

        # The key goes with the tables, so that a traced key is seen as a trace.
        return call_in_precision(draw, (self._tables, as_key(key)))


def empirical_beta_of(pair: Pair, seed: int) -> EmpiricalBeta:
    """Estimate the copula of a checked sample, as `EmpiricalBeta.from_mixed` does of columns."""
    z_x, z_y = scores_of(pair, seed)
    # In the order of z_x, so that the order of the rows has no part in breaking ties.
    order = np.argsort(z_x)
    return EmpiricalBeta(z_x[order], z_y[order], seed + 1)
