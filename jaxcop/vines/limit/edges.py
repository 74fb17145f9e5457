"""Fit edges to the weighted nodes of models: every candidate on a first rule, and the leaders on finer ones."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Int

from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import ROTATIONS
from jaxcop.engine import HANDICAP, Accuracy, Candidates, Fits, chunks, solve
from jaxcop.kl.cells import ROWS
from jaxcop.numerics.status import Status
from jaxcop.numerics.types import Flags
from jaxcop.runtime.threads import map_chunks
from jaxcop.vines.limit.contest import Contest, EdgeFits, rows_of
from jaxcop.vines.limit.nodes import EdgeCells, EdgeNodes

# The gain that is worth a step, on the first rules and on all later ones. A later tree's divergence
# moves with an earlier edge's parameters, and so with the root of this.
_STEPS = (1e-5, 1e-7, 1e-9, 1e-10)
_RECTANGLE_ERROR = 1e-7
# So many of an edge's candidates go to each finer rule. Their change there shows the last rule's error,
# and the others follow if they were behind by less than some times that, or by a tie.
_LEADERS = 2
_SAFE_ERRORS = 4
_TIE = 10 * HANDICAP
# A rule that was off by this much may have led the search to the wrong optima.
_MISLEADING = 0.02


def fit_edges(
    edges: Sequence[EdgeNodes], before: Sequence[EdgeFits], contest: Contest, stage: int
) -> list[EdgeFits]:
    """Search where nothing is known `before`, and elsewhere descend from the leaders. Call it in float64."""
    fits = [contest.unfitted(len(own.gain)) for own in before]
    alike = defaultdict(list)
    for number, (edge, known) in enumerate(zip(edges, before, strict=True)):
        finite = edge.is_finite
        for searched in (False, True):
            models = np.flatnonzero(finite & (known.is_fitted != searched))
            if len(models):
                alike[searched, edge.form].append(
                    np.column_stack([np.full_like(models, number), models])
                )

    def fit_part(problems: Int[np.ndarray, "problems 2"]) -> None:
        numbers, first = np.unique(problems[:, 0], return_index=True)
        parts = list(zip(numbers, np.split(problems[:, 1], first[1:]), strict=True))
        cells = EdgeCells.of([edges[number].of_models(models) for number, models in parts])
        known = [rows_of(before[number], models) for number, models in parts]
        starts = jax.tree.map(lambda *own: np.concatenate(own), *known)
        if starts.is_fitted.all():
            found = _moved(cells, starts, contest, stage)
        else:
            found = _searched(cells, np.ones(len(problems), bool), contest, _step(stage))
        for (number, models), start in zip(parts, first, strict=True):
            for field, new in zip(fits[number], found, strict=True):
                field[models] = new[start : start + len(models)]

    sizes = np.array([math.prod(edge.weight.shape[1:]) for edge in edges])
    groups = map(np.concatenate, alike.values())
    map_chunks(fit_part, [own[part] for own in groups for part in chunks(sizes[own[:, 0]])])
    return fits


def _step(stage: int) -> float:
    return _STEPS[min(stage, len(_STEPS) - 1)]


def _searched(cells: EdgeCells, problems: Flags, contest: Contest, step: float) -> EdgeFits:
    own = cells.of_problems(problems)
    accuracy = None if contest.thorough else Accuracy(ROWS * step)
    found = solve(own.cells, contest.choices, accuracy=accuracy) if contest.choices else {}
    return _as_edge_fits(found, own, problems, contest)


def _moved(cells: EdgeCells, before: EdgeFits, contest: Contest, stage: int) -> EdgeFits:
    """The fits on this rule, from those on a coarser one."""
    step = _step(stage)
    behind = before.gain.max(axis=1, keepdims=True) - before.gain
    behind[:, 0] = np.inf
    leaders = (behind <= np.sort(behind, axis=1)[:, _LEADERS - 1, None]) & np.isfinite(behind)
    fits = _descended(cells, before, leaders, contest, step)
    with np.errstate(invalid="ignore"):
        change = np.where(leaders, np.abs(fits.gain - before.gain), 0).max(axis=1)
    followers = ~leaders & (behind < _SAFE_ERRORS * (change[:, None] + _step(stage - 1)) + _TIE)
    fits = fits.where(~followers, _descended(cells, before, followers, contest, step))
    left = before._replace(gain=fits.gain.max(axis=1, keepdims=True) - behind)
    fits = fits.where(leaders | followers | np.isinf(behind), left)
    if (misled := change > _MISLEADING).any():
        anew = _searched(cells, misled, contest, step)
        fits = fits.where(fits.gain >= anew.gain, anew)
    return fits


def _descended(
    cells: EdgeCells, before: EdgeFits, chosen: Flags, contest: Contest, step: float
) -> EdgeFits:
    problems = np.asarray(chosen.any(axis=1))
    by_family = chosen[problems].reshape(-1, len(contest.families), len(ROTATIONS))
    params = before.params[problems]
    starts = {}
    for number, family in enumerate(contest.families):
        own = Candidates.where(by_family[:, number])
        if len(own.problem):
            starts[family] = own._replace(starts=params[contest.slots(family, own)])
    cells = cells.of_problems(problems)
    accuracy = Accuracy(ROWS * step, ROWS * _RECTANGLE_ERROR)
    found = solve(cells.cells, starts, accuracy=accuracy) if starts else {}
    return _as_edge_fits(found, cells, problems, contest)


def _as_edge_fits(
    found: Mapping[Family, Fits], cells: EdgeCells, problems: Flags, contest: Contest
) -> EdgeFits:
    """`cells` and the fits `found` are those of the chosen problems. The others get only independence."""
    fits = contest.unfitted(len(problems))
    fits.gain[:, 0] = 0
    for family, own in found.items():
        gain = -own.value / ROWS - cells.independence[own.problem]
        usable = np.isfinite(gain) & (own.status != Status.UNDERFLOW)
        placed = Candidates(np.flatnonzero(problems)[own.problem], own.rotation)
        problem, candidate, _ = slots = contest.slots(family, placed)
        fits.gain[problem, candidate] = np.where(usable, gain, -np.inf)
        fits.status[problem, candidate] = own.status
        fits.params[slots] = own.params
    return fits
