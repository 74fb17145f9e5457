"""Move fits to finer quadrature rules until two of them agree, for models and samples alike."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxcop.copulas.families.base import Family
from jaxcop.engine.choosing import BOUND_BONUS
from jaxcop.engine.descent import descend
from jaxcop.engine.fits import Candidates
from jaxcop.engine.lanes import Optima, Problems
from jaxcop.engine.search import Search, Wanted
from jaxcop.engine.sizes import TURNS, Sizes
from jaxcop.engine.starts import start_count
from jaxcop.engine.tables import Page
from jaxcop.numerics.descent import MAX_STEPS
from jaxcop.numerics.ragged import padded
from jaxcop.numerics.status import Status, succeeded
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.runtime.devices import fetch

# A runner-up is clearly beaten if it is behind by this many times its own error.
_SAFE_ERRORS = 10


class Tabulated(NamedTuple):
    """Some of a chunk's problems on one rule."""

    problems: Flags
    pages: list[Page]
    # A problem's value is this plus the objective. It is NaN where the rule cannot be trusted.
    offset: Array | Floats
    # Whether the nodes lie between those of the last rule, so that the finer rule is the mean of the two.
    between: bool = False
    level: int = 0  # of the rules of a sample's rectangles


class Integrals(Protocol):
    """The problems of a chunk, on a first rule and on finer ones. The arrays run over the problems."""

    @property
    def sizes(self) -> Sizes: ...

    @property
    def tolerance(self) -> Floats:
        """The gain that is worth a step."""

    @property
    def agreement(self) -> Floats:
        """How close two rules must be. It is infinite where there is nothing to refine."""

    @property
    def first(self) -> Tabulated: ...

    def finer(self, step: int, chosen: Flags) -> Iterator[Tabulated]:
        """The chosen problems on the rule of a step from 1, in parts, less those that have no such rule."""

    def misled(self, family: Family, rise: Floats, params: Floats) -> Flags:
        """Whether the first rule may have hidden the best optimum, if refining raised the value so."""

    def restarted(self, chosen: Flags) -> Self:
        """The chosen problems with a finer first rule."""


class Found(NamedTuple):
    """The optima of one family's candidates on the host. They have a slot each, or several."""

    problem: Integers
    turn: Integers
    params: Float[np.ndarray, "candidates *slots p"]
    value: Float[np.ndarray, "candidates *slots"]
    status: Int[np.ndarray, "candidates *slots"]
    error: Float[np.ndarray, "candidates *slots"]  # the gap between the last two rules
    level: Int[np.ndarray, "candidates *slots"]  # that of the last rule

    @staticmethod
    def at(candidates: Candidates, params: Float[np.ndarray, "candidates slots p"]) -> "Found":
        """Points that have not been evaluated."""
        unknown = np.full(params.shape[:2], np.inf)
        zeros = np.zeros(unknown.shape, int)
        turn = candidates.rotation // 90
        return Found(candidates.problem.copy(), turn, params, unknown, zeros, unknown, zeros)

    @property
    def _lanes(self) -> Integers:
        """One index is several times quicker than two."""
        return self.problem * TURNS + self.turn

    def moved_to(self, optima: Optima, offset: Floats) -> "Found":
        params, value, status = (
            np.reshape(field, (len(field) * TURNS, *field.shape[2:])).take(self._lanes, axis=0)
            for field in optima
        )
        return self._replace(params=params, value=value + offset[self.problem, None], status=status)

    def in_lanes(self, field: np.ndarray, sizes: Sizes) -> np.ndarray:
        """An array over the candidates, as one over every table and turn."""
        spread = np.zeros((sizes.tables * TURNS, *field.shape[1:]), field.dtype)
        spread[self._lanes] = field
        return spread.reshape(sizes.tables, TURNS, *field.shape[1:])

    def take(self, rows: Integers) -> "Found":
        return Found(*(field.take(rows, axis=0) for field in self))

    def put(self, rows: Integers, others: "Found") -> None:
        """Overwrite some candidates, in place."""
        for field, new in zip(self, others, strict=True):
            field[rows] = new

    def where(self, chosen: Flags, otherwise: "Found") -> "Found":
        def choose(new: np.ndarray, old: np.ndarray) -> np.ndarray:
            if new is old:
                return old
            return np.where(chosen if new.ndim == chosen.ndim else chosen[..., None], new, old)

        return Found(self.problem, self.turn, *map(choose, self[2:], otherwise[2:]))

    def in_slot(self, slot: Integers | int) -> "Found":
        count, slots = self.value.shape
        index = slots * np.arange(count) + slot
        fields = (
            own.reshape(count * slots, *own.shape[2:]).take(index, axis=0) for own in self[2:]
        )
        return Found(self.problem, self.turn, *fields)


def descended(
    integrals: Integrals,
    rule: Tabulated,
    starts: Mapping[Family, Found],
    wanted: Mapping[Family, Bool[np.ndarray, "candidates slots"]] | None = None,
    rounds: int = MAX_STEPS,
    optimizer: optax.GradientTransformation | None = None,
) -> dict[Family, Found]:
    """Descend from the wanted slots, by default from all. The others come back empty."""
    sizes = integrals.sizes
    # The gradient of the mean of two rules is half that of one, so a step there gains a quarter as much.
    tolerance = padded(integrals.tolerance * (4 if rule.between else 1), sizes.tables)
    problems = {}
    for family, own in starts.items():
        lanes = own.in_lanes(
            np.ones(own.value.shape, bool) if wanted is None else wanted[family], sizes
        )
        everywhere = np.broadcast_to(tolerance[:, None, None], lanes.shape)
        problems[family] = Problems._make([lanes, own.in_lanes(own.params, sizes), everywhere])
    optima = descend(problems, rule.pages, sizes, most_rounds=rounds, optimizer=optimizer)
    return _on_host(starts, optima, rule)


def _on_host(
    blanks: Mapping[Family, Found], optima: Mapping[Family, Optima], rule: Tabulated
) -> dict[Family, Found]:
    offset, fetched = fetch((rule.offset, [optima[family] for family in blanks]))
    return {
        family: own.moved_to(new, np.asarray(offset))
        for (family, own), new in zip(blanks.items(), fetched, strict=True)
    }


def _taken(
    candidates: Mapping[Family, Candidates], optima: Mapping[Family, Optima], rule: Tabulated
) -> dict[Family, Found]:
    """The candidates' own among the optima of a search on this rule."""
    blanks = {
        family: Found.at(own, np.zeros((len(own.problem), *optima[family].params.shape[2:])))
        for family, own in candidates.items()
    }
    return _on_host(blanks, optima, rule)


def _masks(candidates: Mapping[Family, Candidates], sizes: Sizes) -> Wanted:
    masks = {family: np.zeros((sizes.tables, TURNS), bool) for family in candidates}
    for family, own in candidates.items():
        masks[family][own.problem, own.rotation // 90] = True
    return masks


def refined(
    integrals: Integrals, search: Search, candidates: Mapping[Family, Candidates]
) -> dict[Family, Found]:
    """Search for the best optimum of each candidate, and settle it."""
    search = search.with_fits(_masks(candidates, integrals.sizes))
    rough = _taken(candidates, search.optima, integrals.first)
    found = settled(integrals, rough, search.optimizer)
    # A rule that was far off at the best optimum may have led every start to it.
    misled = {}
    for family, own in found.items():
        with np.errstate(invalid="ignore"):
            doubtful = integrals.misled(family, own.value - rough[family].value[:, 0], own.params)
        if start_count(family) > 1 and doubtful.any():
            misled[family] = np.flatnonzero(doubtful)
    if not misled:
        return found
    again = {
        family: Candidates(found[family].problem[rows], 90 * found[family].turn[rows])
        for family, rows in misled.items()
    }
    finer = integrals.restarted(_problems_of([own.problem for own in again.values()], integrals))
    others = _taken(again, search.anew(_masks(again, finer.sizes), finer.first.pages), finer.first)
    for family, other in settled(finer, others, search.optimizer).items():
        rows = misled[family]
        better = succeeded(other.status) & (other.value + other.error < found[family].value[rows])
        found[family].put(rows[better], other.take(np.flatnonzero(better)))
    return found


def _problems_of(numbers: list[Integers], integrals: Integrals) -> Flags:
    chosen = np.zeros(len(integrals.tolerance), bool)
    for own in numbers:
        chosen[own] = True
    return chosen


def settled(
    integrals: Integrals,
    optima: Mapping[Family, Found],
    optimizer: optax.GradientTransformation | None = None,
) -> dict[Family, Found]:
    """The best of each candidate's optima on the first rule, once two rules agree on them.

    A coarse rule can put two optima in the wrong order, and a sharp ridge can win by fitting its
    nodes rather than the problem. So the runners-up are refined too, until they are clearly beaten.
    """
    found = {family: Found(*map(np.copy, own)) for family, own in optima.items()}
    pending = {
        family: np.isfinite(own.value) & np.isfinite(integrals.agreement[own.problem, None])
        for family, own in found.items()
    }
    for step in itertools.count(1):
        open_rows = {family: _over_slots(np.logical_or, own) for family, own in pending.items()}
        problems = [found[family].problem[rows] for family, rows in open_rows.items()]
        chosen = _problems_of(problems, integrals)
        rule = None
        for rule in integrals.finer(step, chosen) if chosen.any() else ():
            tried = {
                family: np.flatnonzero(rows & rule.problems[found[family].problem])
                for family, rows in open_rows.items()
            }
            starts = {
                family: found[family].take(rows) for family, rows in tried.items() if len(rows)
            }
            wanted = {family: pending[family].take(tried[family], axis=0) for family in starts}
            # The nodes between are only evaluated.
            method = (1, None) if rule.between else (MAX_STEPS, optimizer)
            for family, moved in descended(integrals, rule, starts, wanted, *method).items():
                after, done = _compared(starts[family], moved, rule, integrals)
                found[family].put(tried[family], after)
                pending[family][tried[family]] = wanted[family] & ~done
        if rule is None:
            break
    return {family: _best(own, pending[family], integrals) for family, own in found.items()}


def _over_slots(join: np.ufunc, field: np.ndarray) -> np.ndarray:
    """`join.reduce` over the second axis. NumPy's own is slow where that is short."""
    return functools.reduce(join, field.swapaxes(0, 1))


def _compared(
    before: Found, moved: Found, rule: Tabulated, integrals: Integrals
) -> tuple[Found, Flags]:
    """The optima after their descents on another rule, and which of them need no finer one."""
    used = (moved.status != Status.ABSENT) & ~np.isnan(moved.value)
    if rule.between:
        # They count only where they leave the optimum in place.
        used &= succeeded(moved.status)
        moved = before._replace(value=(before.value + moved.value) / 2)
    with np.errstate(invalid="ignore"):
        error = np.abs(moved.value - before.value)
        level = np.full(error.shape, rule.level)
        after = moved._replace(error=error, level=level).where(used, before)
        beaten = (
            after.value - _SAFE_ERRORS * after.error > _over_slots(np.minimum, after.value)[:, None]
        )
    agreement = integrals.agreement[before.problem, None]
    # If the optimum has moved, its gain may have cancelled the error of the coarser rule.
    confirmed = before.error <= agreement
    confirmed |= rule.between or (after.params == before.params).all(axis=-1)
    agreed = used & confirmed & (after.error <= agreement)
    return after, agreed | beaten | ~np.isfinite(after.value)


def _best(found: Found, unsettled: Flags, integrals: Integrals) -> Found:
    """An optimum on a bound wins a tie, and otherwise the one that the search put first."""
    tolerance = integrals.tolerance[found.problem, None]
    # In tolerances, within which the solver cannot tell two values apart.
    handicap = (np.arange(found.value.shape[1]) > 0) - BOUND_BONUS * (
        found.status == Status.AT_BOUND
    )
    status = np.where(unsettled & succeeded(found.status), Status.INACCURATE, found.status)
    error = np.where(np.isfinite(integrals.agreement[found.problem, None]), found.error, 0)
    found = found._replace(status=status, error=error)
    return found.in_slot(np.argmin(found.value + handicap * tolerance, axis=1))
