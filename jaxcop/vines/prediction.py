"""The law of one variable given those before it in the vine, and draws from the whole vine."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcop.copulas.place import (
    Place,
    from_logits,
    joined,
    middle_of,
    where,
)
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.margin import Margin
from jaxcop.vines.allowance import NO_ALLOWANCE, Allowance
from jaxcop.vines.edges import EdgeCopula
from jaxcop.vines.recursion import Conditionals
from jaxcop.vines.structure import Edge, Link

_ROOT_TOLERANCE = 1e-9
_MOST_STEPS = 100
# The first step, for each unit of the miss: a conditional law is narrower than its margin.
_FIRST_STEP = 0.7
# A step that leaves more than this share of the miss is followed by a bisection.
_ENOUGH_PROGRESS = 0.7
# Probabilities that miss a sum of 1 by more than this are wrong, and not just rounded.
_MOST_SLACK = 1e-5
# A mean sums over this many cells, between the conditional quantiles of this tail probability.
_MEAN_CELLS = 128
_MEAN_TAIL = 1e-4
_TAIL_CELLS = 12
_LAW_TAIL = 12.0
# The points that are carried through the edges at a time.
_MOST_POINTS = 200_000


class ConditionalLaw:
    """That of a linked variable on the uniform scale, in each row of `conditionals`."""

    def __init__(
        self,
        link: Link,
        margin: Margin,
        conditionals: Conditionals,
        allowance: Allowance = NO_ALLOWANCE,
    ) -> None:
        self._margin = margin
        self._allowance = allowance
        self._floor = conditionals.floor
        # Each edge of the variable, and the places of its other variable.
        self._steps = [
            (
                conditionals.direction(edge, link.variable),
                conditionals.places(edge.partner(link.variable), edge.given),
            )
            for edge in link.edges
        ]

    def tails(self, logit: Floats, rows: Integers) -> Place:
        """The probabilities below and above each point. `rows` has the row of each."""
        return self._allowance.widened(self._unwidened_tails(logit, rows))

    def _unwidened_tails(self, logit: Floats, rows: Integers) -> Place:
        parts = []
        for start in range(0, len(rows), _MOST_POINTS):
            part = slice(start, start + _MOST_POINTS)
            places = in_margin = from_logits(logit[part])
            for direction, given in self._steps:
                places = direction.condition(places, given[rows[part]], self._floor)
            parts.append(self._allowance.blended(places, in_margin))
        return joined(parts)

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

    def quantile_logits(self, p: Floats, rows: Integers) -> Floats:
        """Solve by the secant method, within a bracket. On the logit scale the CDF is nearly a line."""
        reach = self._margin.reach
        wanted = middle_of(self._allowance.unwidened(from_logits(logit_of(p, reach)))).logit
        logit = np.clip(wanted, -reach, reach)
        low = np.full(len(p), -reach)
        high = np.full(len(p), reach)
        last_logit = np.full(len(p), np.nan)
        last_miss = np.full(len(p), np.nan)
        active = np.flatnonzero((p > 0) & (p < 1))
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            at = logit[active]
            tails = self._unwidened_tails(at, rows[active])
            miss = tails.log_below - tails.log_above - wanted[active]
            low[active] = np.where(miss < 0, at, low[active])
            high[active] = np.where(miss > 0, at, high[active])
            with np.errstate(divide="ignore", invalid="ignore"):
                slope = (miss - last_miss[active]) / (at - last_logit[active])
                secant = at - miss / slope
            # Far from the root the miss grows like a square, so the first step is a cautious one.
            first = at - np.arcsinh(miss) * _FIRST_STEP
            tried = np.where(np.isnan(last_miss[active]), first, secant)
            slow = np.abs(miss) > _ENOUGH_PROGRESS * np.abs(last_miss[active])
            inside = (tried >= low[active]) & (tried <= high[active])
            bracketed = (low[active] > -reach) & (high[active] < reach)
            middle = (low[active] + high[active]) / 2
            logit[active] = np.where(inside & ~(slow & bracketed), tried, middle)
            logit[active[np.isnan(miss)]] = np.nan
            last_logit[active] = at
            last_miss[active] = miss
            active = active[np.abs(logit[active] - at) > _ROOT_TOLERANCE]
        if self._margin.law is not None:
            # A law goes on beyond the reach, where ranks have long ended.
            logit[np.abs(logit) > reach - 1] = np.nan
        return np.select([p == 0, p == 1], [-np.inf, np.inf], logit)

    def mean(self, count: int) -> Floats:
        """On the scale of the data. It is a sum over many cells, within each of which u is taken as uniform."""
        rows = np.arange(count)
        low, high = (
            self.quantile_logits(np.full(count, p), rows) for p in (_MEAN_TAIL, 1 - _MEAN_TAIL)
        )
        # However little probability lies beyond those, an outlier there can move the mean. So wider
        # cells go on to the logit of the last rank, or far into a law's tails.
        margin = self._margin
        end = np.log(margin.rows.sum())
        if margin.law is not None:
            end = np.minimum(np.maximum(-low, high) + _LAW_TAIL, margin.reach)
        stretches = [
            np.linspace(np.minimum(low, -end), low, _TAIL_CELLS, endpoint=False),
            np.linspace(low, high, _MEAN_CELLS, endpoint=False),
            np.linspace(high, np.maximum(high, end), _TAIL_CELLS + 1),
        ]
        logits = np.concatenate(stretches).T
        if margin.law is None:
            cuts = np.pad(probability_of(logits), [(0, 0), (1, 1)], constant_values=(0, 1))
            means = margin.mean_between(cuts[:, :-1], cuts[:, 1:])
        else:
            cuts = np.pad(logits, [(0, 0), (1, 1)], mode="edge")
            means = margin.quantile_at((cuts[:, :-1] + cuts[:, 1:]) / 2)
        return np.sum(self.masses(logits) * means, axis=1)


def logit_of(p: Floats, reach: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.clip(np.log(p) - np.log1p(-p), -reach, reach)


def probability_of(logit: Floats) -> Floats:
    return 1 / (1 + np.exp(-logit))


def simulate(
    order: Sequence[Link],
    copulas: Mapping[Edge, EdgeCopula],
    marginals: Sequence[Margin],
    uniforms: Floats,
) -> tuple[dict[int, Floats], dict[int, Place]]:
    """Turn independent `uniforms`, (variables, rows), into a sample of the vine, and its places."""
    conditionals = Conditionals({}, copulas)
    rows = np.arange(uniforms.shape[1])
    drawn = {}
    places = {}
    for link, p in zip(order, uniforms, strict=True):
        marginal = marginals[link.variable]
        logit = ConditionalLaw(link, marginal, conditionals).quantile_logits(p, rows)
        drawn[link.variable] = probability_of(logit)
        # Later variables depend on the level that was drawn, not on the place within it.
        holder = marginal.holders(drawn[link.variable])
        wide = marginal.is_interval[holder]
        places[link.variable] = where(wide, marginal.places[holder], from_logits(logit))
        conditionals.add_variable(link.variable, places[link.variable])
    return drawn, places
