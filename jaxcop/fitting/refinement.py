"""Fits whose rectangles are confirmed by two quadrature rules, the one twice as fine as the other."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxcop.engine.descent import descend, slowest_first
from jaxcop.engine.search import least_tolerance
from jaxcop.engine.status import SUCCESS, Status
from jaxcop.engine.tables import Page, padded
from jaxcop.engine.workspace import Optima, Problems, workspace
from jaxcop.families.base import Family
from jaxcop.fitting.tabulation.rectangles import EXACT_LEVEL, TOP_LEVEL
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Flags
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.threads import map_on_device

# Two rules agree if their mean log cells are this close. The finer is then far closer to the truth.
_AGREEMENT = 2e-10


def refined(
    tables: SampleTables, optima: Mapping[Family, Optima], wanted: Mapping[Family, Flags]
) -> Mapping[Family, Optima]:
    """The wanted optima of the exact tables, each moved to finer rules until two agree on it."""
    rectangles = tables.rectangles
    if rectangles is None:
        return optima
    capacity = tables.sizes.tables
    found = {family: jax.tree.map(np.asarray, fetch(optima[family])) for family in wanted}
    tolerance = padded(np.maximum(tables.tolerance, least_tolerance()), capacity)[:, None, None]
    pending = {
        family: np.isfinite(found[family].value)
        & padded(mask & rectangles.present[:, None], capacity, False)[..., None]
        for family, mask in wanted.items()
        if family.parameters
    }

    def problems() -> dict[Family, Problems]:
        return {
            family: Problems._make(
                [lanes, found[family].params, np.broadcast_to(tolerance, lanes.shape)]
            )
            for family, lanes in pending.items()
        }

    coarse = rectangles.at_level(EXACT_LEVEL - 1).pages
    fine = rectangles.at_level(EXACT_LEVEL).pages
    for level in range(EXACT_LEVEL + 1, TOP_LEVEL + 2):
        pending = _disagreeing(tables, problems(), coarse, fine)
        if not pending or level > TOP_LEVEL:
            break
        samples = np.any([lanes.any(axis=(1, 2)) for lanes in pending.values()], axis=0)
        samples = samples[: len(tables.n)]
        # Standard errors need only the best optimum, and far fewer digits of it.
        rectangles.accurate_level[samples] = level - 2
        moved = descend(problems(), tables.exact(level, samples), tables.sizes)
        for family, optima_now in zip(moved, fetch(list(moved.values())), strict=True):
            found[family] = _where(pending[family], optima_now, found[family])
        coarse = fine
        fine = rectangles.at_level(level, samples).pages

    for family, lanes in pending.items():
        status = found[family].status
        doubtful = np.where(lanes & np.isin(status, SUCCESS), Status.INACCURATE, status)
        found[family] = found[family]._replace(status=doubtful.astype(np.int32))
    return {family: jax.device_put(_best_first(own, tolerance)) for family, own in found.items()}


def _disagreeing(
    tables: SampleTables, problems: Mapping[Family, Problems], coarse: list[Page], fine: list[Page]
) -> dict[Family, Flags]:
    """The lanes at which two sets of pages give different values, for the families that have such."""

    def values(family: Family) -> list[jax.Array]:
        both = []
        with workspace(family, tables.sizes) as space:
            for pages in (coarse, fine):
                space.load(problems[family])
                both.append(space.evaluate(pages).value)
        return both

    families = slowest_first(problems)
    limit = max(_AGREEMENT, least_tolerance())
    found = fetch(map_on_device(values, families))
    lanes = {
        family: ~(np.abs(np.subtract(first, second)) <= limit)
        for family, (first, second) in zip(families, found, strict=True)
    }
    return {family: own for family, own in lanes.items() if own.any()}


def _where(lanes: Flags, moved: Optima, otherwise: Optima) -> Optima:
    def choose(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return np.where(lanes if new.ndim == lanes.ndim else lanes[..., None], new, old)

    return jax.tree.map(choose, moved, otherwise)


def _best_first(optima: Optima, tolerance: np.ndarray) -> Optima:
    """A runner-up takes the first slot only if it has become clearly better."""
    handicap = tolerance * (np.arange(optima.value.shape[-1]) > 0)
    order = np.argsort(optima.value + handicap, axis=2, kind="stable")

    def sort(field: np.ndarray) -> np.ndarray:
        return np.take_along_axis(field, order if field.ndim == 3 else order[..., None], axis=2)

    return jax.tree.map(sort, optima)
