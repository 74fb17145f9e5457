"""The global search: many starts on short tables, then the best few finished on the exact ones."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from jaxcop.copulas.families.base import Effort, Family, Use
from jaxcop.copulas.registry import GAUSSIAN, get_family
from jaxcop.engine.choosing import best_distinct
from jaxcop.engine.descent import descend
from jaxcop.engine.fits import Candidates
from jaxcop.engine.lanes import take_rows
from jaxcop.engine.sizes import PAGE_BLOCKS, TURNS, Sizes
from jaxcop.engine.starts import (
    Impression,
    has_rivals,
    impression_of,
    rivals_of,
    start_count,
    start_slots,
    start_uses,
    starts_in_use,
    starts_of,
)
from jaxcop.engine.tables import Page, Tables, owners, padded
from jaxcop.engine.workspace import Optima, Problems
from jaxcop.numerics.status import Status, succeeded
from jaxcop.numerics.types import Flags, Floats
from jaxcop.runtime.devices import fetch, settings
from jaxcop.runtime.kernels import kernel

# Below this polyserial correlation, rotations of either sign can win.
WEAK = 0.25
# Optima of a short table within this of the best are all finished. A short table that is off by
# a quarter of it is not trusted, and the starts are run again on a finer one.
LEEWAY = 1e-2
# Tables with this many categories have rival optima often enough to count as awkward.
MANY_CATEGORIES = 4
# The optima of a candidate that are finished, by the number of parameters.
_KEPT_SLOTS = {2: 4}
# Rivals are tried this often at most, and again only where they have gained this much.
_RIVAL_ROUNDS = 3
_NEW_OPTIMUM = 1e-6


class Chunk(NamedTuple):
    """The tables that are searched together, and what is known of each."""

    sizes: Sizes
    exact: Tables
    short: Tables  # cheap approximations, on which the starts are run; or `exact` itself
    finer: Callable[[], Tables]  # builds better ones, for where those prove too rough
    tolerance: Floats  # the gain that is worth a step
    leeway: Floats  # see LEEWAY
    awkward: Flags  # whether a table needs the further starts, whatever its dependence
    # The tables on which the finer one may stand in for the exact one, wherever it agrees with the
    # short one. They must be large enough for the finer one to be much the more accurate.
    large: Flags
    # For models: the value above which a fit is poor, and so worth more rivals.
    poor_value: Float[Array, " tables"] | None = None

    @property
    def is_shortened(self) -> bool:
        return self.short is not self.exact


class _Limits(NamedTuple):
    """The arrays of a Chunk on the device, filled up to its capacity."""

    tolerance: Float[Array, " tables"]
    leeway: Float[Array, " tables"]
    awkward: Bool[Array, " tables"]
    large: Bool[Array, " tables"]


class _Kept(NamedTuple):
    """Rough optima, best first, as the lanes that will finish them."""

    problems: Problems
    value: Float[Array, "tables turns slots"]


class Search:
    """Fits families to the tables of a chunk. Everything but `rho` stays on the device.

    The Gaussian is fitted at once, and gives the sign and strength of the dependence. A family is
    fitted after those that it contains, which give its starts.
    """

    def __init__(self, chunk: Chunk, optimizer: optax.GradientTransformation | None = None) -> None:
        self.chunk = chunk
        self.optimizer = optimizer
        self.count = len(chunk.tolerance)
        # For each family: the distinct optima of each candidate, best first, and which are fitted.
        self.optima: dict[Family, Optima] = {}
        self._fitted: dict[Family, Flags] = {}

        capacity = chunk.sizes.tables
        arrays = chunk.tolerance, chunk.leeway, chunk.awkward, chunk.large
        limits = _Limits(*jax.device_put([padded(array, capacity) for array in arrays]))
        impression = Impression(*np.zeros((3, capacity)))
        for page in chunk.short:
            impression = _add_impression(page, impression)
        self._rho, self._limits = _first_guess(impression, limits)
        self.run({GAUSSIAN: Candidates(np.arange(self.count), np.zeros(self.count, int))})
        self._rho = _correlation(self.optima[GAUSSIAN])
        self.rho: Floats = np.asarray(fetch(self._rho))[: self.count]

    def _masks(self, candidates: Mapping[Family, Candidates]) -> dict[Family, Flags]:
        """The candidates of each family, in the shape (tables, TURNS)."""
        masks = {family: np.zeros((self.chunk.sizes.tables, TURNS), bool) for family in candidates}
        for family, own in candidates.items():
            masks[family][own.problem, own.rotation // 90] = True
        return masks

    def run(self, candidates: Mapping[Family, Candidates]) -> None:
        """Fit them, into `optima`."""
        wanted = self._masks(candidates)
        needed = {family: mask.copy() for family, mask in wanted.items()}
        for family, mask in wanted.items():
            for inner in map(get_family, family.contains):
                inner_mask = needed.setdefault(inner, np.zeros_like(mask))
                if inner.positive_only:
                    inner_mask |= mask
                else:
                    inner_mask[:, 0] |= mask.any(axis=1)
        self._fit({family: mask for family, mask in needed.items() if not family.contains})
        self._fit({family: mask for family, mask in needed.items() if family.contains})

    def anew(self, candidates: Mapping[Family, Candidates], tables: Tables) -> dict[Family, Optima]:
        """The optima that every start leads to on other `tables`, for candidates that have been run."""
        other = copy.copy(self)
        other.chunk = self.chunk._replace(exact=tables, finer=lambda: tables)
        found, _ = other._explore(self._masks(candidates), tables, every_start=True)
        return other._with_rivals(found)

    def _fit(self, wanted: Mapping[Family, Flags]) -> None:
        """Fit the candidates that are still missing, of families that do not depend on each other."""
        missing = {}
        for family, mask in wanted.items():
            fitted = self._fitted.setdefault(family, np.zeros_like(mask))
            if (mask & ~fitted).any():
                missing[family] = mask & ~fitted
                fitted |= mask
        found, doubtful = self._explore(missing, self.chunk.short)
        if self.chunk.is_shortened:
            found = self._looked_at_again(found, doubtful)
        for family, optima in found.items():
            known = self.optima.get(family)
            self.optima[family] = optima if known is None else _merge(known, optima, self._limits)

    def _looked_at_again(
        self, first: Mapping[Family, Optima], doubtful: Mapping[Family, Array]
    ) -> dict[Family, Optima]:
        """The `first` optima, with those that the finer tables lead to."""
        found = dict(first)
        several = {family: doubtful[family] for family in found if start_count(family) > 1}
        masks = fetch(list(several.values())) if several else []
        again = {
            family: np.asarray(mask)
            for family, mask in zip(several, masks, strict=True)
            if mask.any()
        }
        if again:
            others, _ = self._explore(again, self.chunk.finer(), every_start=True)
            for family, optima in others.items():
                found[family] = _merge(found[family], optima, self._limits)
        return self._with_rivals(found)

    def _with_rivals(self, first: Mapping[Family, Optima]) -> dict[Family, Optima]:
        """The `first` optima, and those that the rivals of the best lead to. A winner gets rivals in turn."""
        found = dict(first)
        limits = self._limits
        # The values of each candidate when its rivals were last tried.
        before: dict[Family, Array | Floats] = {
            family: np.full(optima.value.shape, np.inf)
            for family, optima in found.items()
            if has_rivals(family)
        }
        for _ in range(_RIVAL_ROUNDS):
            rivals = {
                family: _rivals(family, found[family], values, limits, self.chunk.poor_value)
                for family, values in before.items()
            }
            masks = fetch([own.wanted for own in rivals.values()]) if rivals else []
            starts = {
                family: rivals[family]
                for family, mask in zip(rivals, masks, strict=True)
                if mask.any()
            }
            if not starts:
                break
            before = {family: found[family].value for family in starts}
            # A rival may lie very near the optimum that it beats, so none is dropped as a follower.
            others = self._descend(starts, self.chunk.finer(), drop_followers=False)[0]
            for family, optima in others.items():
                found[family] = _merge(found[family], optima, limits)
        return found

    def _explore(
        self, wanted: Mapping[Family, Flags], short: Tables, every_start: bool = False
    ) -> tuple[dict[Family, Optima], dict[Family, Array]]:
        """The exact optima that the starts lead to, and where `short` proved too rough to trust."""
        limits = self._limits
        starts = {}
        for family, mask in wanted.items():
            inner = {name: self.optima[get_family(name)].params for name in family.contains}
            starts[family] = _starts(family, mask, self._rho, inner, limits, np.bool_(every_start))
        return self._descend(starts, short, drop_followers=True)

    def _descend(
        self, starts: Mapping[Family, Problems], short: Tables, drop_followers: bool
    ) -> tuple[dict[Family, Optima], dict[Family, Array]]:
        """`_explore`, from these starts."""
        chunk = self.chunk
        limits = self._limits
        rough = descend(
            starts, short, chunk.sizes, drop_followers=drop_followers, optimizer=self.optimizer
        )
        if not chunk.is_shortened:
            return {family: _best_few(rough[family], limits) for family in starts}, {}
        kept = {family: _keep(starts[family], rough[family], limits) for family in starts}
        exact = self._finish(kept, by_agreement=short is chunk.short and bool(chunk.large.any()))
        found = {}
        doubtful = {}
        for family in starts:
            found[family], doubtful[family] = _rank(exact[family], kept[family].value, limits)
        return found, doubtful

    def _finish(self, kept: Mapping[Family, _Kept], by_agreement: bool) -> dict[Family, Optima]:
        """Descend from the rough optima on the exact tables.

        With `by_agreement`, a large table's finer one is tried first. Where it confirms a rough
        value to the tolerance, its own error is far smaller, and the exact table is spared.
        """
        chunk = self.chunk
        problems = {family: own.problems for family, own in kept.items()}
        if not by_agreement or not kept:
            return descend(problems, chunk.exact, chunk.sizes, optimizer=self.optimizer)
        trials = {family: _on_large_tables(own, self._limits) for family, own in problems.items()}
        finer = descend(trials, chunk.finer(), chunk.sizes, optimizer=self.optimizer)
        left = {family: _unconfirmed(own, finer[family]) for family, own in kept.items()}
        exact = descend(left, chunk.exact, chunk.sizes, optimizer=self.optimizer)
        return {
            family: _where_wanted(left[family], exact[family], finer[family]) for family in kept
        }


def least_tolerance() -> float:
    """A smaller gain would be lost in the rounding of the objective."""
    return 20 * float(np.finfo(settings().precision).eps)


@kernel()
def _add_impression(page: Page, total: Impression) -> Impression:
    width = len(page.cell_weight) // PAGE_BLOCKS

    def add_block(block: Array, total: Impression) -> Impression:
        tile = block * width + jnp.arange(width)
        table = owners(page, tile)
        terms = impression_of(take_rows(page.tiles, tile).tiles_last())
        return jax.tree.map(lambda sums, own: sums.at[table].add(own, mode="drop"), total, terms)

    return jax.lax.fori_loop(0, -(-page.tile_count.sum() // width), add_block, total)


@kernel()
def _first_guess(impression: Impression, limits: _Limits) -> tuple[Array, _Limits]:
    return impression.rho, limits._replace(awkward=limits.awkward | (impression.rare > 0))


@kernel()
def _correlation(gaussian: Optima) -> Array:
    return gaussian.params[:, 0, 0, 0]


@kernel(static=1)
def _starts(
    family: Family,
    wanted: Bool[Array, "tables turns"],
    rho: Float[Array, " tables"],
    inner: Mapping[str, Float[Array, "tables turns slots p"]],
    limits: _Limits,
    every_start: Bool[Array, ""],
) -> Problems:
    """The lanes that start each wanted candidate."""
    # Steps are cheap here, and a tight optimum lets the exact table accept its first evaluation.
    tolerance = jnp.broadcast_to(limits.tolerance[:, None, None] / 3, (*wanted.shape, 1))
    if not family.parameters:
        return Problems(wanted[..., None], jnp.zeros((*tolerance.shape, 0)), tolerance)
    best = {name: params[:, :, 0] for name, params in inner.items()}
    anchor = np.array([use is Use.ANCHOR for use in start_uses(family)])
    problems = Problems(
        wanted[..., None] & starts_in_use(family, rho, limits.awkward, every_start),
        starts_of(family, rho, best),
        # No gain is worth a step from an anchor, so it is only evaluated.
        jnp.where(anchor[None, None], jnp.inf, tolerance),
    )
    return _with_spare_slots(family, problems) if len(anchor) > 1 else problems


@kernel(static=1)
def _rivals(
    family: Family, found: Optima, before: Array, limits: _Limits, poor_value: Array | None
) -> Problems:
    best_value = found.value[..., 0]
    hard = poor = jnp.zeros(best_value.shape, bool)
    if poor_value is not None:
        hard = jnp.broadcast_to(limits.awkward[:, None], best_value.shape)
        poor = best_value > poor_value[: len(best_value), None]
    effort = Effort(hard_model=hard, doubtful_fit=hard | poor)
    points, when = rivals_of(family, found.params[:, :, 0], effort)
    tolerance = jnp.broadcast_to(limits.tolerance[:, None, None] / 3, when.shape)
    is_new = found.value[..., :1] < before[..., :1] - _NEW_OPTIMUM
    return _with_spare_slots(family, Problems(when & is_new, points, tolerance))


def _with_spare_slots(family: Family, problems: Problems) -> Problems:
    """The problems in the shape that all families of their size share."""
    spare = start_slots(family) - problems.params.shape[2]

    def filled(field: Array) -> Array:
        return jnp.pad(field, [(0, spare * (axis == 2)) for axis in range(field.ndim)])

    return jax.tree.map(filled, problems)


@kernel()
def _keep(starts: Problems, rough: Optima, limits: _Limits) -> _Kept:
    """The rough optima that are worth finishing."""
    slots = _KEPT_SLOTS.get(rough.params.shape[-1], rough.value.shape[-1])
    least = rough.value.min(axis=2, keepdims=True)
    near = rough.value < least + limits.leeway[:, None, None]
    # An anchor is finished only if it is the best of all.
    kept = best_distinct(rough, limits.tolerance, slots, near & jnp.isfinite(starts.tolerance))
    tolerance = jnp.broadcast_to(limits.tolerance[:, None, None], kept.value.shape)
    return _Kept(Problems(kept.status != Status.ABSENT, kept.params, tolerance), kept.value)


@kernel()
def _best_few(optima: Optima, limits: _Limits) -> Optima:
    slots = _KEPT_SLOTS.get(optima.params.shape[-1], optima.value.shape[-1])
    return best_distinct(optima, limits.tolerance, slots, jnp.isfinite(optima.value))


@kernel()
def _on_large_tables(problems: Problems, limits: _Limits) -> Problems:
    return problems._replace(wanted=problems.wanted & limits.large[:, None, None])


@kernel()
def _unconfirmed(kept: _Kept, finer: Optima) -> Problems:
    problems = kept.problems
    confirmed = succeeded(finer.status) & (jnp.abs(finer.value - kept.value) <= problems.tolerance)
    params = jnp.where(succeeded(finer.status)[..., None], finer.params, problems.params)
    return Problems(problems.wanted & ~confirmed, params, problems.tolerance)


@kernel()
def _where_wanted(problems: Problems, found: Optima, otherwise: Optima) -> Optima:
    return found.where(problems.wanted, otherwise)


@kernel()
def _rank(exact: Optima, rough_value: Array, limits: _Limits) -> tuple[Optima, Array]:
    """The exact optima in order, and the candidates whose best is far from the rough one."""
    ranked = best_distinct(
        exact, limits.tolerance, exact.value.shape[-1], jnp.isfinite(exact.value)
    )
    return ranked, jnp.abs(ranked.value[..., 0] - rough_value[..., 0]) > limits.leeway[:, None] / 4


@kernel()
def _merge(first: Optima, second: Optima, limits: _Limits) -> Optima:
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=2), first, second)
    return best_distinct(both, limits.tolerance, first.value.shape[-1], jnp.isfinite(both.value))
