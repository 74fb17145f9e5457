"""The mean of a conditional law, on the scale of the data.

The margin's quantile is rough but cheap, and the law is smooth but costly. In normal scores the law
is nearly a line, so it is computed at a few nodes, and interpolated to the cuts of many cells.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxcop.copulas.place import Ends, Place, middle_of
from jaxcop.copulas.scores import normal_cdf, scores_at
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.margin import Margin
from jaxcop.runtime.blocks import by_columns
from jaxcop.vines.conditional_law import ROUGHLY, ConditionalLaw

_CELLS = 128
# The cells leave out this much of the law on each side, or the second if an outlier there could matter.
_TAIL = 2e-4
_FAR_TAIL = 1e-10
# It could if the margin's mean beyond the cells is farther than this many times their range.
_OUTLYING = 0.5
# Otherwise what is left out is taken to lie within this many cells more.
_OUTER_CELLS = 8
# The nodes are doubled until the new ones are foreseen to within this. The first suits only a line.
_TOLERANCES = (1e-6, 1e-3, 1e-2, 1e-2, 1e-2, 1e-2)
_STENCIL = 6
# Every cut is a multiple of this normal score, so that the means of the cells come from one table.
_LATTICE = 2.0**-12
_LAW_LATTICE = 2.0**-7
# The rows whose cells are summed at a time, so that their arrays fit the cache.
_BLOCK = 288


class Means:
    """Those of the conditional laws of one variable. Use it in float64."""

    def __init__(self, margin: Margin) -> None:
        self._margin = margin
        if margin.law is not None:
            self._end = float(_scores(np.array(margin.reach)))
            self._knots = np.arange(-self._end, self._end, _LAW_LATTICE)
            self._quantiles = margin.quantile_at(_logits(self._knots))
            return
        # The quantile is constant beyond the first and the last rank.
        self._end = float(_scores(np.log(2 * margin.rows.sum())))
        self._half = int(self._end / _LATTICE * (1 + 4 * _OUTER_CELLS / _CELLS)) + 2 * _CELLS
        scores = np.arange(-self._half, self._half + 1, dtype=float) * _LATTICE
        self._shares = np.concatenate([[0], normal_cdf(scores), [1]])
        # Measured from the median, the areas cancel less.
        self._centre = float(margin.quantile(np.array([0.5]))[0])
        heights = margin.mean_between(self._shares[:-1], self._shares[1:]) - self._centre
        self._areas = np.append(0, np.cumsum(heights * np.diff(self._shares)))

    def of(self, law: ConditionalLaw, count: int) -> Floats:
        """Those of its `count` rows."""
        low, high = np.clip(self._range(law, count), -self._end, self._end)
        lost = np.isnan(low + high)
        first = np.floor(np.where(lost, 0, low) / _LATTICE).astype(int)
        width = np.maximum((np.where(lost, 0, high) / _LATTICE - first) // _CELLS + 1, 1).astype(
            int
        )

        def scores_in_law(rows: Integers, cuts: Integers) -> Floats:
            logits = _logits((first[rows, None] + width[rows, None] * cuts) * _LATTICE)
            tails = law.tails(logits.ravel(), np.repeat(rows, len(cuts)))
            return scores_at(Ends(tails.log_below, tails.log_above)).reshape(logits.shape)

        means = np.full(count, np.nan)
        rows = np.flatnonzero(~lost)
        spacing = _CELLS // 2
        nodes = scores_in_law(rows, np.arange(0, _CELLS + 1, spacing))
        for tolerance in _TOLERANCES:
            cuts = np.arange(spacing // 2, _CELLS, spacing)
            new = scores_in_law(rows, cuts)
            miss = np.abs(new - nodes @ _interpolation(nodes.shape[1])[:, cuts])
            nodes = np.insert(nodes, np.arange(1, nodes.shape[1]), new, axis=1)
            spacing //= 2
            # A miss counts for less in a tail.
            going = ((miss * np.exp(-(new**2) / 4)).max(axis=1) > tolerance) & (spacing > 1)
            done = np.flatnonzero(~going)
            for block in np.split(done, range(_BLOCK, len(done), _BLOCK)):
                own = rows[block]
                means[own] = self._summed(nodes[block], first[own], width[own])
            rows, nodes = rows[going], nodes[going]
            if not len(rows):
                break
        return means

    def _range(self, law: ConditionalLaw, count: int) -> Float[np.ndarray, "2 rows"]:
        """The normal scores between which the cells lie."""

        def quantiles(p: float, rows: Integers) -> Floats:
            return law.quantile_logits(np.full(len(rows), p), rows, ROUGHLY)

        margin = self._margin
        tail = _TAIL if margin.law is None else _FAR_TAIL
        logits = np.array([quantiles(p, np.arange(count)) for p in (tail, 1 - tail)])
        scores = _scores(logits)
        if margin.law is not None:
            return scores
        low, high = self._positions(np.nan_to_num(scores) / _LATTICE)
        first, last = np.zeros_like(low), np.full_like(high, len(self._shares) - 1)
        cells = np.array([first, low, low + 1, high, high + 1, last])
        below, least, _, most, above = self._between(cells)
        for side, (excess, p) in enumerate(
            [(least - below, _FAR_TAIL), (above - most, 1 - _FAR_TAIL)]
        ):
            rows = np.flatnonzero(excess > _OUTLYING * (most - least))
            scores[side, rows] = _scores(quantiles(p, rows))
        return scores

    def _summed(self, nodes: Floats, first: Integers, width: Integers) -> Floats:
        scores = _interpolation(nodes.shape[1]).T @ nodes.T
        masses = by_columns(_masses, None, scores, _BLOCK // 32)
        steps = np.array([-_OUTER_CELLS, *range(_CELLS + 1), _CELLS + _OUTER_CELLS])
        cuts = first + width * steps[:, None]
        # Within a cell, the law is taken to have the shape of the margin.
        if self._margin.law is None:
            means = self._between(self._positions(cuts))
        else:
            means = np.interp((cuts[:-1] + cuts[1:]) / 2 * _LATTICE, self._knots, self._quantiles)
        return np.einsum("cr,cr->r", masses, means)

    def _positions(self, cuts: np.ndarray) -> Integers:
        """Those in the table of some multiples of the lattice."""
        return np.clip(cuts, -self._half, self._half - 2).astype(int) + self._half + 1

    def _between(self, positions: Integers) -> Floats:
        """The margin's means between successive positions, along the first axis."""
        areas, shares = (np.diff(own[positions], axis=0) for own in (self._areas, self._shares))
        return self._centre + areas / np.where(shares == 0, 1, shares)


def _masses(_: None, scores: Array) -> Array:
    below = ndtr(scores)
    return jnp.concatenate([below[:1], below[1:] - below[:-1], 1 - below[-1:]])


@cache
def _interpolation(count: int) -> Float[np.ndarray, "nodes cuts"]:
    """From evenly spaced nodes to the cuts, by the polynomial through the nearest few."""
    size = min(count, _STENCIL)
    matrix = np.zeros((count, _CELLS + 1))
    for cut, at in enumerate(np.linspace(0, count - 1, _CELLS + 1)):
        stencil = np.arange(size) + np.clip(int(at) + 1 - size // 2, 0, count - size)
        for node in stencil:
            others = stencil[stencil != node]
            matrix[node, cut] = np.prod((at - others) / (node - others))
    return matrix


def _scores(logits: Floats) -> Floats:
    return scores_at(Ends(logits, np.zeros_like(logits)))


def _logits(scores: Floats) -> Floats:
    return middle_of(Place.from_scores(scores)).logit
