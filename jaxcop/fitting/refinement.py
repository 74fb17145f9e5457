"""Fits whose rectangles are confirmed by a quadrature rule of twice the nodes."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop.engine.descent import descend
from jaxcop.engine.search import Search, least_tolerance
from jaxcop.engine.starts import start_count
from jaxcop.engine.status import SUCCESS, Status
from jaxcop.engine.tables import padded
from jaxcop.engine.workspace import Optima, Problems
from jaxcop.families.base import Family
from jaxcop.fitting.tabulation.rectangles import FINER_LEVEL, TOP_LEVEL
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Flags, Floats
from jaxcop.runtime.devices import fetch

# Two rules agree if their mean log cells are this close. The finer is then far closer to the truth.
_AGREEMENT = 2e-10
# If the first rule was this much too hopeful, the starts are run again on a finer one.
_MISLEADING = 1e-4


def refined(
    tables: SampleTables, search: Search, wanted: Mapping[Family, Flags]
) -> Mapping[Family, Optima]:
    """The wanted optima of a search, each moved to finer rules until two agree on it.

    It leaves in `tables.rectangles.accurate_level` the level that the standard errors need.
    """
    if tables.rectangles is None:
        return search.optima
    rough = _on_host({family: search.optima[family] for family in wanted})
    found = _settled(tables, rough, wanted, level=0)

    # A rule that was far off at the best optimum may have led every start to it.
    misled = {}
    for family, mask in wanted.items():
        rise = _rise(rough[family], found[family])[: len(mask)]
        if start_count(family) > 1 and (doubtful := mask & (rise > _MISLEADING)).any():
            misled[family] = doubtful
    if misled:
        samples = np.any(list(misled.values()), axis=(0, 2))
        again = _on_host(search.anew(misled, tables.exact(FINER_LEVEL, samples)))
        for family, other in _settled(tables, again, misled, FINER_LEVEL).items():
            found[family] = _where(_rise(other, found[family])[..., None] > 0, other, found[family])
    return {family: jax.device_put(own) for family, own in found.items()}


def _on_host(optima: Mapping[Family, Optima]) -> dict[Family, Optima]:
    fetched = jax.tree.map(np.asarray, fetch(list(optima.values())))
    return dict(zip(optima, fetched, strict=True))


def _rise(before: Optima, after: Optima) -> Floats:
    """That of each candidate's best value. It is NaN for a candidate that neither has."""
    with np.errstate(invalid="ignore"):
        return np.subtract(after.value[..., 0], before.value[..., 0])


def _settled(
    tables: SampleTables,
    optima: Mapping[Family, Optima],
    wanted: Mapping[Family, Flags],
    level: int,
) -> dict[Family, Optima]:
    """Descend on one finer rule after another, from optima on those of this `level`."""
    rectangles = tables.rectangles
    assert rectangles is not None
    capacity = tables.sizes.tables
    found = dict(optima)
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
    for finer_level in range(level + 1, TOP_LEVEL + 1):
        if not pending:
            break
        samples = np.any([lanes.any(axis=(1, 2)) for lanes in pending.values()], axis=0)
        samples = samples[: len(tables.n)]
        # Standard errors need only the best optimum, and far fewer digits of it.
        rectangles.accurate_level = np.maximum(
            rectangles.accurate_level, (finer_level - 2) * samples
        )
        problems = {
            family: Problems._make(
                [lanes, found[family].params, np.broadcast_to(tolerance, lanes.shape)]
            )
            for family, lanes in pending.items()
        }
        finer = descend(problems, tables.exact(finer_level, samples), tables.sizes)
        for family, moved in _on_host(finer).items():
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
        found[family] = found[family]._replace(status=jnp.asarray(doubtful, jnp.int32))
    return {family: _best_first(own, tolerance) for family, own in found.items()}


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
