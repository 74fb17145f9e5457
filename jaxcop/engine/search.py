"""The global search: many starts on short tables, then the best few finished on the exact ones."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcop.copulas.families.base import Effort, Family, Use
from jaxcop.copulas.registry import GAUSSIAN, get_family
from jaxcop.engine.choosing import best_distinct
from jaxcop.engine.descent import descend
from jaxcop.engine.lanes import Optima, Problems
from jaxcop.engine.sizes import TURNS, Sizes
from jaxcop.engine.starts import (
    Impression,
    has_rivals,
    rivals_of,
    start_count,
    start_slots,
    start_uses,
    starts_in_use,
    starts_of,
)
from jaxcop.engine.tables import Tables
from jaxcop.numerics.ragged import padded
from jaxcop.numerics.scoring import ROUNDINGS
from jaxcop.numerics.status import Status, succeeded
from jaxcop.numerics.types import AnyArray, Flags, Floats
from jaxcop.runtime.arrays import array_module, is_traced
from jaxcop.runtime.devices import fetch, settings
from jaxcop.runtime.kernels import bookkeeping, is_inlined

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
# Where a large table's short and finer ones agree to this many tolerances, the finer is within one
# of the exact. tests/engine/finer_errors.py measures that.
_CONFIRMED = 1000
_UNTURNED = np.arange(TURNS)[None] == 0

Item = TypeVar("Item")
# The candidates of each family, in the shape (tables, TURNS).
Wanted = Mapping[Family, AnyArray]


class Chunk(NamedTuple):
    """The tables that are searched together, and what is known of each."""

    sizes: Sizes
    exact: Tables
    short: Tables  # cheap approximations, on which the starts are run; or `exact` itself
    # It builds better ones, for where those prove too rough. A rough search has none, and no rivals.
    finer: Callable[[], Tables] | None
    impression: Impression
    tolerance: Floats  # the gain that is worth a step
    leeway: Floats  # see LEEWAY
    awkward: AnyArray  # whether a table needs the further starts, whatever its dependence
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


class _Contest(NamedTuple):
    """The optima so far, and those of the families that may yet gain when their rivals were last tried."""

    optima: dict[Family, Optima]
    values_before: dict[Family, AnyArray]


class Search(NamedTuple):
    """Fits families to the tables of a chunk, on the device or under a trace. `start_search` makes one.

    The Gaussian has been fitted, and gives the sign and strength of the dependence. A family is
    fitted after those that it contains, which give its starts.
    """

    chunk: Chunk
    optimizer: optax.GradientTransformation | None
    limits: _Limits
    rho: Float[Array, " tables"]
    # For each family that has been fitted: the distinct optima of each candidate, best first.
    optima: Mapping[Family, Optima]

    def with_fits(self, wanted: Wanted) -> "Search":
        """The search once it has fitted these candidates, and those that they contain."""
        needed = dict(wanted)
        for family, mask in wanted.items():
            for inner in map(get_family, family.contains):
                if inner is not GAUSSIAN:
                    own = (
                        mask if inner.positive_only else mask.any(axis=1, keepdims=True) & _UNTURNED
                    )
                    needed[inner] = needed.get(inner, False) | own
        if GAUSSIAN in needed:
            needed[GAUSSIAN] = needed[GAUSSIAN] & ~_UNTURNED
        needed = {family: mask for family, mask in needed.items() if _may_hold(mask)}
        inner_first = self._fitted({own: needed[own] for own in needed if not own.contains})
        return inner_first._fitted({own: needed[own] for own in needed if own.contains})

    def anew(self, wanted: Wanted, tables: Tables) -> dict[Family, Optima]:
        """The optima that every start leads to on other `tables`, for candidates that have been fitted."""
        other = self._replace(chunk=self.chunk._replace(exact=tables, finer=lambda: tables))
        found, _ = other._explore(wanted, tables, every_start=True)
        return other._with_rivals(found, lambda: tables)

    def _fitted(self, wanted: Wanted) -> "Search":
        """`with_fits`, for families that do not depend on each other."""
        found, doubtful = self._explore(wanted, self.chunk.short)
        if finer := self.chunk.finer:
            several = {family: mask for family, mask in doubtful.items() if start_count(family) > 1}
            if again := _still_wanted(several, lambda mask: mask):
                found = self._merged(found, self._explore(again, finer(), every_start=True)[0])
            found = self._with_rivals(found, finer)
        return self._replace(optima=self._merged(self.optima, found))

    def _merged(
        self, known: Mapping[Family, Optima], others: Mapping[Family, Optima]
    ) -> dict[Family, Optima]:
        return dict(known) | {
            family: _merge(known[family], optima, self.limits) if family in known else optima
            for family, optima in others.items()
        }

    def _with_rivals(
        self, first: Mapping[Family, Optima], finer: Callable[[], Tables]
    ) -> dict[Family, Optima]:
        """The `first` optima, and those that the rivals of the best lead to. A winner gets rivals in turn."""

        def challenged(contest: _Contest) -> _Contest:
            found, before = contest
            rivals = {
                family: _rivals(family, found[family], values, self.limits, self.chunk.poor_value)
                for family, values in before.items()
            }
            starts = _still_wanted(rivals, lambda own: own.wanted)
            if not starts:
                return _Contest(found, {})
            # A rival may lie very near the optimum that it beats, so none is dropped as a follower.
            others, _ = self._descend(starts, finer(), drop_followers=False)
            values: dict[Family, AnyArray] = {family: found[family].value for family in starts}
            return _Contest(self._merged(found, others), values)

        open_to_rivals = {family: first[family] for family in first if has_rivals(family)}
        never_tried: dict[Family, AnyArray] = {
            family: np.full(own.value.shape, np.inf) for family, own in open_to_rivals.items()
        }
        end = _repeated(_RIVAL_ROUNDS, challenged, _Contest(open_to_rivals, never_tried))
        return dict(first) | end.optima

    def _explore(
        self, wanted: Wanted, short: Tables, every_start: bool = False
    ) -> tuple[dict[Family, Optima], dict[Family, Array]]:
        """The exact optima that the starts lead to, and where `short` proved too rough to trust."""
        # A thorough search on the exact table has no later stage that could finish an anchor.
        rough = not self.chunk.finer
        options = np.array([every_start, not rough and not self.chunk.is_shortened, rough])
        starts = {}
        for family, mask in wanted.items():
            inner = {name: self.optima[get_family(name)].params for name in family.contains}
            starts[family] = _starts(family, mask, self.rho, inner, self.limits, options)
        return self._descend(starts, short, drop_followers=True)

    def _descend(
        self, starts: Mapping[Family, Problems], short: Tables, drop_followers: bool
    ) -> tuple[dict[Family, Optima], dict[Family, Array]]:
        """`_explore`, from these starts."""
        chunk = self.chunk
        limits = self.limits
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
        value, its own error is far smaller, and the exact table is spared.
        """
        chunk = self.chunk
        problems = {family: own.problems for family, own in kept.items()}
        if not (by_agreement and chunk.finer):
            return descend(problems, chunk.exact, chunk.sizes, optimizer=self.optimizer)
        trials = {family: _on_large_tables(own, self.limits) for family, own in problems.items()}
        finer = descend(trials, chunk.finer(), chunk.sizes, optimizer=self.optimizer)
        left = {family: _unconfirmed(own, finer[family]) for family, own in kept.items()}
        exact = descend(left, chunk.exact, chunk.sizes, optimizer=self.optimizer)
        return {
            family: _where_wanted(left[family], exact[family], finer[family]) for family in kept
        }


def start_search(chunk: Chunk, optimizer: optax.GradientTransformation | None = None) -> Search:
    """Fit the Gaussian to every table."""
    capacity = chunk.sizes.tables
    arrays = chunk.tolerance, chunk.leeway, chunk.awkward, chunk.large
    limits = _Limits._make(padded(array, capacity) for array in arrays)
    rho, limits = _first_guess(chunk.impression, jax.device_put(limits) if is_inlined() else limits)
    in_use = np.arange(capacity)[:, None] < len(chunk.tolerance)
    search = Search(chunk, optimizer, limits, rho, {})._fitted({GAUSSIAN: in_use & _UNTURNED})
    return search._replace(rho=_correlation(search.optima[GAUSSIAN]))


def _repeated(count: int, step: Callable[[Item], Item], state: Item) -> Item:
    """A loop that a trace compiles only once, and in which the host may wait for the device."""
    if is_inlined() and jax.tree.leaves(state):
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    for _ in range(count):
        state = step(state)
    return state


def _may_hold(mask: AnyArray) -> bool:
    """Whether any of a mask is set. A trace cannot tell, so it does the work for the empty one too."""
    return is_traced(mask) or bool(mask.any())


def _still_wanted(
    items: Mapping[Family, Item], mask_of: Callable[[Item], Array]
) -> dict[Family, Item]:
    """Those whose masks may hold. It waits for the device."""
    masks = [mask_of(item) for item in items.values()]
    known = masks if is_inlined() or not masks else fetch(masks)
    both = zip(items.items(), known, strict=True)
    return {family: item for (family, item), mask in both if _may_hold(mask)}


def least_tolerance(precision: str | None = None) -> float:
    """A smaller gain would be lost in the rounding of the objective. By default, in the set precision."""
    return ROUNDINGS * float(np.finfo(precision or settings().precision).eps)


@bookkeeping()
def _first_guess(impression: Impression, limits: _Limits) -> tuple[Array, _Limits]:
    own = Impression(*(field[: len(limits.awkward)] for field in impression))
    return own.rho, limits._replace(awkward=limits.awkward | (own.rare > 0))


@bookkeeping()
def _correlation(gaussian: Optima) -> Array:
    return gaussian.params[:, 0, 0, 0]


@bookkeeping(static=1)
def _starts(
    family: Family,
    wanted: Bool[Array, "tables turns"],
    rho: Float[Array, " tables"],
    inner: Mapping[str, Float[Array, "tables turns slots p"]],
    limits: _Limits,
    options: Bool[Array, " 3"],
) -> Problems:
    """The lanes that start each wanted candidate."""
    xp = array_module(rho)
    every_start, anchors_descend, rough = options
    # Steps are cheap here, and a tight optimum lets the exact table accept its first evaluation.
    tolerance = xp.broadcast_to(limits.tolerance[:, None, None] / 3, (*wanted.shape, 1))
    if not family.parameters:
        return Problems(wanted[..., None], xp.zeros((*tolerance.shape, 0)), tolerance)
    best = {name: params[:, :, 0] for name, params in inner.items()}
    anchor = np.array([use is Use.ANCHOR for use in start_uses(family)])
    problems = Problems(
        wanted[..., None] & starts_in_use(family, rho, limits.awkward, every_start, rough),
        starts_of(family, rho, best),
        # No gain is worth a step from an anchor, so it is only evaluated.
        xp.where(anchor[None, None] & ~anchors_descend, xp.inf, tolerance),
    )
    return _with_spare_slots(family, problems) if len(anchor) > 1 else problems


@bookkeeping(static=1)
def _rivals(
    family: Family, found: Optima, before: Array, limits: _Limits, poor_value: Array | None
) -> Problems:
    xp = array_module(found)
    best_value = found.value[..., 0]
    hard = poor = xp.zeros(best_value.shape, bool)
    if poor_value is not None:
        hard = xp.broadcast_to(limits.awkward[:, None], best_value.shape)
        poor = best_value > poor_value[: len(best_value), None]
    effort = Effort(hard_model=hard, doubtful_fit=hard | poor)
    points, when = rivals_of(family, found.params[:, :, 0], effort)
    tolerance = xp.broadcast_to(limits.tolerance[:, None, None] / 3, when.shape)
    is_new = found.value[..., :1] < before[..., :1] - _NEW_OPTIMUM
    return _with_spare_slots(family, Problems(when & is_new, points, tolerance))


def _with_spare_slots(family: Family, problems: Problems) -> Problems:
    """The problems in the shape that all families of their size share, if kernels are to take them."""
    xp = array_module(problems)
    if xp is np:
        return problems
    spare = start_slots(family) - problems.params.shape[2]

    def filled(field: Array) -> Array:
        return xp.pad(field, [(0, spare * (axis == 2)) for axis in range(field.ndim)])

    return jax.tree.map(filled, problems)


@bookkeeping()
def _keep(starts: Problems, rough: Optima, limits: _Limits) -> _Kept:
    """The rough optima that are worth finishing."""
    xp = array_module(rough)
    slots = _KEPT_SLOTS.get(rough.params.shape[-1], rough.value.shape[-1])
    least = rough.value.min(axis=2, keepdims=True)
    near = rough.value < least + limits.leeway[:, None, None]
    # An anchor is finished only if it is the best of all.
    kept = best_distinct(rough, limits.tolerance, slots, near & xp.isfinite(starts.tolerance))
    tolerance = xp.broadcast_to(limits.tolerance[:, None, None], kept.value.shape)
    return _Kept(Problems(kept.status != Status.ABSENT, kept.params, tolerance), kept.value)


@bookkeeping()
def _best_few(optima: Optima, limits: _Limits) -> Optima:
    slots = _KEPT_SLOTS.get(optima.params.shape[-1], optima.value.shape[-1])
    return best_distinct(optima, limits.tolerance, slots)


@bookkeeping()
def _on_large_tables(problems: Problems, limits: _Limits) -> Problems:
    return problems._replace(wanted=problems.wanted & limits.large[:, None, None])


@bookkeeping()
def _unconfirmed(kept: _Kept, finer: Optima) -> Problems:
    xp = array_module(finer)
    problems = kept.problems
    gap = xp.abs(finer.value - kept.value)
    confirmed = succeeded(finer.status) & (gap <= _CONFIRMED * problems.tolerance)
    params = xp.where(succeeded(finer.status)[..., None], finer.params, problems.params)
    return Problems(problems.wanted & ~confirmed, params, problems.tolerance)


@bookkeeping()
def _where_wanted(problems: Problems, found: Optima, otherwise: Optima) -> Optima:
    return found.where(problems.wanted, otherwise)


@bookkeeping()
def _rank(exact: Optima, rough_value: Array, limits: _Limits) -> tuple[Optima, Array]:
    """The exact optima in order, and the candidates whose best is far from the rough one."""
    ranked = best_distinct(exact, limits.tolerance, exact.value.shape[-1])
    return ranked, abs(ranked.value[..., 0] - rough_value[..., 0]) > limits.leeway[:, None] / 4


@bookkeeping()
def _merge(first: Optima, second: Optima, limits: _Limits) -> Optima:
    xp = array_module(first)
    both = jax.tree.map(lambda a, b: xp.concatenate([a, b], axis=2), first, second)
    return best_distinct(both, limits.tolerance, first.value.shape[-1])
