"""The law of one variable given those that its edges join it to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.place import Place, from_logits, from_logs, joined, middle_of, where
from jaxcop.numerics.logspace import NOTHING
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.vines.allowance import NO_ALLOWANCE, Allowance
from jaxcop.vines.edges import Direction
from jaxcop.vines.inversion import inverse, solved
from jaxcop.vines.joint import LARGEST_CHUNK, JointLaw
from jaxcop.vines.recursion import Conditionals
from jaxcop.vines.structure import Link

# Probabilities that miss a sum of 1 by more than this are wrong, and not just rounded.
_MOST_SLACK = 1e-5
# The tolerance of a quantile that only starts a search, or ends a range.
ROUGHLY = 0.3


class _Step(NamedTuple):
    """An edge of the variable."""

    direction: Direction
    given: Place  # of its other variable
    held: Flags  # False where a variable that it needs has been integrated out


class ConditionalLaw:
    """That of a linked variable on the uniform scale, in each of some rows.

    With `log_weight`, `conditionals` holds several completions of each row, and its law is their mixture.
    """

    def __init__(
        self,
        joint: JointLaw,
        link: Link,
        conditionals: Conditionals,
        log_weight: Float[np.ndarray, "rows completions"] | None = None,
        allowance: Allowance = NO_ALLOWANCE,
    ) -> None:
        self.margin = joint.margins[link.variable]
        self._log_weight = log_weight
        self._allowance = allowance
        self._floor = conditionals.floor
        known = joint.known_in(conditionals)
        known[link.variable] = True
        self._steps = [
            _Step(
                conditionals.direction(edge, link.variable),
                conditionals.places(edge.partner(link.variable), edge.given),
                joint.holds(edge, known),
            )
            for edge in link.edges
            if edge in joint.support
        ]

    def tails(self, logit: Floats, rows: Integers) -> Place:
        """The probabilities below and above each point. `rows` has the row of each."""
        return self._allowance.widened(self._unwidened_tails(logit, rows))

    def _unwidened_tails(self, logit: Floats, rows: Integers) -> Place:
        size = 1 if self._log_weight is None else self._log_weight.shape[1]
        most = max(LARGEST_CHUNK // size, 1)
        points = from_logits(logit)
        parts = [slice(start, start + most) for start in range(0, len(rows) or 1, most)]
        fitted = joined([self._mixed(points[part], rows[part]) for part in parts])
        return self._allowance.blended(fitted, points)

    def _mixed(self, points: Place, rows: Integers) -> Place:
        if self._log_weight is None:
            return self._conditioned(points, rows)
        below, above = map(log_total, self._weighted_tails(points, rows))
        return from_logs(np.minimum(below, 0), points.log_width, np.minimum(above, 0))

    def _weighted_tails(
        self, points: Place, rows: Integers
    ) -> Float[np.ndarray, "2 rows completions"]:
        """The logs of what each completion adds to the probabilities below and above each point."""
        assert self._log_weight is not None
        log_weight = self._log_weight[rows]
        size = log_weight.shape[1]
        point, completion = np.divmod(np.arange(log_weight.size), size)
        each = self._conditioned(points[point], rows[point] * size + completion)
        tails = np.reshape([each.log_below, each.log_above], (2, *log_weight.shape))
        # A completion without weight may be one that is too unlikely to compute with.
        return np.where(log_weight == -np.inf, -np.inf, log_weight + tails)

    def _conditioned(self, places: Place, rows: Integers) -> Place:
        for direction, given, held in self._steps:
            found = direction.condition(places, given[rows], self._floor)
            places = found if held.all() else where(held[rows], found, places)
        return places

    def masses(self, logits: Floats) -> Floats:
        """The probabilities of the cells that each row of increasing cuts makes, with both outer ones."""
        rows = np.repeat(np.arange(len(logits)), logits.shape[1])
        tails = self.tails(logits.ravel(), rows)
        below, above = (share.reshape(logits.shape) for share in (tails.lower, tails.above))
        from_below = np.diff(below, prepend=0, append=1)
        from_above = -np.diff(above, prepend=1, append=0)
        # Each difference is taken in the smaller tail.
        in_lower_half = np.pad(below < above, [(0, 0), (1, 0)], constant_values=True)
        masses = np.maximum(np.where(in_lower_half, from_below, from_above), 0)
        total = masses.sum(axis=1, keepdims=True)
        return masses / np.where(np.abs(total - 1) < _MOST_SLACK, total, np.nan)

    def log_mass(self, low: Floats, high: Floats) -> Floats:
        """The log probability of each row's range between two logits, which may be infinite."""
        ends = np.concatenate([low, high])
        inner = np.isfinite(ends)
        below, above = np.where(ends > 0, 0, -np.inf), np.where(ends < 0, 0, -np.inf)
        tails = self.tails(ends[inner], np.tile(np.arange(len(low)), 2)[inner])
        below[inner], above[inner] = tails.log_below, tails.log_above
        (to_low, to_high), (from_low, from_high) = below.reshape(2, -1), above.reshape(2, -1)
        found = _log_between(to_low, to_high, from_low, from_high)
        return np.where(found > -np.inf, found, np.nan)

    def effective_completions(self, low: Floats, high: Floats) -> Floats:
        """Kish's number of those that give each row's range its probability. It is infinite for an exact law."""
        if self._log_weight is None:
            return np.full(len(low), np.inf)
        reach, rows = self.margin.reach, np.arange(len(low))
        (to_low, from_low), (to_high, from_high) = (
            self._weighted_tails(from_logits(np.clip(end, -reach, reach)), rows)
            for end in (low, high)
        )
        masses = np.fmax(_log_between(to_low, to_high, from_low, from_high), NOTHING)
        return np.exp(2 * log_total(masses) - log_total(2 * masses))

    def quantile_logits(self, p: Floats, rows: Integers, tolerance: float = 1e-11) -> Floats:
        """Those of the quantiles at p in the margin. For a level, it is that of its middle."""
        reach = self.margin.reach
        wanted = self._allowance.unwidened(from_logits(logit_of(p, reach)))
        if self.margin.levels:
            logit = self._level_logits(middle_of(wanted).logit, rows)
        elif self._log_weight is None:
            logit = middle_of(self.unconditioned(wanted, rows, tolerance)[0]).logit
        else:
            heaviest = self._log_weight.argmax(axis=1)[rows] + rows * self._log_weight.shape[1]
            logit = solved(
                lambda at, own: self._unwidened_tails(at, rows[own]),
                middle_of(wanted).logit,
                middle_of(self.unconditioned(wanted, heaviest, ROUGHLY)[0]).logit,
                reach,
                tolerance,
            )
        if self.margin.law is not None:
            # A law goes on beyond the reach, where ranks have long ended.
            logit[np.abs(logit) > reach - 1] = np.nan
        return np.select([p == 0, p == 1], [-np.inf, np.inf], np.clip(logit, -reach, reach))

    def unconditioned(self, points: Place, rows: Integers, tolerance: float) -> list[Place]:
        """Where points of the law lie in the margin, and then after each edge that is not independent."""
        found = [points]
        for direction, given, held in reversed(self._steps):
            before = inverse(direction, found[0], given[rows], self._floor, tolerance)
            found.insert(0, before if held.all() else where(held[rows], before, found[0]))
        return found

    def _level_logits(self, wanted: Floats, rows: Integers) -> Floats:
        """Find each level by bisection."""
        cuts = logit_of(self.margin.cutpoints[1:], self.margin.reach)
        low, high = np.zeros(len(rows), int), np.full(len(rows), len(cuts) - 1)
        lost = np.zeros(len(rows), bool)
        while len(active := np.flatnonzero(low < high)):
            middle = (low[active] + high[active]) // 2
            tails = self._unwidened_tails(cuts[middle], rows[active])
            miss = tails.log_below - tails.log_above - wanted[active]
            low[active] = np.where(miss >= 0, low[active], middle + 1)
            high[active] = np.where(miss >= 0, middle, high[active])
            lost[active] |= np.isnan(miss)
        return np.where(lost, np.nan, middle_of(self.margin.places).logit[low])


def _log_between(to_low: Floats, to_high: Floats, from_low: Floats, from_high: Floats) -> Floats:
    """From the logs of the probabilities up to and onward from two points, by the smaller tails."""
    larger, smaller = np.where(to_high < from_low, [to_high, to_low], [from_low, from_high])
    with np.errstate(divide="ignore", invalid="ignore"):
        return larger + np.log(-np.expm1(smaller - larger))


def logit_of(p: Floats, reach: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.clip(np.log(p) - np.log1p(-p), -reach, reach)


def log_total(logs: Floats) -> Floats:
    """The log of the sum along the last axis."""
    largest = logs.max(axis=-1)
    shift = np.where(np.isfinite(largest), largest, 0)
    with np.errstate(divide="ignore"):
        return shift + np.log(np.exp(logs - shift[..., None]).sum(axis=-1))
