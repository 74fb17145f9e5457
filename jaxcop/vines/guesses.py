"""Quick guesses, by least squares, at which columns and which families are worth fitting."""

import numpy as np

from jaxcop.numerics.types import Floats
from jaxcop.vines.edges import EdgeSample, is_known
from jaxcop.vines.sample import Sample

# What a guess charges for a parameter. It is more than AIC does, since the best of several is taken.
_PENALTY = 3.0
# Under this correlation, tests that assume independence still tell the families apart.
_WEAK = 0.3
# The gain for each row where groups explain about 40% of a predictor's variance.
_SPLITTING = 0.5
_MANY_GAPS = 0.1


def _pattern_correlations(edge: EdgeSample, count: int | None = None) -> Floats:
    """Those of the first patterns of U with those of V: the normal score, and then its bends.

    Under independence they are uncorrelated, each with the variance 1 / n.
    """
    shares = edge.weight / edge.weight.sum()
    first, second = (
        _uncorrelated(side.means(place) @ side.patterns[:, :count], shares)
        for side, place in zip(edge.sides, edge.rows, strict=True)
    )
    return first.T * shares @ second


def gaussian_guess(edge: EdgeSample) -> tuple[float, float]:
    """A correlation, and about the most that any family could lower the Gaussian's deviance by."""
    if edge.has_nominal or not (correlations := _pattern_correlations(edge, 2)).size:
        return 0.0, np.inf
    # The others give the score tests of a lopsided dependence either way, and of heavy tails.
    rho, *others = correlations.ravel()
    return rho, edge.weight.sum() * np.sum(np.square(others)) if abs(rho) < _WEAK else np.inf


def promise(edge: EdgeSample) -> float:
    """Roughly what the edge would lower the AIC by, from the canonical correlations of its patterns."""
    if not edge.can_be_fitted:
        return -np.inf
    n = edge.weight.sum()
    correlations = _pattern_correlations(edge)

    def gain(counts: tuple[int | None, int | None]) -> float:
        u_count, v_count = (
            None if side.nominal else count for side, count in zip(edge.sides, counts, strict=True)
        )
        return _gain(correlations[:u_count, :v_count], n)

    # A trend; a bend in the mean of either; and a change in the spread.
    return max(map(gain, [(1, 1), (1, None), (None, 1), (2, 2)]))


def useful_nominals(sample: Sample, response: int, most: int) -> list[int]:
    """The nominal columns among the first predictors that a linear model of normal scores would take.

    If there is room, so are any that split one of those predictors into groups. One with many gaps is
    not, since every later edge would lose those rows.
    """
    n = sample.worth.sum()
    shares = sample.worth / n
    nominal = [
        i
        for i, (side, place) in enumerate(zip(sample.sides, sample.places, strict=True))
        if side.nominal and i != response and shares @ ~is_known(place) < _MANY_GAPS
    ]
    if not nominal:
        return []
    blocks = {}
    for i, (side, place) in enumerate(zip(sample.sides, sample.places, strict=True)):
        patterns = side.patterns if side.nominal else side.patterns[:, :1]
        blocks[i] = _uncorrelated(np.nan_to_num(side.means(place) @ patterns), shares)
    target = blocks.pop(response)
    left = dict(blocks)
    taken: list[int] = []
    while left and len(taken) < most:
        gains = {i: _gain(target.T * shares @ own, n) for i, own in left.items()}
        best = max(gains, key=gains.__getitem__)
        if gains[best] <= 0:
            break
        taken.append(best)
        added = left.pop(best)
        target = _uncorrelated(target, shares, added)
        left = {i: _uncorrelated(own, shares, added) for i, own in left.items()}

    def splits(groups: int, other: int) -> bool:
        correlations = blocks[groups].T * shares @ blocks[other]
        return _gain(correlations, n) > _SPLITTING * n

    grouping = [i for i in left if i in nominal and any(splits(i, j) for j in taken)]
    return [i for i in (taken + grouping)[:most] if i in nominal]


def _gain(correlations: Floats, n: float) -> float:
    """Of a Gaussian model that links two sets of uncorrelated columns, on the scale of the AIC."""
    squares = np.minimum(np.linalg.svd(correlations, compute_uv=False) ** 2, 1 - 1e-9)
    return -n * np.log1p(-squares).sum() - _PENALTY * correlations.size


def _uncorrelated(columns: Floats, shares: Floats, before: Floats | None = None) -> Floats:
    """Each in turn, less what those `before` it explain, with variance 1. One with nothing left is dropped."""
    found = np.ones((len(shares), 1)) if before is None else before
    start = found.shape[1]
    for column in columns.T:
        rest = column - found @ (shares * column @ found)
        if (variance := shares @ rest**2) > 1e-8 * (shares @ column**2):
            found = np.column_stack([found, rest / np.sqrt(variance)])
    return found[:, start:]
