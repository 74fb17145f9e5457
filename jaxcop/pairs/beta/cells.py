"""The empirical beta copula on places. It sums over every row in log space, so no corner is lost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcop.copulas.cases import ANY, Case, Rows
from jaxcop.copulas.conditional import inner_point, mixed, unit_of
from jaxcop.copulas.place import Place, ends_of, kinds_of, log_size
from jaxcop.numerics.unit import Unit, log_parts_of_tails

# A tail of e^this is nothing, and n times its log is still far from overflow.
_LEAST_LOG = -1e8


class Ranks(NamedTuple):
    """What the formula needs of a sample of n rows."""

    log_choose: Float[Array, " n+1"]
    partner: Int[Array, " n"]  # for each rank of U in turn, that of V


def _log_parts_by_rank(log_choose: Array, place: Place) -> Float[Array, "3 cells n"]:
    """Those of the beta law of each rank r, whose CDF at u is P(Binomial(n, u) >= r)."""
    n = len(log_choose) - 1
    count = jnp.arange(n + 1, dtype=log_choose.dtype)

    def log_binomial(u: Unit) -> Array:
        return log_choose + count * u.log[..., None] + (n - count) * u.log1m[..., None]

    at_ends = log_binomial(unit_of(ends_of(place), _LEAST_LOG))
    below = lax.cumlogsumexp(at_ends, axis=2, reverse=True)[..., 1:]
    above = lax.cumlogsumexp(at_ends, axis=2)[..., :-1]
    parts = log_parts_of_tails(jnp.where(below < above, below, above), below < above)
    middle = inner_point(place, _LEAST_LOG)
    log_factor = log_size(place) - middle.log
    by_density = log_binomial(middle)[:, 1:] + jnp.log(count[1:]) + log_factor[:, None]
    within = jnp.where(kinds_of(place).wide[:, None], parts.between, by_density)
    return jnp.stack([parts.below, within, parts.above])


def _any_cell(ranks: Ranks, rows: Rows) -> Array:
    _, given, _ = _log_parts_by_rank(ranks.log_choose, rows.v)
    return mixed(_log_parts_by_rank(ranks.log_choose, rows.u), given[:, ranks.partner - 1])


CASES = (Case(_any_cell, ANY, ANY, block=2),)
