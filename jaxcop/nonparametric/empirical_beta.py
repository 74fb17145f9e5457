"""The empirical beta copula of Segers, Sibuya and Tsukahara.

The Beta(r, n + 1 - r) CDF at u is P(Binomial(n, u) >= r). It is 1 or 0 outside a window of
O(sqrt n) ranks, and one cumulative sum gives it inside. The rows below both windows are counted
from a table, so a point costs O(sqrt n), not O(n).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.nonparametric.latent import scores_of
from jaxcop.numerics.logspace import at_least, tiny
from jaxcop.runtime import devices as runtime
from jaxcop.runtime.arrays import (
    Pytree,
    as_floats,
    call_in_precision,
    check_probabilities,
    inside_trace,
    require,
    require_count,
)

_POINTS = 32
_STRIDE = 16


def _layout(n: int) -> tuple[int, int, int]:
    """How far a window reaches each way (Hoeffding: 1e-14 is left), the spacing of the places
    where it may start, and its width."""
    reach, spacing = math.ceil(4 * math.sqrt(n)), max(1, math.isqrt(n) // 2)
    return reach, spacing, -(-(2 * reach + spacing + 2) // _STRIDE) * _STRIDE


class _Tables(NamedTuple):
    """Ranks run from 1. The first three are padded past n by a window's width."""

    partner_of_first: Any  # the second rank of the row with this first rank
    partner_of_second: Any
    log_choose: Any  # log C(n, k)
    below: Any  # rows with both ranks under multiples of the spacing


def _window(n: int, density: bool, log_choose: Array, u: Array) -> tuple[Array, Array]:
    """The first rank of u's window, and the beta CDF or density of each rank in it."""
    reach, spacing, width = _layout(n)
    start = jnp.maximum(lax.stop_gradient(n * u).astype(jnp.int32) - reach, 0) // spacing * spacing
    u, rest = at_least(u, tiny(u) ** 0.3), at_least(1 - u, tiny(u) ** 0.3)
    centre = jnp.round(lax.stop_gradient(n * u)).astype(jnp.int32)
    offset = (start - centre).astype(u.dtype) + jnp.arange(width, dtype=u.dtype)
    mass = jnp.exp(
        lax.dynamic_slice(log_choose, (start,), (width,))
        - log_choose[centre]
        + offset * jnp.log(u / rest)
    )
    if density:
        return start, mass * (offset + centre) / (u * mass.sum())
    # A cumulative sum in two levels, as small matrix products, which XLA does far faster.
    mass = mass.reshape(-1, _STRIDE)
    within = mass @ jnp.tri(_STRIDE, dtype=u.dtype)
    later = within[:, 0] @ jnp.tri(len(mass), k=-1, dtype=u.dtype)
    return start, ((within + later[:, None]) * (1 / within[:, 0].sum())).ravel()


def _at_point(n: int, densities: tuple[bool, bool], tables: _Tables, point: Array) -> Array:
    _, spacing, width = _layout(n)
    (start_u, by_u), (start_v, by_v) = (
        _window(n, d, tables.log_choose, x) for d, x in zip(densities, point, strict=True)
    )
    place = lax.dynamic_slice(tables.partner_of_first, (start_u,), (width,)) - start_v
    under = 0.0 if densities[1] else 1.0
    total = jnp.sum(
        by_u
        * jnp.where(
            place < 0,
            under,
            jnp.where(
                place < width, by_v.at[place].get(mode="clip", wrap_negative_indices=False), 0
            ),
        )
    )
    if not densities[0]:
        total += jnp.sum(
            jnp.where(
                lax.dynamic_slice(tables.partner_of_second, (start_v,), (width,)) < start_u, by_v, 0
            )
        )
        total += under * tables.below[start_u // spacing, start_v // spacing]
    return jnp.where(((point >= 0) & (point <= 1)).all(), total / n, jnp.nan)


def point_kernel(n: int, densities: tuple[bool, bool], tables: _Tables, points: Array) -> Array:
    """(blocks, points, 2) to (blocks, data sets, points), one block and data set at a time."""

    def block(some: Array) -> Array:
        return lax.map(
            lambda one: jax.vmap(lambda point: _at_point(n, densities, one, point))(some), tables
        )

    return lax.map(block, points)


class EmpiricalBeta(Pytree):
    """The empirical beta copula of samples `a` and `b`, of shape (..., n).

    Leading axes are data sets, and come first in every result. `seed` breaks ties, so the margins
    are exactly uniform. Values are accurate absolutely, not relatively, in the far tails.
    """

    n: int = eqx.field(static=True)
    batch_shape: tuple[int, ...] = eqx.field(static=True)
    _tables: _Tables

    def __init__(self, a: Any, b: Any, seed: int = 0) -> None:
        a, b = as_floats("a", a), as_floats("b", b)
        if a.shape != b.shape or not a.ndim or not a.size:
            raise ValueError(
                f"a and b must be samples of the same shape, not {a.shape} and {b.shape}"
            )
        for name, sample in (("a", a), ("b", b)):
            require(name, sample, np.isfinite, "be finite", 0, "at index")
        *batch, n = a.shape
        self.n, self.batch_shape = n, tuple(batch)
        samples = np.stack([a, b]).reshape(2, -1, n)
        order = np.lexsort((np.random.default_rng(seed).random(samples.shape), samples))
        ranks = np.empty_like(order)
        np.put_along_axis(ranks, order, np.arange(1, n + 1), axis=-1)
        _, spacing, width = _layout(n)
        partners = np.pad(
            np.take_along_axis(ranks[::-1], order, -1),
            [(0, 0), (0, 0), (1, width)],
            constant_values=n + 2 * width,
        )
        k = np.arange(n, dtype=np.longdouble)
        log_choose = np.concatenate(
            [[0], np.cumsum(np.log((n - k) / (k + 1))), np.full(width, -np.inf)]
        ).astype(float)
        below = np.zeros((len(order[0]), n // spacing + 2, n // spacing + 2), np.int32)
        np.add.at(below, (np.arange(len(below))[:, None], *(ranks // spacing + 1)), 1)
        self._tables = _Tables(
            partners[0].astype(np.int32),
            partners[1].astype(np.int32),
            np.tile(log_choose, (len(below), 1)),
            below.cumsum(1).cumsum(2).astype(np.int32),
        )

    @staticmethod
    def from_mixed(
        x: Any,
        y: Any,
        seed: int = 0,
        *,
        levels: Sequence[Any] | None = None,
        merge: Mapping[Any, Any] | None = None,
    ) -> "EmpiricalBeta":
        """From an ordinal `x` and a continuous `y`, through their latent scores."""
        return empirical_beta_of(read_pair(x, y, None, levels, merge), seed)

    def __repr__(self) -> str:
        return f"EmpiricalBeta(n={self.n}, batch_shape={self.batch_shape})"

    def _evaluate(self, densities: tuple[bool, bool], u: Any, v: Any) -> Array:
        check_probabilities(u=u, v=v)

        def run(tables: _Tables, u: Array, v: Array) -> Array:
            traced = inside_trace((tables, u, v))
            xp: Any = jnp if traced else np
            points = xp.stack(xp.broadcast_arrays(u, v), axis=-1)
            shape, count, chosen = points.shape[:-1], points.size // 2, runtime.devices()
            # Sizes are rounded up to powers of 2, so that few are compiled.
            blocks = max(1, -(-count // _POINTS))
            blocks = (
                blocks
                if traced
                else len(chosen) * 2 ** math.ceil(math.log2(-(-blocks // len(chosen))))
            )
            points = xp.pad(points.reshape(-1, 2), [(0, blocks * _POINTS - count), (0, 0)]).reshape(
                blocks, _POINTS, 2
            )
            if traced:
                values = point_kernel(self.n, densities, tables, points)
            else:
                values = runtime.sharded(point_kernel, (self.n, densities), chosen)(
                    runtime.replicate(tables), points
                )
            values = xp.asarray(values).transpose(1, 0, 2).reshape(-1, blocks * _POINTS)
            return jnp.asarray(values[:, :count].reshape(self.batch_shape + shape))

        return call_in_precision(run, self._tables, u, v)

    def cdf(self, u: Any, v: Any) -> Array:
        """u and v broadcast: `cdf(us[:, None], vs)` is a grid."""
        return self._evaluate((False, False), u, v)

    def pdf(self, u: Any, v: Any) -> Array:
        return self._evaluate((True, True), u, v)

    def hfunc1(self, u: Any, v: Any) -> Array:
        """dC/du."""
        return self._evaluate((True, False), u, v)

    def hfunc2(self, u: Any, v: Any) -> Array:
        """dC/dv."""
        return self._evaluate((False, True), u, v)

    def sample(self, key: Array, n: int) -> Array:
        """n draws of (u, v), of shape (..., n, 2): a row at random, then its two beta laws."""
        require_count("n", n)

        def draw(owner: Any) -> Array:
            tables, (row_key, beta_key) = owner[0], jax.random.split(owner[1])
            first = jax.random.randint(row_key, (len(tables.below), n), 1, self.n + 1)
            ranks = jnp.stack(
                [first, jnp.take_along_axis(tables.partner_of_first, first, 1)], axis=-1
            )
            draws = jax.random.beta(
                beta_key, ranks, self.n + 1 - ranks, dtype=tables.log_choose.dtype
            )
            return draws.reshape(*self.batch_shape, n, 2)

        return call_in_precision(draw, (self._tables, key))


def empirical_beta_of(pair: Pair, seed: int) -> EmpiricalBeta:
    z_x, z_y = scores_of(pair, seed)
    # In the order of z_x, so that the order of the rows has no part in breaking ties.
    order = np.argsort(z_x)
    return EmpiricalBeta(z_x[order], z_y[order], seed + 1)
