"""Fits whose rectangles are confirmed by a quadrature rule of twice the nodes."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxcop.engine.descent import descend
from jaxcop.engine.search import least_tolerance
from jaxcop.engine.status import SUCCESS, Status
from jaxcop.engine.tables import padded
from jaxcop.engine.workspace import Optima, Problems
from jaxcop.families.base import Family
from jaxcop.fitting.tabulation.rectangles import TOP_LEVEL
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Flags
from jaxcop.runtime.devices import fetch

# Two rules agree if their mean log cells are this close. The finer is then far closer to the truth.
_AGREEMENT = 2e-10


def refined(
    tables: SampleTables, optima: Mapping[Family, Optima], wanted: Mapping[Family, Flags]
) -> Mapping[Family, Optima]:
    """The wanted optima of the exact tables, each moved to finer rules until two agree on it.

    It leaves in `tables.rectangles.accurate_level` the level that the standard errors need.
    """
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

    limit = max(_AGREEMENT, least_tolerance())
    # Whether the two levels before agreed.
    agreed = {family: np.zeros_like(lanes) for family, lanes in pending.items()}
    for level in range(1, TOP_LEVEL + 1):
        if not pending:
            break
        samples = np.any([lanes.any(axis=(1, 2)) for lanes in pending.values()], axis=0)
        samples = samples[: len(tables.n)]
        # Standard errors need only the best optimum, and far fewer digits of it.
        rectangles.accurate_level[samples] = max(level - 2, 0)
        problems = {
            family: Problems._make(
                [lanes, found[family].params, np.broadcast_to(tolerance, lanes.shape)]
            )
            for family, lanes in pending.items()
        }
        finer = descend(problems, tables.exact(level, samples), tables.sizes)
        for family, moved in zip(finer, fetch(list(finer.values())), strict=True):
            lanes = pending.pop(family)
            before = found[family]
            found[family] = _where(lanes, moved, before)
            change = np.subtract(moved.value, before.value, where=lanes, out=np.zeros(lanes.shape))
            agrees = np.abs(change) <= limit
            # If the optimum has moved, its gain may have cancelled the error of the coarser rule.
            stayed = (moved.params == before.params).all(axis=-1)
            unsettled = lanes & ~(agrees & (stayed | agreed[family]))
            agreed[family] = agrees
            if unsettled.any():
                pending[family] = unsettled

    for family, lanes in pending.items():
        status = found[family].status
        doubtful = np.where(lanes & np.isin(status, SUCCESS), Status.INACCURATE, status)
        found[family] = found[family]._replace(status=doubtful.astype(np.int32))
    return {family: jax.device_put(_best_first(own, tolerance)) for family, own in found.items()}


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
