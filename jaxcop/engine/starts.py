"""Where descents start: a first impression of each table, and each family's own starts."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxcop.copulas.families.base import Effort, Family, Use
from jaxcop.copulas.families.parameter import Parameter
from jaxcop.copulas.registry import get_family
from jaxcop.engine.lanes import columns, take_rows
from jaxcop.engine.sizes import TURNS, page_block
from jaxcop.engine.tables import Page, Tables, Tiles, owners
from jaxcop.numerics import normal
from jaxcop.runtime.arrays import array_module
from jaxcop.runtime.kernels import kernel

# Rival optima are commonest where a category is this rare, or Kendall's tau is outside this range.
RARE_SHARE = 0.02
_WEAK_TAU = 0.3
_STRONG_TAU = 0.75
# Above this, the rivals of weak dependence hardly ever beat the best of all the other candidates.
_FAINT_TAU = 0.15
# Room for the starts of a candidate, by the number of parameters. The built-in families of one size
# have the same room, so that they share their compiled kernels.
_START_SLOTS = {1: 3, 2: 12, 3: 20}


class Impression(NamedTuple):
    """Moments of the mean normal score of U in a cell, Z. They add up over tiles, as weights do."""

    covariance: Array  # of Z and the normal score of V
    variance: Array  # of Z
    rare: Array  # the weight of cells whose category is rare

    @property
    def rho(self) -> Array:
        """The moment estimate of the polyserial correlation."""
        floor = float(np.finfo(self.variance.dtype).tiny) ** 0.6
        return (self.covariance / (self.variance + floor)).clip(-0.99, 0.99)


def impression_of(tiles: Tiles) -> Impression:
    """The impression of each tile. `tiles` has its tiles last."""
    score = tiles.v.score
    shares: Sequence[Array]
    if tiles.cuts is None:
        assert tiles.u is not None
        means = [tiles.u.score]
        shares = [jnp.ones_like(score)]
    else:
        low, high = jnp.exp(normal.log_pdf(tiles.cuts.score))
        below, not_above = tiles.cuts.p
        shares = [below, not_above - below, tiles.cuts.q[1]]
        # The shares are differences, so a category that is all but empty must not divide by 0.
        means = [
            density / jnp.maximum(share, 1e-12)
            for density, share in zip((-low, low - high, high), shares, strict=True)
        ]

    def part(weight: Array, mean: Array, share: Array) -> Impression:
        terms = Impression(mean * score, mean * mean, share < RARE_SHARE)
        return jax.tree.map(lambda term: jnp.sum(weight * term, axis=0), terms)

    return jax.tree.map(lambda *terms: sum(terms), *map(part, tiles.weight, means, shares))


def impression_of_pages(pages: Tables) -> Impression:
    """That of each table that the pages have room for."""
    total = Impression(*np.zeros((3, len(pages[0].first))))
    for page in pages:
        total = _add_impression(page, total)
    return total


@kernel()
def _add_impression(page: Page, total: Impression) -> Impression:
    width = page_block(len(page.cell_weight))

    def add_block(block: Array, total: Impression) -> Impression:
        tile = block * width + jnp.arange(width)
        table = owners(page.first + page.tile_count, tile)
        terms = impression_of(take_rows(page.tiles, tile).tiles_last())
        return jax.tree.map(lambda sums, own: sums.at[table].add(own, mode="drop"), total, terms)

    return jax.lax.fori_loop(0, -(-page.tile_count.sum() // width), add_block, total)


@functools.cache
def start_uses(family: Family) -> tuple[Use, ...]:
    """The use of each of a family's starts."""
    x = np.full(1, 0.5)
    inner = {name: (x,) * len(get_family(name).parameters) for name in family.contains}
    with np.errstate(all="ignore"):
        return tuple(start.use for start in family.starts(x, inner))  # type: ignore[arg-type]


def start_count(family: Family) -> int:
    return len(start_uses(family)) if family.parameters else 1


def start_slots(family: Family) -> int:
    return max(_START_SLOTS.get(len(family.parameters), 0), start_count(family))


def starts_of(
    family: Family, rho: Float[Array, " tables"], fits: Mapping[str, Float[Array, "tables turns p"]]
) -> Float[Array, "tables turns starts p"]:
    """A family's starts in each rotation, inside its box.

    `rho` is the Gaussian fit, and `fits` holds those of the families that it contains.
    """
    xp = array_module(rho)
    tau = xp.clip(_turned_tau(rho), 0.01 if family.positive_only else -0.97, 0.97)
    inner = {}
    for name, params in fits.items():
        # A family that covers both signs is fitted unrotated only.
        own = params if get_family(name).positive_only else params[:, :1]
        inner[name] = columns(xp.broadcast_to(own, params.shape))
    return _in_slots(family, [start.params for start in family.starts(tau, inner)], tau)


def has_rivals(family: Family) -> bool:
    return type(family).rivals is not Family.rivals


def rivals_of(
    family: Family, best: Float[Array, "tables turns p"], effort: Effort
) -> tuple[Float[Array, "tables turns rivals p"], Bool[Array, "tables turns rivals"]]:
    """The rivals of each candidate's best optimum, inside the box, and which of them to try."""
    rivals = family.rivals(columns(best), effort)
    points = _in_slots(family, [rival.params for rival in rivals], best[..., 0])
    return points, array_module(best).stack([rival.when for rival in rivals], axis=2)


def _in_slots(
    family: Family, points: Sequence[Sequence[ArrayLike]], like: Float[Array, "tables turns"]
) -> Float[Array, "tables turns points p"]:
    xp = array_module(like)

    def in_box(parameter: Parameter, *values: ArrayLike) -> Array:
        return xp.stack([xp.full_like(like, x) for x in values], axis=2).clip(*parameter.box)

    return xp.stack(list(map(in_box, family.parameters, *points)), axis=3)


def starts_in_use(
    family: Family,
    rho: Float[Array, " tables"],
    awkward: Bool[Array, " tables"],
    every: Array,
    rough: Array,
) -> Bool[Array, "tables turns starts"]:
    """Which starts each candidate gets: an ordinary table is spared those for awkward ones.

    `every` asks for all of them. A `rough` search is after the best candidate alone.
    """
    xp = array_module(rho)
    tau = _turned_tau(rho)
    strength = tau if family.positive_only else xp.abs(tau)
    weak = strength <= _WEAK_TAU
    faint = strength <= xp.where(rough, _FAINT_TAU, _WEAK_TAU)
    unusual = awkward[:, None] | faint | (strength >= _STRONG_TAU)
    when = {Use.AWKWARD: unusual, Use.AWKWARD_STRONG: unusual & ~weak}
    return (
        xp.stack([when.get(use, xp.ones_like(weak)) for use in start_uses(family)], axis=2) | every
    )


def _turned_tau(rho: Float[Array, " tables"]) -> Float[Array, "tables turns"]:
    """Kendall's tau as each rotation sees it: a quarter turn changes its sign."""
    signs = np.asarray((-1.0) ** np.arange(TURNS), rho.dtype)
    return (2 / np.pi * array_module(rho).arcsin(rho))[:, None] * signs[None]
