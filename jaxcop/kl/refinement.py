"""Move each fit to finer quadrature rules until two of them agree on its divergence."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from jaxcop.engine.choosing import merit, take_slot
from jaxcop.engine.descent import descend
from jaxcop.engine.lanes import columns
from jaxcop.engine.search import Search, least_tolerance
from jaxcop.engine.single import MAX_STEPS
from jaxcop.engine.starts import start_count
from jaxcop.engine.status import Status, succeeded
from jaxcop.engine.tables import padded
from jaxcop.engine.workspace import Optima, Problems
from jaxcop.families.base import Family
from jaxcop.kl.quadrature import TOLERANCE, Quadrature
from jaxcop.kl.rules import MOST_NODES
from jaxcop.numerics.types import Flags, Integers
from jaxcop.numerics.unit import select
from jaxcop.runtime.devices import fetch, settings
from jaxcop.runtime.kernels import kernel

# Two rules agree if their divergences differ by no more than this.
_ACCURACY = {"float64": 1e-7, "float32": 1e-5}
# A runner-up is clearly beaten if it is behind by this many times its own error.
_SAFE_ERRORS = 10
# If the search's rule was off by this much, the starts are run again on this many times the nodes.
_MISLEADING = 1e-3
_FINER_FACTOR = 4
# The finer tables of a chunk are built this many pages at a time.
_MOST_PAGES = 8

# For each family, a flag for each model of the chunk.
ModelMasks = Mapping[Family, Flags]


class Divergences(NamedTuple):
    """The refined fit of each candidate, in arrays that start with (tables, TURNS)."""

    params: Array
    kl: Array
    error: Array
    status: Array


class _Fits(NamedTuple):
    """A family's optima, with divergences as their values, on the way to finer rules."""

    optima: Optima
    error: Float[Array, "tables turns slots"]  # the gap between the last two rules
    wanted: Bool[Array, "tables turns slots"]

    def unsettled(self, accuracy: Array) -> Array:
        """The fits whose rules do not yet agree, less the runners-up that are clearly beaten."""
        least = jnp.min(self.optima.value, axis=2, keepdims=True)
        beaten = self.optima.value - _SAFE_ERRORS * self.error > least
        return self.wanted & ~(self.error <= accuracy) & ~beaten


def refine(
    quadrature: Quadrature, search: Search, wanted: Mapping[Family, Flags]
) -> dict[Family, Divergences]:
    """The divergences of the wanted candidates, which `search` has fitted."""
    found = settled(quadrature, search.optima, wanted, search.optimizer)
    # A rule that was far off at the best optimum may have led every start to it.
    rises = {
        family: _was_misled(family, search.optima[family], found[family], quadrature.exact.entropy)
        for family in wanted
        if start_count(family) > 1
    }
    misled = {
        family: mask & wanted[family] for family, mask in _on_host(rises, search.count).items()
    }
    misled = {family: mask for family, mask in misled.items() if mask.any()}
    if misled:
        finer = quadrature.finer(np.any(list(misled.values()), axis=(0, 2)), _FINER_FACTOR)
        again = search.anew(misled, finer.exact.pages)
        for family, other in settled(finer, again, misled, search.optimizer).items():
            found[family] = _lower(found[family], other)
    return found


def settled(
    quadrature: Quadrature,
    optima: Mapping[Family, Optima],
    wanted: Mapping[Family, Flags],
    optimizer: optax.GradientTransformation | None = None,
) -> dict[Family, Divergences]:
    """The best of each wanted candidate's optima on `quadrature.exact`, once rules agree on them.

    A coarse rule can put two optima in the wrong order, and a sharp ridge can win by fitting its
    nodes rather than the model. So the runners-up are refined too, until they are clearly beaten.
    """
    accuracy = np.float64(_ACCURACY[settings().precision])
    fits = {}
    for family, mask in wanted.items():
        everywhere = padded(mask, quadrature.sizes.tables, False)
        fits[family] = _unrefined(optima[family], everywhere, quadrature.exact.entropy)
    _Climb(quadrature, optimizer, fits, accuracy).run(
        {family: np.asarray(mask.any(axis=1)) for family, mask in wanted.items()}
    )
    return {family: _best(own, accuracy) for family, own in fits.items()}


def _on_host(flags: Mapping[Family, Array], count: int) -> dict[Family, Flags]:
    fetched = fetch(list(flags.values()))
    return {
        family: np.asarray(tables)[:count] for family, tables in zip(flags, fetched, strict=True)
    }


class _Trial(NamedTuple):
    """How fits are tried on another rule."""

    between: bool  # whether that is the nodes between the present rule's, or a rule in itself
    tolerance: float
    rounds: int
    optimizer: optax.GradientTransformation | None


class _Climb:
    """The climb from the rules of the search to finer ones. It updates `fits`."""

    def __init__(
        self,
        quadrature: Quadrature,
        optimizer: optax.GradientTransformation | None,
        fits: dict[Family, _Fits],
        accuracy: np.float64,
    ) -> None:
        self.quadrature = quadrature
        self.optimizer = optimizer
        self.fits = fits
        self.accuracy = accuracy
        self.nodes = quadrature.nodes.copy()
        self.cut_scores = quadrature.exact.cut_scores

    def run(self, doubtful: ModelMasks) -> None:
        """`doubtful` marks, for each family, the models that have a fit to refine."""
        most = MOST_NODES[self.quadrature.rule]
        while True:
            doubtful = {family: models & (self.nodes < most) for family, models in doubtful.items()}
            if not any(models.any() for models in doubtful.values()):
                return
            if self.quadrature.rule == "sinh":
                doubtful = self._add_nodes_between(doubtful)
            doubtful = self._double_nodes(doubtful)

    def _add_nodes_between(self, doubtful: ModelMasks) -> ModelMasks:
        """Evaluate each fit once on the nodes between its rule's. The mean is a finer value."""
        # The gradient of the mean is half this rule's, so a step there gains a quarter as much.
        return self._try(doubtful, _Trial(True, 4 * TOLERANCE, rounds=1, optimizer=None))

    def _double_nodes(self, doubtful: ModelMasks) -> ModelMasks:
        """Descend again from each fit, on a new rule with twice the nodes."""
        self.nodes[_any(doubtful, len(self.nodes))] *= 2
        return self._try(doubtful, _Trial(False, TOLERANCE, MAX_STEPS, self.optimizer))

    def _try(self, doubtful: ModelMasks, trial: _Trial) -> ModelMasks:
        """Run a trial of the doubtful fits, and return the models that still have one."""
        quadrature = self.quadrature
        sizes = quadrature.sizes
        chosen = _any(doubtful, len(self.nodes))
        between = np.bool_(trial.between)
        tolerance = np.float64(max(trial.tolerance, least_tolerance()))
        left = {}
        for part in _parts(chosen, quadrature.tile_counts(self.nodes), sizes.page_tiles):
            tables = quadrature.tabulate(part, self.nodes, trial.between)
            mask = padded(part, sizes.tables, False)
            usable, self.cut_scores = _usable(mask, between, tables.cut_scores, self.cut_scores)
            problems = {
                family: _problems(self.fits[family], usable, tolerance, self.accuracy)
                for family, models in doubtful.items()
                if (models & part).any()
            }
            found = descend(
                problems, tables.pages, sizes, most_rounds=trial.rounds, optimizer=trial.optimizer
            )
            for family, optima in found.items():
                self.fits[family], left[family] = _update(
                    self.fits[family], optima, tables.entropy, between, self.accuracy
                )
        if not left:
            return {}
        # A model that has run out of nodes stays in doubt, and is not tried again.
        return {family: models & chosen for family, models in _on_host(left, len(chosen)).items()}


def _any(flags: Mapping[Family, Flags], count: int) -> Flags:
    return np.any([np.zeros(count, bool), *flags.values()], axis=0)


def _parts(chosen: Flags, tile_counts: Integers, page_tiles: int) -> Iterator[Flags]:
    """The chosen models, in groups whose tables fit in memory together."""
    group = np.cumsum(np.where(chosen, tile_counts, 0)) // (_MOST_PAGES * page_tiles)
    for number in np.unique(group[chosen]):
        yield chosen & (group == number)


def _for_lanes(by_model: Array, like: Array) -> Array:
    return by_model[: len(like), None, None]


@kernel()
def _unrefined(optima: Optima, wanted: Bool[Array, "tables turns"], entropy: Array) -> _Fits:
    kl = optima.value + _for_lanes(entropy, wanted)
    present = wanted[..., None] & (optima.status != Status.ABSENT)
    return _Fits(optima._replace(value=kl), jnp.full_like(kl, jnp.inf), present)


@kernel()
def _usable(chosen: Array, between: Array, cut_scores: Array, before: Array) -> tuple[Array, Array]:
    """The models on which the new rule can be trusted, and the cutpoints to compare with next."""
    # Wrong cutpoints raise the divergence on both rules alike, which their gap would not show.
    agree = jnp.max(jnp.abs(cut_scores - before), axis=1)[: len(chosen)] < 1e-6
    replaced = jnp.pad(chosen & ~between, (0, len(before) - len(chosen)))
    return chosen & (agree | ~between), jnp.where(replaced[:, None], cut_scores, before)


@kernel()
def _problems(fits: _Fits, usable: Array, tolerance: Array, accuracy: Array) -> Problems:
    wanted = fits.unsettled(accuracy) & usable[:, None, None]
    return Problems(wanted, fits.optima.params, jnp.full(wanted.shape, tolerance))


@kernel()
def _update(
    fits: _Fits, found: Optima, entropy: Array, between: Array, accuracy: Array
) -> tuple[_Fits, Array]:
    """The fits after the descents `found` on another rule, and the models that are still in doubt."""
    before = fits.optima
    change = found.value + _for_lanes(entropy, found.value) - before.value
    # The nodes between count only where they leave the optimum in place. The mean of the two rules
    # is then the finer value.
    stayed = succeeded(found.status) & jnp.isfinite(before.value)
    averaged = before._replace(value=before.value + change / 2)
    moved = found._replace(value=found.value + _for_lanes(entropy, found.value))
    after = select(between, averaged, moved)
    used = jnp.where(between, stayed, found.status != Status.ABSENT)
    optima = after.where(used, before)
    error = jnp.where(used, jnp.abs(optima.value - before.value), fits.error)
    fits = fits._replace(optima=optima, error=error)
    return fits, fits.unsettled(accuracy).any(axis=(1, 2))


@kernel()
def _best(fits: _Fits, accuracy: Array) -> Divergences:
    optima = fits.optima
    unresolved = ~(fits.error <= accuracy) & succeeded(optima.status)
    status = jnp.where(unresolved, jnp.int32(Status.INACCURATE), optima.status)
    slot = jnp.argmin(merit(optima, jnp.full(len(optima.value), TOLERANCE)), axis=2)
    # Rounding can leave the divergence of a perfect match just below 0.
    every = Divergences(optima.params, jnp.maximum(optima.value, 0), fits.error, status)
    return jax.tree.map(lambda field: take_slot(field, slot), every)


@kernel(static=1)
def _was_misled(
    family: Family, rough: Optima, found: Divergences, entropy: Array
) -> Bool[Array, "tables turns"]:
    rough_kl = rough.value + _for_lanes(entropy, rough.value)
    far_off = jnp.abs(found.kl - rough_kl[..., 0]) > _MISLEADING
    return far_off | family.may_hide_a_ridge(columns(found.params))


@kernel()
def _lower(found: Divergences, other: Divergences) -> Divergences:
    """`other` where it is clearly the better one."""
    better = succeeded(other.status) & (other.kl < found.kl - other.error)
    return jax.tree.map(
        lambda new, old: jnp.where(better if new.ndim == 2 else better[..., None], new, old),
        other,
        found,
    )
