"""The tables of a chunk of models, built on the device, with enough nodes to search on."""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcop.copulas.families.base import Family
from jaxcop.engine.lanes import take_rows
from jaxcop.engine.models.tiles import (
    ModelTile,
    TileKey,
    cut_pairs,
    cutpoints,
    model_tile,
    poor_value,
    tile_keys,
)
from jaxcop.engine.refinement import Tabulated
from jaxcop.engine.search import LEEWAY, MANY_CATEGORIES, WEAK, Chunk, least_tolerance
from jaxcop.engine.sizes import TILE, Sizes, page_block
from jaxcop.engine.starts import impression_of_pages
from jaxcop.engine.tables import Page, Tiles, plan_pages
from jaxcop.laws.model import Model
from jaxcop.laws.rules import MOST_NODES, REACH, BaseRule, base_rule
from jaxcop.numerics.ragged import padded, run_numbers, run_positions
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.numerics.unit import Parts, Unit
from jaxcop.runtime.arrays import array_module
from jaxcop.runtime.devices import fetch, settings
from jaxcop.runtime.kernels import bookkeeping, kernel

# The gain in KL that is worth a step.
TOLERANCE = 1e-9
# Two rules agree if their divergences differ by no more than this.
_AGREEMENT = {"float64": 1e-7, "float32": 1e-5}
# If the search's rule was off by this much, the starts are run again on this many times the nodes.
_MISLEADING = 1e-3
_RESTART_FACTOR = 4
# The finer tables of a chunk are built this many pages at a time.
_MOST_PAGES = 8

_FIRST_NODES = 32
_MOST_SHARED_NODES = 64
_MOST_SEARCH_NODES = 1024
# A short table has half the nodes, up to this many, and spends none of them beyond this score.
_MOST_SHORT_NODES = 64
_SHORT_REACH = 5.0
# What a rule may get wrong: the moments of V's normal score, and a category's share, relatively.
_MOMENT_ERROR = 1e-4
_SHARE_ERROR = 1e-6


class _Built(NamedTuple):
    """The tables of some of a chunk's models. The arrays have a row for every model."""

    pages: list[Page]
    entropy: Float[Array, " models"]  # E log P(X | Y): KL is this plus the objective
    poor_value: Float[Array, " models"]  # the objective above which a fit is poor
    cut_scores: Float[Array, "models cuts"]
    moment_error: Float[Array, " models"]
    share_error: Float[Array, " models"]


class _TileSpecs(NamedTuple):
    """What it takes to build each tile."""

    model: Int[Array, " tiles"]
    piece: Int[Array, " tiles"]  # the row of `_ladder` that holds its nodes
    key: TileKey


class _Sums(NamedTuple):
    """The sums of a ModelTile over each model."""

    mass: Float[Array, "models categories"]
    entropy: Float[Array, " models"]
    moments: Float[Array, "models 2"]


class Quadrature:
    """Chooses a rule for each model of a chunk, and builds tables on that rule or on finer ones.

    Nodes that all categories share are tried first, since they need fewer tiles. A narrow or
    distant component fails the test of those, and then each category gets nodes of its own.
    """

    def __init__(self, models: Model, rule: str, sizes: Sizes) -> None:
        (self.count,) = models.batch_shape
        self.rule = rule
        self.sizes = sizes
        self.tolerance = np.full(self.count, max(TOLERANCE, least_tolerance()))
        self.agreement = np.full(self.count, _AGREEMENT[settings().precision])
        self.doubt = WEAK
        self._categories = models.categories
        self._models = jax.device_put(
            jax.tree.map(lambda leaf: padded(leaf, sizes.page_tables), models)
        )
        self.nodes = np.full(self.count, _FIRST_NODES)
        # Hermite nodes are quantiles, which only a single component has in closed form.
        self._shared = np.full(self.count, rule != "hermite" or not models.has_own_nodes)

        waiting = np.ones(self.count, bool)
        trial = self.tabulate(waiting, self.nodes)
        first_trial = trial
        while (waiting := waiting & self._fails(trial)).any():
            self.nodes[waiting] *= 2
            if models.has_own_nodes:
                gives_up = waiting & self._shared & (self.nodes > _MOST_SHARED_NODES)
                self._shared[gives_up] = False
                self.nodes[gives_up] = _FIRST_NODES
            trial = self.tabulate(waiting, self.nodes)
        self.exact = trial if trial is first_trial else self.tabulate(~waiting, self.nodes)
        # Those of the last whole rule that each model was given.
        self._cut_scores = self.exact.cut_scores

    def _fails(self, trial: _Built) -> Flags:
        """V is uniform and the shares are often known, so a rule can be tested for free."""
        errors = np.array(fetch((trial.moment_error, trial.share_error)))
        moments, shares = errors[:, : self.count]
        good = (moments < _MOMENT_ERROR) & (~self._shared | (shares < _SHARE_ERROR))
        return ~good & (self.nodes < _MOST_SEARCH_NODES)

    def chunk(self) -> Chunk:
        """What the search needs."""
        every = np.ones(self.count, bool)
        short = self.tabulate(
            every, np.minimum(self.nodes // 2, _MOST_SHORT_NODES), reach=_SHORT_REACH
        )
        return Chunk(
            self.sizes,
            exact=self.exact.pages,
            short=short.pages,
            finer=lambda: self.exact.pages,
            impression=impression_of_pages(short.pages),
            tolerance=self.tolerance,
            leeway=np.full(self.count, LEEWAY),
            awkward=np.full(self.count, self._categories >= MANY_CATEGORIES),
            large=np.zeros(self.count, bool),
            poor_value=self.exact.poor_value,
        )

    @property
    def first(self) -> Tabulated:
        return Tabulated(np.ones(self.count, bool), self.exact.pages, self.exact.entropy)

    def finer(self, step: int, chosen: Flags) -> Iterator[Tabulated]:
        """Each step doubles the nodes. Before it does, the sinh rule tries those between its own."""
        doublings, between = divmod(step, 2) if self.rule == "sinh" else (step, 0)
        nodes = self.nodes << doublings
        chosen = chosen & (nodes << between <= MOST_NODES[self.rule])
        tiles = np.cumsum(np.where(chosen, self.tile_counts(nodes), 0))
        group = tiles // (_MOST_PAGES * self.sizes.page_tiles)
        for number in np.unique(group[chosen]):
            part = chosen & (group == number)
            built = self.tabulate(part, nodes, bool(between))
            whole = padded(part & (not between), self.sizes.page_tables, False)
            entropy, self._cut_scores = _trusted(
                whole, built.entropy, built.cut_scores, self._cut_scores
            )
            yield Tabulated(part, built.pages, entropy, bool(between))

    def misled(self, family: Family, rise: Floats, params: Floats) -> Flags:
        return (np.abs(rise) > _MISLEADING) | family.may_hide_a_ridge(list(params.T))

    def restarted(self, chosen: Flags) -> "Quadrature":
        other = copy.copy(self)
        other.nodes = np.minimum(_RESTART_FACTOR * self.nodes, MOST_NODES[self.rule] // 2)
        other.exact = other.tabulate(chosen, other.nodes)
        other._cut_scores = other.exact.cut_scores
        return other

    def tile_counts(self, nodes: Integers) -> Integers:
        runs = np.where(self._shared, max(self._categories - 2, 1), self._categories)
        return runs * (nodes // TILE)

    def _specs(self, counts: Integers, nodes: Integers) -> _TileSpecs:
        """Those of all tiles, on the host, for models with these numbers of tiles and nodes."""
        model = run_numbers(counts)
        pieces = nodes[model] // TILE
        run, piece = np.divmod(run_positions(counts), pieces)
        shared = tile_keys(self._categories, shared=True)
        own = tile_keys(self._categories, shared=False)

        def choose(if_shared: Integers, if_own: Integers) -> Integers:
            return np.where(self._shared[model], if_shared.take(run, mode="clip"), if_own[run])

        specs = _TileSpecs._make([model, pieces + piece, jax.tree.map(choose, shared, own)])
        return jax.tree.map(lambda field: field.astype(np.int32), specs)

    def tabulate(
        self, chosen: Flags, nodes: Integers, between: bool = False, reach: float = REACH
    ) -> _Built:
        """The tables of the chosen models, with these numbers of nodes. See `base_rule` for `between`."""
        counts = np.where(chosen, self.tile_counts(nodes), 0)
        specs = self._specs(counts, nodes)
        plans = list(plan_pages(counts, self.sizes))
        page_specs = [
            jax.tree.map(functools.partial(plan.rows, sizes=self.sizes), specs) for plan in plans
        ]
        x, w = _ladder(self.rule, between, int(nodes[chosen].max()))
        ladder = BaseRule._make([x, w, np.float64(reach)])

        rows = self.sizes.page_tables
        sums = _Sums._make(
            [np.zeros((rows, self._categories)), np.zeros(rows), np.zeros((rows, 2))]
        )
        filled = []
        for plan, own in zip(plans, page_specs, strict=True):
            tiles, sums = _fill(
                self.rule, self._models, ladder, own, np.int32(plan.stop - plan.start), sums
            )
            filled.append(tiles)
        # The cutpoints and the total weight of a model are known only after all its tiles.
        cuts, *summary = _summarise(self._models, sums)
        pages = [
            plan.page(_complete(tiles, own, cuts, sums))
            for plan, own, tiles in zip(plans, page_specs, filled, strict=True)
        ]
        return _Built(pages, *summary)


@functools.cache
def _ladder(rule: str, between: bool, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rules of 16, 32, ... `most` nodes, a tile to a row. That of n nodes starts at row n / TILE."""
    ladder = np.zeros((2, 2 * MOST_NODES[rule]))
    nodes = TILE
    while nodes <= most:
        ladder[:, nodes : 2 * nodes] = base_rule(rule, nodes, between)
        nodes *= 2
    x, w = ladder.reshape(2, -1, TILE)
    return x, w


@kernel(static=1, fuse=True)
def _fill(
    rule: str, models: Model, ladder: BaseRule, specs: _TileSpecs, count: Array, sums: _Sums
) -> tuple[Tiles, _Sums]:
    """A page whose first `count` tiles have their nodes and weights, which are added to `sums`."""
    capacity = len(specs.model)
    width = page_block(capacity)

    def one_tile(spec: _TileSpecs) -> ModelTile:
        model = take_rows(models, spec.model)
        base = BaseRule(
            take_rows(ladder.x, spec.piece), take_rows(ladder.w, spec.piece), ladder.reach
        )
        return model_tile(model, rule, base, spec.key)

    def fill_block(block: Array, carry: tuple[Tiles, _Sums]) -> tuple[Tiles, _Sums]:
        tiles, sums = carry
        start = block * width
        own = jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, start, width), specs)
        built = jax.vmap(one_tile)(own)
        v, weight = jax.tree.map(
            lambda field, rows: lax.dynamic_update_slice_in_dim(field, rows, start, 0),
            (tiles.v, tiles.weight),
            (built.v, built.weight),
        )
        model = jnp.where(start + jnp.arange(width) < count, own.model, len(sums.entropy))
        terms = _Sums(built.mass, built.entropy, built.moments)
        sums = jax.tree.map(lambda total, term: total.at[model].add(term, mode="drop"), sums, terms)
        return tiles._replace(v=v, weight=weight), sums

    return lax.fori_loop(0, -(-count // width), fill_block, (Tiles.zeros(capacity), sums))


@kernel()
def _summarise(models: Model, sums: _Sums) -> tuple[Unit, *tuple[Array, ...]]:
    """The cutpoints, and then the arrays of a _Built."""
    total = sums.mass.sum(axis=1)
    cuts = cutpoints(models, sums.mass)
    mean, square = sums.moments.T / total[None]
    share_error = jnp.zeros_like(total)
    if models.shares is not None:
        # A category too rare to move a divergence need not be resolved.
        share_error = jnp.max(jnp.abs(sums.mass - models.shares) / (models.shares + 1e-6), axis=1)
    moment_error = jnp.abs(mean) + jnp.abs(square - 1)
    entropy = sums.entropy / total
    poor = poor_value(entropy, sums.mass / total[:, None])
    return cuts, entropy, poor, cuts.score, moment_error, share_error


@bookkeeping()
def _trusted(whole: Array, entropy: Array, cut_scores: Array, before: Array) -> tuple[Array, Array]:
    """The entropy, but NaN where the nodes between find other cutpoints; and those to compare with next."""
    xp = array_module(entropy)
    # Wrong cutpoints raise the divergence on both rules alike, which their gap would not show.
    agree = abs(cut_scores - before).max(axis=1) < 1e-6
    return xp.where(whole | agree, entropy, np.nan), xp.where(whole[:, None], cut_scores, before)


@kernel(donate="tiles")
def _complete(tiles: Tiles, specs: _TileSpecs, cuts: Unit, sums: _Sums) -> Tiles:
    """The tiles with their cutpoints, and with weights that sum to 1 over each model."""
    scale = 1 / sums.mass.sum(axis=1)[specs.model, None]
    pairs = cut_pairs(specs.key.lower_cut, sums.mass.shape[1])
    return tiles._replace(
        weight=Parts(*(weight * scale for weight in tiles.weight)),
        cuts=Unit(*(field[specs.model[:, None, None], pairs] for field in cuts)),
    )
