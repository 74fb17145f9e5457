"""Short tables for samples: each panel of tiles gives way to one, its own Gauss rule."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxcop.engine.sizes import TILE, Sizes
from jaxcop.engine.tables import (
    Form,
    Page,
    Role,
    Tables,
    Tiles,
    copy_tiles,
    empty_tiles,
    fill_page,
    padded,
    plan_pages,
)
from jaxcop.numerics.gauss import Jacobi, gauss_rules, jacobi_matrices
from jaxcop.numerics.logspace import log
from jaxcop.numerics.quadrature import sum_rows
from jaxcop.numerics.types import Integers
from jaxcop.numerics.unit import Parts, Unit, select
from jaxcop.runtime.kernels import kernel

# Room for one sample of 10,000 rows, with a partly filled tile for each of 200 levels. Every page is larger.
_FEW_TILES = 10_000 // TILE + 200


def compress(
    tables: Tables, panel: Integers, tile_counts: Integers, sizes: Sizes, role: Role
) -> list[Page]:
    """Tables with one tile for each panel, and so with `tile_counts` tiles.

    `panel` numbers the panel of each tile of `tables`, from 0 up. A panel lies in one page, and
    its cells lie in one category.
    """
    plans = list(plan_pages(tile_counts, sizes))
    results = [empty_tiles(sizes.page_tiles, Form.FAST) for _ in plans]
    for number, page in enumerate(tables):
        own = panel[number * sizes.page_tiles :][: sizes.page_tiles]
        first = own[0]
        count = own[-1] - first + 1
        # Spare tiles get a panel beyond the page, and so count in none.
        local = padded((own - first).astype(np.int32), sizes.page_tiles, sizes.page_tiles)
        rules = _rules(page.tiles, local, np.int32(count))
        for i, plan in enumerate(plans):
            if plan.start < first + count and first < plan.stop:
                place = np.arange(sizes.page_tiles, dtype=np.int32) + np.int32(first - plan.start)
                results[i] = copy_tiles(results[i], rules, place, np.int32(count))
    return [plan.page(tiles, role) for plan, tiles in zip(plans, results, strict=True)]


@kernel(fuse=True)
def _rules(tiles: Tiles, panel: Int[Array, " tiles"], count: Array) -> Tiles:
    """A page whose first `count` tiles are the Gauss rules of the panels of `tiles`."""
    capacity = len(panel)

    def total(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, panel, capacity, indices_are_sorted=True)

    # The rule is made in asinh of the standardised score, which spends few nodes on thin tails.
    score = tiles.v.score.T
    weight = tiles.total_weight.T
    mass = jnp.maximum(total(sum_rows(weight)), 1e-300)
    share = weight / mass[panel][None]
    centre = total(sum_rows(share * score))
    offset = score - centre[panel][None]
    spread = 1.5 * jnp.sqrt(total(sum_rows(share * offset * offset))) + 1e-9
    jacobi = _jacobi_of_page(_asinh(offset / spread[panel][None]), share, panel)

    length = total(jnp.ones(capacity, jnp.int32))
    first_tile = jnp.cumsum(length) - length

    def build(index: Array) -> Tiles:
        nodes, masses = gauss_rules(Jacobi(*(field[:, index] for field in jacobi)))
        first = tiles.take(jnp.minimum(first_tile[index], capacity - 1))
        v = Unit.from_score((centre[index][None] + spread[index][None] * jnp.sinh(nodes)).T)
        masses = (masses * mass[index][None]).T
        parts = Parts(
            *(jnp.where(part.sum(axis=1, keepdims=True) > 0, masses, 0) for part in first.weight)
        )
        # A panel of one tile is short already, and exact.
        single = (length[index] == 1)[:, None]
        return first._replace(
            v=select(single, first.v, v), weight=select(single, first.weight, parts)
        )

    return fill_page(Tiles.zeros(capacity), count, build)


def _jacobi_of_page(x: Array, share: Array, panel: Int[Array, " tiles"]) -> Jacobi:
    """`jacobi_matrices`, which would spend most of one small sample's fit on the page's spare tiles."""
    capacity = len(panel)

    def of_first(count: int) -> Jacobi:
        found = jacobi_matrices(x[:, :count], share[:, :count], panel[:count], TILE)
        return jax.tree.map(lambda field: jnp.pad(field, [(0, 0), (0, capacity - count)]), found)

    rest_is_spare = panel[_FEW_TILES] == capacity
    return jax.lax.cond(rest_is_spare, lambda: of_first(_FEW_TILES), lambda: of_first(capacity))


def _asinh(x: Array) -> Array:
    """To an absolute 1e-16, by the log that vectorises."""
    return jnp.sign(x) * log(jnp.abs(x) + jnp.sqrt(1 + x * x))
