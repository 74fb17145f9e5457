"""Give the levels of a nominal column the order in which they tell most about other columns.

A copula needs an order. In this one, most of the column's dependence is monotone.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.scores import rough_scores
from jaxcop.data.columns.typed import TypedColumn
from jaxcop.numerics.types import Floats, Integers

# Each level's mean is taken over so many more rows with no effect, so that chance does not put a
# rare level at an end of the order.
_NEUTRAL_ROWS = 5


def order_parameters(levels: Integers) -> Integers:
    """What a criterion is charged for a fitted order: a score for each level, less a location and a scale."""
    return np.maximum(levels - 2, 0)


def in_telling_order(
    columns: Sequence[TypedColumn], weight: Floats, response: int | None = None
) -> list[TypedColumn]:
    """Order each nominal column by its effect on the response, or else on all the other columns."""
    ordered = list(columns)
    nominal = [i for i, column in enumerate(columns) if column.nominal]
    if not nominal:
        return ordered
    scores = [_scores(column, weight) for column in columns]
    # A nominal response is ordered first, since the others go by its order.
    for i in sorted(nominal, key=lambda i: i != response):
        if response in (None, i):
            targets = np.hstack([own for j, own in enumerate(scores) if j != i])
        else:
            targets = scores[response]
        ordered[i] = columns[i].with_levels(_order_by(columns[i], targets, weight))
        if i == response:
            scores[i] = _rank_scores(ordered[i], weight)
    return ordered


def _scores(column: TypedColumn, weight: Floats) -> Float[np.ndarray, "rows scores"]:
    """Numbers of mean 0 and about unit size that stand for a column. A missing value has 0."""
    if not column.nominal:
        return _rank_scores(column, weight)
    shares = _shares(column, weight)
    contrasts = (np.eye(len(shares)) - shares) / np.sqrt(shares)
    return np.pad(contrasts, [(0, 1), (0, 0)])[column.codes]


def _shares(column: TypedColumn, weight: Floats) -> Floats:
    held = np.bincount(column.codes + 1, weight)[1:]
    return held / held.sum()


def _rank_scores(column: TypedColumn, weight: Floats) -> Floats:
    shares = _shares(column, weight)
    below = np.cumsum(shares) - shares / 2
    above = np.cumsum(shares[::-1])[::-1] - shares / 2
    scores = rough_scores(np.log(below / above))
    return np.append(scores - shares @ scores, 0)[column.codes, None]


def _order_by(column: TypedColumn, targets: Floats, weight: Floats) -> Integers:
    """Along the direction in which the levels' means of the targets differ most."""
    members = (column.codes == np.arange(len(column.levels))[:, None]) * weight
    held = members.sum(axis=1, keepdims=True)
    sums = members @ targets
    means = (sums - held * sums.sum(axis=0) / held.sum()) / (held + _NEUTRAL_ROWS)
    _, _, (direction, *_) = np.linalg.svd(np.sqrt(held) * means, full_matrices=False)
    # Rounding must decide neither the sign nor a tie.
    direction = direction * np.sign(direction[np.abs(direction).round(9).argmax()])
    return np.argsort((means @ direction).round(9), kind="stable")
