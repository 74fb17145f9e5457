"""The functions of one spline copula, at points with one number of axes. U is uniform within each level."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcop.copulas.cases import ANY, NARROW, WIDE, Case, Rows
from jaxcop.copulas.conditional import QUADRATURE_BLOCK, inner_point, log_means, mixed, unit_of
from jaxcop.copulas.place import Place, ends_of, joined, kinds_of, log_size, with_neighbours
from jaxcop.numerics.logspace import NOTHING, at_least, at_most, tiny
from jaxcop.numerics.unit import Unit
from jaxcop.pairs.spline.curves import Curves, at_level


def _score(v: Array) -> Array:
    return Unit.from_probability(v).score


def _widths(curves: Curves) -> Array:
    """The shares, made safe to divide by."""
    return jnp.where(curves.shares > 0, curves.shares, 1)


def _covered(curves: Curves, u: Array) -> Array:
    """How much of each level's interval lies below u."""
    lower = jnp.cumsum(curves.shares) - curves.shares
    return jnp.clip(u[..., None] - lower, 0, curves.shares)


def _level_reaching(curves: Curves, up_to: Array, target: Array) -> Array:
    """The first level at which the increasing sums `up_to` reach the target."""
    last = jnp.sum(curves.shares > 0) - 1
    return jnp.minimum(jnp.sum(up_to < target[..., None], axis=-1), last)


def _level(curves: Curves, u: Array) -> Array:
    return _level_reaching(curves, jnp.cumsum(curves.shares), u)


def cdf(curves: Curves, u: Array, v: Array) -> Array:
    return jnp.sum(curves.masses(_score(v)) * _covered(curves, u) / _widths(curves), axis=-1)


def logpdf(curves: Curves, u: Array, v: Array) -> Array:
    return at_level(
        curves.log_probabilities(_score(v)) - jnp.log(_widths(curves)), _level(curves, u)
    )


def pdf(curves: Curves, u: Array, v: Array) -> Array:
    return jnp.exp(logpdf(curves, u, v))


def hfunc1(curves: Curves, u: Array, v: Array) -> Array:
    return jnp.minimum(at_level(curves.masses(_score(v)) / _widths(curves), _level(curves, u)), 1)


def hfunc2(curves: Curves, u: Array, v: Array) -> Array:
    p = jnp.exp(curves.log_probabilities(_score(v)))
    return jnp.minimum(jnp.sum(p * _covered(curves, u) / _widths(curves), axis=-1), 1)


def hinv2(curves: Curves, p: Array, v: Array) -> Array:
    probabilities = jnp.exp(curves.log_probabilities(_score(v)))
    up_to = jnp.cumsum(probabilities, axis=-1)
    level = _level_reaching(curves, up_to, p)
    own = jnp.maximum(at_level(probabilities, level), jnp.finfo(p.dtype).tiny)
    above = jnp.clip((at_level(up_to, level) - p) / own, 0, 1)
    return jnp.clip(jnp.cumsum(curves.shares)[level] - above * curves.shares[level], 0, 1)


def _log_parts_by_level(curves: Curves, u: Place) -> Float[Array, "3 *cells levels"]:
    """Those of U within each level."""
    below, width, above = (jnp.expand_dims(own, -1) for own in (u.lower, u.width, u.above))
    shares = curves.shares
    up_to = jnp.cumsum(shares)
    onward = jnp.cumsum(shares[::-1])[::-1]
    overlap = jnp.minimum(jnp.minimum(width, shares), jnp.minimum(up_to - below, onward - above))
    # An end that is a cutpoint but for rounding must not let in a far likelier neighbour.
    rounding = jnp.minimum(16 * jnp.finfo(shares.dtype).eps, 1e-4 * width)
    within = jnp.where(overlap > rounding, overlap, 0)
    own_level = jnp.arange(len(shares)) == _level(curves, (below + width / 2)[..., 0])[..., None]
    by_density = own_level * jnp.where(u.is_point[..., None], 1, width)
    masses = jnp.stack(
        [
            at_most(below - (up_to - shares), shares),
            jnp.where(kinds_of(u).wide[..., None], within, by_density),
            at_most(above - (onward - shares), shares),
        ]
    )
    some = (masses > 0) & (shares > 0)
    return jnp.where(some, jnp.log(jnp.where(some, masses, 1) / _widths(curves)), NOTHING)


def _log_levels_at(curves: Curves, v: Unit) -> Float[Array, "levels *points"]:
    """Padding gets a 0, which is no trouble to integrate."""
    return jnp.moveaxis(jnp.where(curves.shares > 0, curves.log_probabilities(v.score), 0), -1, 0)


def _without_padding(curves: Curves, log_levels: Float[Array, "levels *cells"]) -> Array:
    return jnp.where(curves.shares > 0, jnp.moveaxis(log_levels, 0, -1), NOTHING)


def _log_levels_within(curves: Curves, v: Place) -> Float[Array, "cells levels"]:
    return _without_padding(curves, log_means(_log_levels_at, curves, v, NOTHING))


def _given_point(curves: Curves, rows: Rows) -> Array:
    u, v = jax.tree.map(partial(jax.lax.broadcast_to_rank, rank=len(rows.shape)), (rows.u, rows.v))
    log_levels = _without_padding(curves, _log_levels_at(curves, inner_point(v)))
    return mixed(_log_parts_by_level(curves, u), log_levels)


def _by_difference(curves: Curves, rows: Rows) -> Array:
    u, v = jax.tree.map(partial(jax.lax.broadcast_to_rank, rank=len(rows.shape)), (rows.u, rows.v))
    at_lower, at_upper = curves.masses(unit_of(ends_of(v), NOTHING).score)
    log_masses = jnp.log(at_least(at_upper - at_lower, tiny(at_lower) ** 0.5))
    logs = mixed(
        _log_parts_by_level(curves, u), _without_padding(curves, jnp.moveaxis(log_masses, -1, 0))
    )
    # At least half the digits must be left, unless u has no such part.
    kept = logs + v.log_width > math.log(4 * jnp.finfo(logs.dtype).eps ** 0.5)
    return jnp.where(kept | (logs < NOTHING / 2), logs, jnp.nan)


def _by_quadrature(curves: Curves, rows: Rows) -> Array:
    return mixed(_log_parts_by_level(curves, rows.u), _log_levels_within(curves, rows.v))


def _v_given_u(curves: Curves, rows: Rows) -> Array:
    _, v, u = rows
    parts = joined(with_neighbours(v))
    log_levels = _log_levels_within(curves, parts).reshape(3, *v.shape, -1)
    log_sizes = jnp.stack([v.log_below, log_size(v), v.log_above])
    log_shares = jnp.log(_widths(curves))
    _, log_within, _ = _log_parts_by_level(curves, u)
    log_parts = at_least(log_sizes, NOTHING)[..., None] + log_levels - log_shares
    return mixed(log_parts, log_within + log_shares)


CASES = (
    Case(_given_point, ANY, NARROW),
    Case(_by_difference, ANY, WIDE),
    Case(_by_quadrature, ANY, WIDE, QUADRATURE_BLOCK),
)
TRANSPOSED_CASES = (Case(_v_given_u, ANY, ANY, QUADRATURE_BLOCK),)
